"""Quality against cost, for a spectrogram and for a mel, beside Griffin-Lim's curve. Draws results/cost.png."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import mean
from typing import NamedTuple

from common import MEL_CASES, excerpt, pesq_of, setup, times, wide_band_speech, work_of
from corpus import FOLDER
from matplotlib.figure import Figure
from torch import Tensor
from torchaudio.transforms import GriffinLim, InverseMelScale, MelSpectrogram

import torch_stftpr as pr

# Each clip is judged with this many samples cut off its start, since the iterations are chaotic.
CUTS = (0, 53, 106)
PEER = "Griffin-Lim"
clips, device = setup(__doc__)
speech = [clip._replace(waveform=clip.waveform[cut:]) for clip in wide_band_speech(clips) for cut in CUTS]
Method = Callable[[Tensor, int], Tensor]


class Point(NamedTuple):
    """One method at one number of iterations. Its costs are multiples of those of 32 iterations of Griffin-Lim."""

    n_iter: int
    time: float
    bytes: float
    pesq: float


def methods(mel: MelSpectrogram, of_mel: bool) -> Iterator[tuple[str, int, Method]]:
    sizes = {"n_fft": mel.n_fft, "hop_length": mel.hop_length, "power": mel.power}
    to_linear = InverseMelScale(mel.n_fft // 2 + 1, mel.n_mels, 16000, norm="slaney", mel_scale="slaney").to(device)

    def peer(n_iter: int, values: Tensor, length: int) -> Tensor:
        return GriffinLim(n_iter=n_iter, length=length, **sizes).to(device)(to_linear(values) if of_mel else values)

    yield from ((PEER, n_iter, partial(peer, n_iter)) for n_iter in (8, 16, 32, 64, 128))
    if of_mel:
        yield from (
            ("MelSpectrogramInversion", n, pr.MelSpectrogramInversion(mel, n_iter=n)) for n in (0, 1, 2, 4, 8, 16, 32)
        )
        yield from (("MelVocoder", n, pr.MelVocoder(mel, n_iter=n)) for n in (1, 2, 3, 6))
    else:
        build = partial(pr.SpectrogramInversion, **sizes, synchronisation="pyramid")
        yield from (("SpectrogramInversion", n, build(n_iter=n)) for n in (0, 1, 2, 4, 8, 16, 32))


def curves(mel: MelSpectrogram, of_mel: bool) -> dict[str, list[Point]]:
    measure = mel if of_mel else mel.spectrogram
    long = measure(excerpt(clips, 160000))
    every = {(name, n_iter): method for name, n_iter, method in methods(mel, of_mel)}
    seconds = times({key: partial(method, long, 160000) for key, method in every.items()}, rounds=5)
    moved = {key: work_of(method, long, 160000).moved for key, method in every.items()}
    found: dict[str, list[Point]] = {}
    for key, method in every.items():
        pesq = mean(pesq_of(clip, method(measure(clip.waveform), len(clip.waveform))) for clip in speech)
        point = Point(key[1], seconds[key] / seconds[PEER, 32], moved[key] / moved[PEER, 32], pesq)
        found.setdefault(key[0], []).append(point)
        print(
            f"  {key[0]:<24}{key[1]:4}: PESQ {pesq:.2f} at {point.time:.2f} x the time, {point.bytes:.2f} x the bytes",
            flush=True,
        )
    return found


usual = MelSpectrogram(**next(iter(MEL_CASES.values()))).to(device)
figure = Figure((9, 6), layout="constrained")
for axes, of_mel in zip(figure.subplots(2, 2, sharex=True, sharey="row"), (False, True), strict=True):
    title = "80 mels" if of_mel else "one spectrogram"
    print(title)
    for (name, points), colour in zip(curves(usual, of_mel).items(), ("0.45", "C0", "C1"), strict=False):
        for ax, cost in zip(axes, ("time", "bytes"), strict=True):
            ax.semilogx(
                [getattr(p, cost) for p in points], [p.pesq for p in points], "o-", color=colour, label=name, ms=4
            )
            for p in points:
                ax.annotate(
                    p.n_iter, (getattr(p, cost), p.pesq), (3, -9), textcoords="offset points", color=colour, size=8
                )
            ax.set(title=title, xlabel=f"{cost}, as a multiple of 32 iterations of Griffin-Lim")
            ax.set_xticks((0.125, 0.25, 0.5, 1, 2, 4), ("1/8", "1/4", "1/2", "1", "2", "4"))
            ax.minorticks_off()
            ax.grid(True, alpha=0.3)
    axes[0].set_ylabel("PESQ")
    axes[1].legend(loc="best")
figure.savefig(FOLDER.parent / "cost.png", dpi=100)
