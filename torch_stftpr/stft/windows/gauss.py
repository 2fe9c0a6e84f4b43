"""Fractional Fourier transforms of a dilated Gaussian."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from ...core import checks
from .family import Windows, grid_step, sample_times, unit_energy


def fractional_gauss_windows(
    angles: Iterable[float], dilation: float, n_fft: int, *, dt: float | None = None, offset: float = 0.25
) -> Tensor:
    """Returns the transforms ``(angle, n_fft)`` of ``exp(-π·dilation·t²)``, of unit energy.

    ``dt`` defaults to ``1/√n_fft``.

    Args:
        angles: the angles by which the Gaussian is turned, in radians.
        dilation: how many times narrower the Gaussian is in its variance.
        n_fft: the samples in a frame.
        dt: the time between two samples.
        offset: the distance of the samples from the window's centre, as a share of ``dt``. Keep the default for audio.
    """
    dilation = checks.positive("dilation", dilation)
    t = sample_times(n_fft, dt, offset)
    alpha = t.new_tensor([float(angle) for angle in angles])[:, None]
    if not len(alpha) or not alpha.isfinite().all():
        raise ValueError(f"angles must be finite, but are {alpha.flatten().tolist()}. List at least one, in radians.")
    dt = grid_step(n_fft, dt=dt)
    spread = ((dilation * alpha.sin().square() + alpha.cos().square() / dilation) / (4 * math.pi)).sqrt().max()
    if n_fft * dt < 2 * 1.96 * spread:  # Less than 95 % of a Gaussian's energy.
        raise ValueError(
            f"a window must fit its frame, but dilation={dilation:g} spreads one over ±{1.96 * spread:.2f}, and "
            f"n_fft={n_fft} with dt={dt:.3g} holds ±{n_fft * dt / 2:.2f}. Bring the dilation nearer 1, or raise n_fft."
        )
    d = torch.complex(alpha.cos(), dilation * alpha.sin())
    rate = torch.complex(dilation * alpha.cos(), alpha.sin()) / d
    return unit_energy(((1j * alpha).exp() / d).sqrt() * (-math.pi * t * t * rate).exp())


class FractionalGaussWindows(Windows):
    """A dilated Gaussian turned in the time-frequency plane, so that the ambiguity functions are turned ellipses.

    The angles are ``πj / n_windows`` unless ``angles`` lists them. The grid is that of ``HermiteWindows``.

    Args:
        n_windows: the number of windows.
        dilation: how many times narrower the Gaussian is in its variance.
        n_fft: the samples in a frame.
        hop_length: the samples between frames.
        angles: the angles by which the Gaussian is turned, in radians.
        dt: the time between two samples.
        offset: the distance of the samples from the window's centre, as a share of ``dt``. Keep the default for audio.

    Examples:
        >>> FractionalGaussWindows(10, 4.0, n_fft=32)().dtype
        torch.complex128
    """

    fixed = (*Windows.fixed, "dilation", "angles", "dt", "offset")

    def __init__(
        self,
        n_windows: int,
        dilation: float,
        n_fft: int,
        hop_length: int = 1,
        *,
        angles: Iterable[float] | None = None,
        dt: float | None = None,
        offset: float = 0.25,
    ) -> None:
        super().__init__(checks.integer("n_windows", n_windows), n_fft, hop_length)
        self.evenly_spaced = angles is None
        if angles is None:
            angles = [math.pi * j / n_windows for j in range(n_windows)]
        self.angles = tuple(float(angle) for angle in angles)
        if len(self.angles) != n_windows:
            raise ValueError(f"angles must list n_windows={n_windows} angles, but has {len(self.angles)}. Match them.")
        self.dilation = dilation
        self.dt = grid_step(n_fft, hop_length, dt)
        self.offset = offset
        self.register_table("values", fractional_gauss_windows(self.angles, dilation, n_fft, dt=self.dt, offset=offset))
        grid = {"n_fft": n_fft, "hop_length": hop_length, "dt": dt, "offset": offset}
        self.pickle_as(
            n_windows=n_windows, dilation=dilation, angles=None if self.evenly_spaced else self.angles, **grid
        )

    @classmethod
    def for_audio(cls) -> "FractionalGaussWindows":
        """Returns the family for Algorithm 1 on recordings at hop 1, at any sample rate.

        It covers the whole band at the first few lags, and so amplifies noise far less than a family on the square
        grid. ``examples/tuning/families.py`` finds it.
        """
        return cls(18, dilation=15, n_fft=48, dt=0.32)

    @property
    def labels(self) -> list[str]:
        return [f"Gauss at {math.degrees(angle):.0f}°" for angle in self.angles]

    def extra_repr(self) -> str:
        angles = "" if self.evenly_spaced else f", angles={[round(angle, 4) for angle in self.angles]}"
        grid = f"dt={self.dt:.4g}, offset={self.offset}"
        return f"n_windows={self.n_windows}, dilation={self.dilation}, {super().extra_repr()}{angles}, {grid}"
