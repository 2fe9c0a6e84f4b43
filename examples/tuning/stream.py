"""Check the constants of the stream of one window: vary each, and take the mean PESQ."""

from statistics import mean

import torch
from torch.nn.utils.rnn import pad_sequence
from torchaudio.transforms import MelSpectrogram, Spectrogram
from trials import common, setup

import torch_stftpr as pr

OF_THE_NETWORK = ("network_across", "network_together", "network_iterations", "behind", "headroom")

trials = setup(__doc__)
speech = trials.speech()
batch = pad_sequence([clip.waveform for clip in speech], batch_first=True)
mel = MelSpectrogram(**next(iter(common.MEL_CASES.values())))
for kind, measure in {
    "a spectrogram": Spectrogram(1024, hop_length=256, power=1),
    "a mel": mel,
    "vocoder": mel,
}.items():
    stream = pr.StreamingSpectrogramInversion(pr.inverse_of(measure, vocoder=kind == "vocoder"))
    names = [name for name in stream.tuning._fields if (name in OF_THE_NETWORK) == (kind == "vocoder")]
    for name, tuning in trials.varied(stream.tuning, names):
        stream.tuning = tuning
        sounds = torch.cat([stream(measure(batch)), stream.flush(batch.shape[-1])], -1)
        scores = [common.pesq_of(clip, y[: len(clip.waveform)]) for clip, y in zip(speech, sounds, strict=True)]
        print(f"{kind}, {name}: {mean(scores):.2f}", flush=True)
