"""Which part of the ambiguity plane a window family determines. Sets are boolean, on ``plane``."""

import math

import torch
from torch import Tensor

from ..core import checks
from ..core.docstrings import arguments_as_in
from ..multiwindow.paper.coverage import EPS
from ..multiwindow.paper.division import first_covering, strongest
from ..stft.windows import Windows
from .ambiguity import ambiguity, plane, window_ambiguity, window_step


def stability_sets(windows: Windows, eps: float = 1e-3, *, size: int | None = None) -> Tensor:
    """Returns ``(window, lag, freq)``: where each window's ambiguity function exceeds ``eps``.

    Args:
        windows: a family of windows.
        eps: the threshold on a window's ambiguity function, which is 1 at the origin.
        size: the samples of the grid; by default ``n_fft``.
    """
    return window_ambiguity(windows, size).abs() > checks.positive("eps", eps)


@arguments_as_in(stability_sets)
def coverage(windows: Windows, eps: float = 1e-3, *, size: int | None = None, summed: bool = False) -> Tensor:
    """Returns the union of the stability sets or, if ``summed``, Algorithm 1's set, where their sum exceeds ``eps``.

    Args:
        summed: take Algorithm 1's set.
    """
    if summed:
        return window_ambiguity(windows, size).sum(0).abs() > checks.positive("eps", eps)
    return stability_sets(windows, eps, size=size).any(0)


@arguments_as_in(stability_sets)
def partition(windows: Windows, eps: float | None = None, *, size: int | None = None) -> Tensor:
    """Returns ``(lag, freq)``: the index of the window that Algorithm 2 uses at each point, or -1 where it has none.

    As in ``PartitionedInversion``, that is the strongest by default, and with ``eps`` the first that exceeds it."""
    if eps is None:
        parts = strongest(window_ambiguity(windows, size).abs(), EPS)
    else:
        parts = first_covering(stability_sets(windows, eps, size=size), windows.degrees)
    return torch.where(parts.any(0), parts.byte().argmax(0), -1)


@arguments_as_in(coverage)
def covered_radius(windows: Windows, eps: float = 1e-3, *, size: int | None = None, summed: bool = False) -> float:
    """Returns the radius of the largest disc about the origin in which every grid point lies in ``coverage``."""
    covered = coverage(windows, eps, size=size, summed=summed).cpu()
    x, y = plane(len(covered), window_step(windows))
    edge = min(float(x.abs().max()), float(y.abs().max()))
    return float(torch.where(covered, edge, torch.hypot(x, y).clamp_max(edge)).min())


def gauss_radius(n_windows: int, dilation: float, eps: float = 1e-3) -> float:
    """Returns the paper's R1: the radius that evenly turned Gauss windows cover, in closed form.

    Args:
        n_windows: the number of windows.
        dilation: how many times narrower the Gaussian is in its variance.
        eps: the threshold on a window's ambiguity function, which is 1 at the origin.

    Examples:
        >>> round(gauss_radius(40, 15, eps=2**0.5 * 1e-3), 4)
        6.8245
    """
    half = math.pi / (2 * checks.integer("n_windows", n_windows))
    a = checks.positive("dilation", dilation)
    a = max(a, 1 / a)
    return math.sqrt(gaussian_reach(eps) / (math.cos(half) ** 2 / a + a * math.sin(half) ** 2))


def gaussian_reach(eps: float) -> float:
    """The squared radius at which the standard Gaussian's ambiguity function has fallen to ``eps``."""
    if not 0 < eps < 1:
        raise ValueError(f"eps must lie between 0 and 1, the peak of an ambiguity function, but is {eps}. Try 1e-3.")
    return -2 / math.pi * math.log(eps)


@arguments_as_in(coverage)
def covered_share(signal: Tensor, windows: Windows, eps: float = 1e-3, *, summed: bool = False) -> Tensor:
    """Returns the share of the energy of each signal's ambiguity function that lies in ``coverage``. Silence gives 1.

    Args:
        signal: the samples ``(..., time)`` of one period.
    """
    energy = ambiguity(signal.to(torch.promote_types(signal.dtype, torch.float64))).abs().square()
    covered = coverage(windows, eps, size=signal.shape[-1], summed=summed).to(signal.device)
    total = energy.sum((-2, -1))
    return torch.where(total == 0, 1, (energy * covered).sum((-2, -1)) / total)
