"""One ordinary spectrogram beside Griffin-Lim and PGHI."""

from collections.abc import Callable
from functools import partial

import librosa
import pghipy
import torch
import torchaudio
from common import excerpt, griffin_lim, sc, setup, summary, times
from torch import Tensor

import torch_stftpr as pr

clips, device = setup(__doc__)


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
    seconds = times(methods(excerpt(clips, 160000), *size), rounds=5)
    scores = [{name: sc(x, f(), *size) for name, f in methods(x, *size).items()} for _, _, x, _ in clips]
    print(f"{size}: speed against GL-32, and the gain in SC over it")
    for name in seconds:
        gains = [score["torchaudio GL-32"] - score[name] for score in scores]
        print(f"  {name:<22}{seconds['torchaudio GL-32'] / seconds[name]:5.1f} x  ", summary(clips, gains))
