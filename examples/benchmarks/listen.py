"""Make the sounds of the manual's page "Listen", from a public-domain and a CC0 clip of the corpus."""

from collections.abc import Callable
from pathlib import Path

import corpus
import soundfile
import torch
import torchaudio.transforms as T
from common import at_rate
from streams import streamed
from synthesis import MEL, RATE, acoustic_model
from torch import Tensor

import torch_stftpr as pr

FOLDER = Path(__file__).parents[2] / "docs" / "listen"
CLIPS = {"speech": "librivox-01_austen_64kb-0870", "music": "guit_em9"}
SECONDS = 3
SIZES = {"n_fft": 1024, "hop_length": 256, "power": 1}
# Each original is brought to this peak, and its results get the same gain.
PEAK = 0.3


def exactly(windows: pr.Windows, kind: type) -> Callable[[Tensor], Tensor]:
    spec = pr.STFTMagnitude(windows)
    return lambda x: kind(spec)(spec(x), len(x))


torch.manual_seed(0)
griffin_lim = T.GriffinLim(**SIZES)
to_bins = T.InverseMelScale(513, 80, RATE, f_max=8000, norm="slaney", mel_scale="slaney")
model = acoustic_model()
METHODS = {
    "original": torch.clone,
    "mel-griffin-lim": lambda x: griffin_lim(to_bins(MEL(x))),
    "mel-inversion": lambda x: pr.MelSpectrogramInversion(MEL)(MEL(x)),
    "mel-vocoder": lambda x: pr.MelVocoder(MEL)(MEL(x)),
    "mel-stream": lambda x: streamed(pr.MelVocoder(MEL), 5, MEL(x)),
    "spectrogram-griffin-lim": lambda x: griffin_lim(MEL.spectrogram(x)),
    "spectrogram-inversion": lambda x: pr.SpectrogramInversion(**SIZES)(MEL.spectrogram(x)),
    "polarized": exactly(pr.PolarizedWindows(1024), pr.InverseSTFTMagnitude),
    "algorithm-1": exactly(pr.FractionalGaussWindows.for_audio(), pr.SummedInversion),
    "algorithm-2": exactly(pr.HermiteWindows.for_audio(), pr.PartitionedInversion),
    "faster": pr.Stretch(RATE, 1.4),
    "higher": pr.PitchShift(RATE, 4),
}
ONLY = {
    "speech": {
        "learned-vocoder": lambda x: pr.MelVocoder(MEL, scale="log")(model.predicted(x)),
        "learned-predicted": lambda x: pr.MelVocoder(MEL, scale="log", predicted=True)(model.predicted(x)),
    },
    "music": {"mel-full-band": lambda x: pr.MelVocoder(MEL, full_band=True)(MEL(x))},
}

clips = {clip.name: clip for clip in corpus.load(corpus.built() / "report")}
for kind, name in CLIPS.items():
    x = at_rate([clips[name]], RATE)[0].waveform[: SECONDS * RATE]
    for label, method in (METHODS | ONLY[kind]).items():
        sound = method(x) * PEAK / x.abs().max()
        soundfile.write(FOLDER / f"{kind}-{label}.flac", sound.numpy(), RATE, "PCM_16")
print(f"{sum(path.stat().st_size for path in FOLDER.glob('*.flac')) / 1e6:.2f} MB in {FOLDER}")
