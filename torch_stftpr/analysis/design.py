"""Choosing windows that cover a disc of the ambiguity plane."""

import math

import torch

from ..core import checks
from ..core.numerics import squared
from ..stft.windows import CustomWindows
from ..stft.windows.family import unit_energy
from ..stft.windows.hermite import hermite_windows
from .ambiguity import ambiguity, laguerre_functions, plane
from .coverage import gaussian_reach


def _check_count(count: int, top: int) -> None:
    if checks.integer("count", count) > checks.integer("top", top, 0) + 1:
        raise ValueError(f"degrees must be distinct, but 0…{top} has fewer than count={count}. Raise top.")


def even_degrees(count: int, top: int) -> list[int]:
    """Returns ``count`` evenly spaced Hermite degrees from 0 to ``top``.

    Args:
        count: the number of degrees.
        top: the highest degree.

    Examples:
        >>> even_degrees(6, 50)
        [0, 10, 20, 30, 40, 50]
    """
    _check_count(count, top)
    return [round(top * j / max(count - 1, 1)) for j in range(count)]


def random_degrees(count: int, top: int, *, generator: torch.Generator | None = None) -> list[int]:
    """Returns ``count`` distinct degrees drawn uniformly from ``0 … top``, rising.

    Args:
        count: the number of degrees.
        top: the highest degree.
        generator: the source of the random numbers.
    """
    _check_count(count, top)
    return sorted(torch.randperm(top + 1, generator=generator)[:count].tolist())


def greedy_degrees(radius: float, eps: float = 1e-3, *, top: int | None = None) -> list[int]:
    """Returns few degrees whose stability sets cover the disc of ``radius``: each next one covers most of what is left.

    They come from ``0 … top``. By default ``top`` is a quarter above the degree whose last ring lies at ``radius``.

    Args:
        radius: the radius of the disc to cover, in the units of ``plane``.
        eps: the threshold on a window's ambiguity function, which is 1 at the origin.
        top: the highest degree.
    """
    gaussian_reach(eps)
    radius = checks.positive("radius", radius)
    top = math.ceil(1.25 * math.pi * radius**2 / 4) + 4 if top is None else checks.integer("top", top, 0)
    checks.fits_memory("the search", 24 * (top + 1) ** 2 * 100, "Ask for a smaller radius.")
    radii = torch.linspace(0, radius, 100 * (top + 1), dtype=torch.float64)
    values = laguerre_functions(top, math.pi * radii.square())
    # An interval counts only if no zero lies inside it, so that rings thinner than the grid are not missed.
    covers = (values[:, 1:].abs().minimum(values[:, :-1].abs()) > eps) & (values[:, 1:] * values[:, :-1] > 0)
    if not covers.any(0).all():
        raise ValueError(
            f"degrees up to {top} must reach radius {radius:g} at eps={eps:g}, but leave a gap at "
            f"{float(radii[:-1][~covers.any(0)][0]):.2f}. Raise top, or lower eps or the radius."
        )
    chosen: list[int] = []
    while not covers[chosen].any(0).all():
        chosen.append(int((covers & ~covers[chosen].any(0)).sum(1).argmax()))
    for degree in chosen.copy():  # Later choices can make an early one needless.
        if covers[[other for other in chosen if other != degree]].any(0).all():
            chosen.remove(degree)
    return sorted(chosen)


def gauss_design(radius: float, eps: float = 1e-3) -> tuple[int, float]:
    """Returns the fewest fractional Gauss windows that cover ``radius``, and their best dilation.

    Args:
        radius: the radius of the disc to cover, in the units of ``plane``.
        eps: the threshold on a window's ambiguity function, which is 1 at the origin.
    """
    share = gaussian_reach(eps) / checks.positive("radius", radius) ** 2
    if share >= 1:
        return 1, 1.0
    n_windows = math.ceil(math.pi / math.asin(share))
    return n_windows, 1 / math.tan(math.pi / (2 * n_windows))


@torch.inference_mode(False)
def optimise_windows(
    n_windows: int, n_fft: int, radius: float, *, steps: int = 300, generator: torch.Generator | None = None
) -> CustomWindows:
    """Returns real windows whose joint ambiguity function ``Σ_j |A_j|²`` is kept far from zero on the disc, by descent.

    They are mixtures of the Hermite functions that fit ``n_fft`` on the square grid, so they decay inside their frame.
    The loss is a high power mean of the noise gain ``1 / Σ_j |A_j|²``.

    Args:
        n_windows: the number of windows.
        n_fft: the samples in a frame.
        radius: the radius of the disc to cover, in the units of ``plane``.
        steps: the number of steps of the descent.
        generator: the source of the random numbers.
    """
    x, y = plane(checks.integer("n_fft", n_fft, 8))
    disc = torch.hypot(x, y) <= checks.positive("radius", radius)
    top = int(0.4 * math.pi * n_fft / 4)
    basis = hermite_windows(range(top + 1), n_fft)
    mix = 0.05 * torch.randn(checks.integer("n_windows", n_windows), top + 1, generator=generator, dtype=torch.float64)
    reach = min(top, max(n_windows - 1, math.ceil(math.pi * radius**2 / 4)))
    mix[range(n_windows), [reach - degree for degree in even_degrees(n_windows, reach)]] += 1
    with torch.enable_grad():
        optimiser = torch.optim.Adam([mix.requires_grad_()], lr=0.02)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, checks.integer("steps", steps))
        for _ in range(steps):
            energy = squared(ambiguity(unit_energy(mix @ basis))[:, disc]).sum(0)
            optimiser.zero_grad()
            (-3 * (energy + 1e-8).log()).logsumexp(0).backward()
            optimiser.step()
            schedule.step()
    return CustomWindows(mix.detach() @ basis)
