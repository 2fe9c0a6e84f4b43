"""The paper's numerical examples. Each writes its figures to a folder, and returns its rows of the table."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torch_stftpr as pr
from torch_stftpr import analysis
from torch_stftpr.analysis import plots
from torch_stftpr.files import write_audio
from torch_stftpr.signals import chirp, mixture, paper_times

GRID = {"n_fft": 1024, "offset": 0.0}
ROUNDS = 30
# The paper's Gaussians have energy 1/√2, and so has the peak of their ambiguity functions.
GAUSS = math.sqrt(2)


class Row(NamedTuple):
    experiment: str
    paper: float | None
    ours: float
    completed: float


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flatten())


def reconstruct(
    signal: Tensor, windows: pr.Windows, eps: float, noise: float = 0, onesided: bool = True
) -> list[Tensor]:
    """By the paper's algorithm for these windows, and by least squares with completion."""
    spec = pr.STFTMagnitude(windows, pad_mode="circular", onesided=onesided)
    magnitude = spec(signal)
    if noise:
        magnitude = magnitude * torch.empty_like(magnitude).normal_(
            1, noise, generator=torch.Generator().manual_seed(0)
        )
    kind = pr.PartitionedInversion if isinstance(windows, pr.HermiteWindows) else pr.SummedInversion
    return [
        kind(spec, eps=eps)(magnitude),
        pr.LeastSquaresInversion(spec, eps=eps, completion_rounds=ROUNDS)(magnitude),
    ]


def run_cases(signal: Tensor, name: str, cases: list[tuple], path: Path) -> list[Row]:
    """Each case is a label, the paper's error, and the arguments of ``reconstruct``."""
    figure, axes = panels(len(cases), 2, (5.5, 2.1))
    rows = []
    for index, (label, published, *arguments) in enumerate(cases):
        results = reconstruct(signal, *arguments)
        rows.append(Row(f"{name}, {label}", published, *(float(pr.relative_error(signal, y)) for y in results)))
        for ax, result, suffix in zip(axes[2 * index :], results, ("", ", completed"), strict=False):
            plots.plot_reconstruction(signal, result, times=paper_times(), ax=ax)
            ax.set(title=f"{label}{suffix}: {ax.get_title()}", xlim=(-10, 10))
    figure.savefig(path, dpi=80)
    return rows


def daffodil(folder: Path) -> list[Row]:
    """Sums of the ambiguity functions of fractional Gauss windows."""
    figure, axes = panels(2, 3, (4.3, 3.2))
    for ax, (dilation, count) in zip(axes, [(1, 1), (2, 1), (2, 8), (10, 1), (10, 4), (10, 40)], strict=True):
        values = analysis.window_ambiguity(pr.FractionalGaussWindows(count, dilation, 512)).sum(0)
        plots.plot_ambiguity(values, limit=10, ax=ax)
        ax.set_title(f"dilation {dilation}, {count} window{'s' * (count > 1)}")
    figure.savefig(folder / "daffodil.png", dpi=80)
    return []


def hermite_rings(folder: Path) -> list[Row]:
    """Hermite ambiguity functions, their stability sets, and Algorithm 2's partition."""
    figure, axes = panels(3, 3, (3.8, 3.2))
    for column, (degree, union) in enumerate([(1, [1, 5]), (5, [1, 5, 10]), (10, [1, 3, 5, 7, 10])]):
        plots.plot_ambiguity(analysis.window_ambiguity(pr.HermiteWindows([degree], 1024))[0], limit=5, ax=axes[column])
        axes[column].set_title(f"h{degree}")
        for ax, degrees in ((axes[3 + column], [degree]), (axes[6 + column], union)):
            plots.plot_coverage(pr.HermiteWindows(degrees, 1024), 0.1, limit=5, ax=ax)
            ax.set_title(f"above 0.1: degrees {', '.join(map(str, degrees))}")
    figure.savefig(folder / "hermite_rings.png", dpi=80)
    return []


def signals(folder: Path) -> list[Row]:
    """The two test signals and their ambiguity functions."""
    figure, axes = panels(2, 2, (4.5, 3.4))
    for row, (name, signal) in enumerate([("chirp", chirp()), ("mixture", mixture())]):
        axes[2 * row].plot(paper_times().numpy(), signal.numpy(), linewidth=0.8)
        axes[2 * row].set(title=name, xlabel="time")
        plots.plot_ambiguity(analysis.ambiguity(signal), ax=axes[2 * row + 1])
    figure.savefig(folder / "signals.png", dpi=80)
    return []


def hermite_windows(folder: Path) -> list[Row]:
    """Six Hermite windows."""
    plots.plot_windows(pr.HermiteWindows(range(0, 51, 10), 256)).savefig(folder / "windows.png", dpi=80)
    return []


def clean_chirp(folder: Path) -> list[Row]:
    gaussian = pr.FractionalGaussWindows(1, 1, **GRID)
    degrees = analysis.random_degrees(6, 50, generator=torch.Generator().manual_seed(0))
    cases = [
        ("40 fractional Gauss windows", 0.0084, pr.FractionalGaussWindows(40, 15, **GRID), GAUSS * 1e-3),
        ("one Gaussian, ε = 1e-3", 0.7928, gaussian, GAUSS * 1e-3),
        ("one Gaussian, ε = 1e-6", None, gaussian, GAUSS * 1e-6),
        ("one Gaussian, ε = 1e-9", None, gaussian, GAUSS * 1e-9),
        ("Hermite 0, 10, …, 50", 0.0025, pr.HermiteWindows(analysis.even_degrees(6, 50), **GRID), 1e-3),
        ("one random Hermite set", None, pr.HermiteWindows(degrees, **GRID), 1e-3),
    ]
    return run_cases(chirp(), "chirp", cases, folder / "chirp.png")


def random_sets(draws: Iterable[int]) -> list[Row]:
    generator, signal = torch.Generator().manual_seed(0), chirp()
    families = (pr.HermiteWindows(analysis.random_degrees(6, 50, generator=generator), **GRID) for _ in draws)
    errors = torch.stack([pr.relative_error(signal, torch.stack(reconstruct(signal, w, 1e-3))) for w in families])
    return [
        Row(f"chirp, {len(errors)} random Hermite sets: mean", 0.0298, *errors.mean(0).tolist()),
        Row(f"chirp, {len(errors)} random Hermite sets: 90th percentile", 0.0320, *errors.quantile(0.9, 0).tolist()),
    ]


def noise(folder: Path) -> list[Row]:
    """The mixture's magnitudes without and with noise."""
    gaussian = pr.FractionalGaussWindows(1, 1, **GRID)
    clean = pr.STFTMagnitude(gaussian, pad_mode="circular")(mixture())[0, :160]
    error = 0.05 * clean * torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(0))
    figure = plots.plot_measurement(torch.stack([clean, clean + error, error]), floor=-60)
    for ax, title in zip(figure.axes, ("clean", "with 5 % noise", "their difference"), strict=False):
        ax.set_title(title, loc="left")
    figure.savefig(folder / "noise.png", dpi=80)
    return []


def noisy_mixture(folder: Path) -> list[Row]:
    gaussian, eps = pr.FractionalGaussWindows(1, 1, **GRID), 1 / 32
    turned = pr.FractionalGaussWindows(80, 50, angles=[math.pi * j / 40 for j in range(80)], **GRID)
    cases = [
        ("one Gaussian", None, gaussian, GAUSS * eps, 0.05),
        ("80 angles", None, turned, GAUSS * eps, 0.05, False),
        ("{h50, h100}", 0.0881, pr.HermiteWindows([50, 100], **GRID), eps, 0.05),
        ("{h100}", 0.4417, pr.HermiteWindows([100], **GRID), eps, 0.05),
    ]
    return run_cases(mixture(), "mixture", cases, folder / "mixture.png")


def audio(folder: Path, waveform: Tensor, rate: int) -> list[Row]:
    """Scored by spectral convergence, since with few windows the sign flips along the way."""
    plain, rows = pr.STFTMagnitude(pr.PolarizedWindows(512)), []
    figure, axes = panels(4, 1, (9, 2))
    axes[0].plot(waveform.numpy(), linewidth=0.4)
    axes[0].set(title="the recording", xlabel="sample")
    start = max(int(waveform.abs().argmax()) - 200, 0)
    write_audio(folder / "audio.wav", waveform, rate)
    for ax, degrees in zip(axes[1:], ([1], [1, 2], [0, 5, 10, 15, 20]), strict=True):
        spec, label = pr.STFTMagnitude(pr.HermiteWindows(degrees, 64)), ", ".join(f"h{n}" for n in degrees)
        inversions = (
            pr.PartitionedInversion(spec, eps=1e-3),
            pr.LeastSquaresInversion(spec, eps=1e-3, completion_rounds=ROUNDS),
        )
        results = [invert(spec(waveform)) for invert in inversions]
        for result, suffix in zip(results, ("", "_completed"), strict=True):
            write_audio(folder / f"audio_{label.replace(', ', '_')}{suffix}.wav", result, rate)
        errors = (float(pr.spectral_convergence(plain(waveform)[0], plain(y)[0])) for y in results)
        rows.append(Row(f"audio, {{{label}}}: spectral convergence", None, *errors))
        plots.plot_reconstruction(waveform[start:][:400], results[0][start:][:400], ax=ax)
        ax.set_title(f"{label}, around the peak: {ax.get_title()}")
    figure.savefig(folder / "audio.png", dpi=80)
    return rows
