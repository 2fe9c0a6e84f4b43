"""Check the constants of the stream of one window: vary each, and take the mean PESQ on the tuning half."""

from functools import partial
from statistics import mean

from common import pesq_of, setup, varied, wide_band_speech
from streams import CASES, sounds, streamed

from torch_stftpr.inversion.streaming import open_frames

speech = wide_band_speech(setup(__doc__, half="tune")[0])
for name, tuning in varied(open_frames.TUNING):
    open_frames.TUNING = tuning
    results = (sounds(speech, CASES[case][0], partial(streamed, CASES[case][1], 5)) for case in ("1024/256", "80 mels"))
    linear, mel = (mean(map(pesq_of, speech, result)) for result in results)
    print(f"{name}: {linear:.2f} for a spectrogram, {mel:.2f} for a mel", flush=True)
