"""One ordinary spectrogram, beside Griffin-Lim and PGHI."""

from collections.abc import Callable
from functools import partial

import librosa
import pghipy
import torch
from common import excerpt, heard, sc, setup, summary, times, wide_band_speech
from torch import Tensor
from torchaudio.transforms import GriffinLim, Spectrogram

import torch_stftpr as pr

clips, device = setup(__doc__)
speech = {clip.name for clip in wide_band_speech(clips)}


def methods(x: Tensor, n_fft: int, hop: int, win_length: int) -> dict[str, Callable[[], Tensor]]:
    settings = {"win_length": win_length, "hop_length": hop, "power": 1}
    magnitude = Spectrogram(n_fft, **settings).to(device)(x)
    array, sizes = magnitude.cpu().numpy(), {"win_length": n_fft, "hop_length": hop}

    def built(kind: type, **options: str) -> Callable[[], Tensor]:
        return partial(kind(n_fft, length=len(x), **settings, **options).to(device), magnitude)

    def pghi() -> Tensor:
        dual = pghipy.calculate_synthesis_window(window=torch.hann_window(n_fft).double().numpy(), **sizes)
        phase = torch.from_numpy(pghipy.pghi(array.T.astype(float), gamma=0.25645 * n_fft**2, **sizes))
        stft = torch.polar(magnitude.T.cpu().double(), phase).numpy()
        return torch.from_numpy(pghipy.istft(stft, synthesis_window=dual, length=len(x), **sizes)).to(x)

    always = {"GL-32": built(GriffinLim), "SpectrogramInversion": built(pr.SpectrogramInversion)}
    others = {
        "with the pyramid": built(pr.SpectrogramInversion, synchronisation="pyramid"),
        "librosa GL-32": lambda: torch.from_numpy(librosa.griffinlim(array, hop_length=hop, length=len(x))).to(x),
        "pghipy": pghi,
    }
    return always | others if n_fft == 1024 == win_length else always


for size in ((1024, 256, 1024), (512, 128, 512), (2048, 512, 2048), (400, 200, 400), (400, 160, 400), (1024, 100, 400)):
    seconds = times(methods(excerpt(clips, 160000), *size), rounds=5)
    sounds = [{name: method() for name, method in methods(clip.waveform, *size).items()} for clip in clips]
    scores = [{name: sc(c.waveform, y, *size) for name, y in own.items()} for c, own in zip(clips, sounds, strict=True)]
    print(f"n_fft, hop, window = {size}: the time against GL-32's; the gain in SC over it; how it sounds")
    for name in seconds:
        gains = summary(clips, [score["GL-32"] - score[name] for score in scores])
        judged = [index for index, clip in enumerate(clips) if clip.name in speech or clip.kind == "music"]
        line = heard([clips[index] for index in judged], [sounds[index][name] for index in judged])
        print(f"  {name:<22}{seconds[name] / seconds['GL-32']:4.2f} x; {gains}; {line}", flush=True)
