"""Hermite functions."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ...core import checks
from .family import MAX_LOST_ENERGY, Windows, grid_step, sample_times, unit_energy


def hermite_functions(degrees: list[int], t: Tensor) -> Tensor:
    """The Hermite functions ``(degree, *t.shape)`` of unit L² norm, with ``h_0(t) = 2^(1/4)·exp(-πt²)``."""
    # The Gaussian factor is kept apart as a logarithm: it underflows where high degrees still oscillate.
    previous = torch.zeros_like(t)
    current = torch.full_like(t, 2**0.25)
    log_scale = -math.pi * t * t
    found = {}
    for n in range(max(degrees) + 1):
        if n in degrees:
            found[n] = current * log_scale.exp()
        following = 2 * math.sqrt(math.pi / (n + 1)) * t * current - math.sqrt(n / (n + 1)) * previous
        size = following.abs().clamp_min(1)
        previous = current / size
        current = following / size
        log_scale = log_scale + size.log()
    return torch.stack([found[n] for n in degrees])


def checked_degrees(degrees: Iterable[int]) -> list[int]:
    """``degrees`` as a list of distinct non-negative integers."""
    values = [checks.integer("each degree", n, 0) for n in degrees] if isinstance(degrees, Iterable) else []
    if not values or len(set(values)) < len(values):
        raise ValueError(
            f"degrees must list one or more distinct degrees, but is {degrees!r}. Name each once, as in [0, 5, 10]."
        )
    return values


def hermite_windows(degrees: Iterable[int], n_fft: int, *, dt: float | None = None, offset: float = 0.25) -> Tensor:
    """Returns sampled Hermite functions ``(degree, n_fft)`` of unit energy. ``dt`` defaults to ``1/√n_fft``.

    Args:
        degrees: the degrees of the Hermite functions: distinct whole numbers from 0.
        n_fft: the samples in a frame.
        dt: the time between two samples.
        offset: the distance of the samples from the window's centre, as a share of ``dt``. Keep the default for audio.
    """
    degrees = checked_degrees(degrees)
    t = sample_times(n_fft, dt, offset)
    dt = grid_step(n_fft, dt=dt)
    # A Hermite function is its own Fourier transform, so the frame and the band set the same kind of limit.
    reach = min(n_fft * dt, 1 / dt) / 2
    top = max(degrees)
    fits = top < math.pi * reach**2
    if fits:
        inside = torch.linspace(-reach, reach, 16 * top + 65, dtype=t.dtype, device=t.device)
        fits = bool(torch.trapezoid(hermite_functions([top], inside).square(), inside) > 1 - MAX_LOST_ENERGY)
    if not fits:
        raise ValueError(
            f"a window must fit its frame, but degree {top} reaches ±{math.sqrt((top + 0.5) / math.pi):.2f} in time "
            f"and frequency, and n_fft={n_fft} with dt={dt:.3g} holds ±{reach:.2f}. Lower the degree or the hop, or "
            "raise n_fft."
        )
    return unit_energy(hermite_functions(degrees, t))


class HermiteWindows(Windows):
    """Hermite functions of the given degrees, whose ambiguity functions are concentric rings.

    Sample ``n`` stands at ``(n - n_fft // 2 + offset) · dt``, and ``dt`` defaults to ``1/√(n_fft · hop_length)``.

    Args:
        degrees: the degrees of the Hermite functions: distinct whole numbers from 0.
        n_fft: the samples in a frame.
        hop_length: the samples between frames.
        dt: the time between two samples.
        offset: the distance of the samples from the window's centre, as a share of ``dt``. Keep the default for audio.

    Examples:
        >>> HermiteWindows([0, 5, 10], n_fft=64)().shape
        torch.Size([3, 64])
    """

    fixed = (*Windows.fixed, "degrees", "dt", "offset")

    def __init__(
        self, degrees: Iterable[int], n_fft: int, hop_length: int = 1, *, dt: float | None = None, offset: float = 0.25
    ) -> None:
        degrees = checked_degrees(degrees)
        super().__init__(len(degrees), n_fft, hop_length)
        self.degrees = tuple(degrees)
        self.dt = grid_step(n_fft, hop_length, dt)
        self.offset = offset
        self.register_table("values", hermite_windows(degrees, n_fft, dt=self.dt, offset=offset))
        self.pickle_as(degrees=degrees, n_fft=n_fft, hop_length=hop_length, dt=dt, offset=offset)

    @classmethod
    def for_audio(cls) -> "HermiteWindows":
        """Returns the family for Algorithm 2 on recordings at hop 1, at any sample rate.

        It covers the whole band at the first few lags, and so loses fewer signs under noise than a family on the
        square grid. ``examples/tuning/families.py`` finds it.
        """
        return cls([0, 4, 8, 12, 16], n_fft=64, dt=0.206)

    def extra_repr(self) -> str:
        return f"degrees={list(self.degrees)}, {super().extra_repr()}, dt={self.dt:.4g}, offset={self.offset}"
