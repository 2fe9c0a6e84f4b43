"""Pictures, with matplotlib from the ``plot`` extra. Each function returns its figure, and draws on ``ax`` if given."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.docstrings import arguments_as_in
from ..metrics import align_phase, relative_error
from ..stft.windows import Windows
from .ambiguity import plane, window_step
from .coverage import partition

try:
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("plots need matplotlib, which is not installed. Install the plot extra: .[plot]") from error


def _axes(ax: Axes | None, size: tuple[float, float] = (5, 4)) -> tuple[Any, Axes]:
    ax = Figure(size, layout="constrained").subplots() if ax is None else ax
    return ax.figure, ax


def _array(x: Tensor) -> Any:
    return x.detach().cpu().double().numpy()


def _decibels(x: Tensor, floor: float) -> Any:
    x = x.detach().abs().double()
    return _array(20 * (x / x.max().clamp_min(1e-300)).clamp_min(10 ** (floor / 20)).log10())


def _draw_plane(ax: Axes, values: Any, dt: float | None, limit: float | None, **style: Any) -> Any:
    x, y = plane(len(values), dt)
    image = ax.pcolormesh(_array(x[:, 0]), _array(y[0]), values.T, shading="nearest", rasterized=True, **style)
    ax.set(xlabel="lag", ylabel="frequency", aspect="equal")
    if limit is not None:
        ax.set(xlim=(-limit, limit), ylim=(-limit, limit))
    return image


def _names(windows: Windows) -> list[str]:
    return [f"h{degree}" for degree in windows.degrees] or [str(j) for j in range(windows.n_windows)]


def plot_windows(windows: Windows, *, ax: Axes | None = None) -> Figure:
    """Returns a figure of the windows above one another, imaginary parts dashed.

    Args:
        windows: a family of windows.
        ax: where to draw; by default in a new figure.
    """
    figure, ax = _axes(ax)
    values = windows()
    values = values / (2.2 * values.abs().max())
    for j, window in enumerate(values):
        (line,) = ax.plot(_array(window.real) + j, linewidth=1)
        if window.is_complex():
            ax.plot(_array(window.imag) + j, "--", color=line.get_color(), linewidth=0.8)
    ax.set(xlabel="sample", ylabel="window", yticks=range(len(values)), yticklabels=_names(windows))
    return figure


def plot_ambiguity(
    values: Tensor, dt: float | None = None, *, limit: float | None = None, floor: float = -80, ax: Axes | None = None
) -> Figure:
    """Returns a figure of an ambiguity function ``(lag, freq)`` in dB below its peak, out to ``±limit``.

    Args:
        values: the ambiguity function ``(lag, freq)``.
        dt: the time between two samples.
        limit: the largest lag and frequency to show.
        floor: the lowest level to show, in dB.
        ax: where to draw; by default in a new figure.
    """
    figure, ax = _axes(ax)
    image = _draw_plane(ax, _decibels(values, floor), dt, limit, cmap="magma", vmin=floor)
    figure.colorbar(image, label="dB", shrink=0.8)
    return figure


@arguments_as_in(partition, plot_ambiguity)
def plot_coverage(
    windows: Windows,
    eps: float | None = None,
    *,
    size: int | None = None,
    limit: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Returns a figure of Algorithm 2's ``partition``, a colour per window, with what is not covered in black."""
    figure, ax = _axes(ax)
    count = windows.n_windows
    shades = colormaps["rainbow"](torch.linspace(0.15, 0.95, count).numpy())
    colours = ListedColormap(shades).with_extremes(under="black")
    parts = _array(partition(windows, eps, size=size))
    image = _draw_plane(ax, parts, window_step(windows), limit, cmap=colours, vmin=-0.5, vmax=count - 0.5)
    bar = figure.colorbar(image, label="window", shrink=0.8)
    if count <= 12:
        bar.set_ticks(range(count), labels=_names(windows))
    return figure


def plot_measurement(
    magnitude: Tensor,
    *,
    duration: float | None = None,
    top_frequency: float | None = None,
    floor: float = -80,
    labels: Sequence[str] = (),
) -> Figure:
    """Returns a figure of magnitudes ``(window, freq, frame)`` in dB, a panel per window, under any ``labels``.

    Axes with given ends are in s and Hz.

    Args:
        magnitude: the measurement of one channel.
        duration: the duration of the signal, in seconds.
        top_frequency: that of the last bin, in Hz.
        floor: the lowest level to show, in dB.
        labels: a title for each window.
    """
    checks.floating("magnitude", magnitude, "(window, freq, frame)", 3)
    count, bins, frames = magnitude.shape[-3:]
    columns = 1 + (count - 1) // 6
    rows = -(-count // columns)
    figure = Figure((3 + 4 * columns, 1 + 1.4 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flatten()
    extent = (0, duration or frames, 0, top_frequency or bins)
    for j, values in enumerate(_decibels(magnitude.reshape(-1, count, bins, frames).amax(0), floor)):
        image = axes[j].imshow(values, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=floor, vmax=0)
        axes[j].set_title(labels[j] if labels else f"window {j}", fontsize=9, loc="left")
    for ax in axes[count:]:
        ax.set_visible(False)
    figure.supxlabel("time (s)" if duration else "frame")
    figure.supylabel("frequency (Hz)" if top_frequency else "bin")
    figure.colorbar(image, ax=axes, label="dB", shrink=0.8)
    return figure


def plot_reconstruction(
    reference: Tensor, estimate: Tensor, *, times: Tensor | None = None, ax: Axes | None = None
) -> Figure:
    """Returns a figure of one signal, its reconstruction at the best global phase, and the size of their difference.

    Args:
        reference: the true signal ``(time,)``.
        estimate: the signal to compare with it.
        times: the times of the samples, for the axis.
        ax: where to draw; by default in a new figure.
    """
    figure, ax = _axes(ax, (7, 3))
    aligned = align_phase(reference, estimate)
    t = _array(torch.arange(len(reference)) if times is None else times)
    ax.plot(t, _array(reference.real), linewidth=1.5, label="signal")
    ax.plot(t, _array(aligned.real), "r--", linewidth=0.9, label="reconstruction")
    ax.plot(t, _array((aligned - reference).abs()), "k", linewidth=0.7, label="error")
    ax.set(xlabel="sample" if times is None else "time", title=f"error {relative_error(reference, estimate):.2g}")
    ax.legend(loc="upper left", fontsize=7)
    return figure
