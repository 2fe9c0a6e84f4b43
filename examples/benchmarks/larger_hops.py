"""The paper's windows at hop 16, and one ordinary spectrogram beside Griffin-Lim and PGHI."""

import statistics
from collections.abc import Callable
from functools import partial

import librosa
import pghipy
import torch
import torchaudio
from common import excerpt, griffin_lim, quality, sc, setup, speech, times
from torch import Tensor

import torch_stftpr as pr

recordings, device = setup(__doc__)


def methods(x: Tensor, n_fft: int, hop: int) -> dict[str, Callable[[], Tensor]]:
    magnitude = torchaudio.transforms.Spectrogram(n_fft, hop_length=hop, power=1).to(device)(x)
    array, sizes = magnitude.cpu().numpy(), {"win_length": n_fft, "hop_length": hop}
    window = torch.hann_window(n_fft, dtype=torch.float64).numpy()
    dual = pghipy.calculate_synthesis_window(window=window, **sizes)

    def ours(synchronisation: str) -> Callable[[], Tensor]:
        invert = pr.SpectrogramInversion(n_fft, hop_length=hop, power=1, synchronisation=synchronisation)
        return partial(invert.to(device), magnitude, len(x))

    def pghi() -> Tensor:
        phase = torch.from_numpy(pghipy.pghi(array.T.astype(float), gamma=0.25645 * n_fft**2, **sizes))
        stft = torch.polar(magnitude.T.cpu().double(), phase).numpy()
        return torch.from_numpy(pghipy.istft(stft, synthesis_window=dual, length=len(x), **sizes)).to(x)

    return {
        "torchaudio GL-32": griffin_lim(x, n_fft, hop),
        "SpectrogramInversion": ours("adaptive"),
        "with the pyramid": ours("pyramid"),
        "librosa GL-32": lambda: torch.from_numpy(librosa.griffinlim(array, hop_length=hop, length=len(x))).to(x),
        "pghipy": pghi,
    }


for size in ((1024, 256), (512, 128), (400, 200)):
    seconds = times(methods(excerpt(recordings, 160000), *size), rounds=5)
    scores = [{name: sc(x, f(), *size) for name, f in methods(x, *size).items()} for x, _ in recordings.values()]
    print(size)
    for name in seconds:
        gains = [score["torchaudio GL-32"] - score[name] for score in scores]
        print(
            f"  {name:<22}{seconds['torchaudio GL-32'] / seconds[name]:5.1f} x as fast, median SC "
            f"{statistics.median(score[name] for score in scores):6.1f} dB, gain {statistics.median(gains):5.1f} dB, "
            f"least gain {min(gains):5.1f} dB"
        )

gauss, hermite, x = (
    pr.FractionalGaussWindows(4, 2, 256, 16),
    pr.HermiteWindows(range(4), 256, 16),
    excerpt(recordings, 64000),
)
for windows, n_iter in ((gauss, 0), (gauss, 16), (hermite, 0), (hermite, 16)):
    spec = pr.STFTMagnitude(windows).to(device)
    invert = pr.InverseSTFTMagnitude(spec, n_iter=n_iter)
    seconds = times({"ours": partial(invert, spec(x)), "peer": griffin_lim(x)}, rounds=1)
    print(f"{type(windows).__name__}, n_iter={n_iter}: {seconds['ours'] / seconds['peer']:.1f} x the time of GL-32")
    print("  speech:", quality((y[:64000], invert(spec(y[:64000]), len(y[:64000]))) for y in speech(recordings)))
