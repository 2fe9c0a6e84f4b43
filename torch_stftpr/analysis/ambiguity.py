"""Ambiguity functions on a periodic grid whose origin is sample ``size // 2``, and rotations of that plane."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import checks
from ..core.numerics import cast_like, promote
from ..multiwindow.paper.lags import lag_products
from ..stft.windows import Windows
from ..stft.windows.family import grid_step, unit_energy


def check_dense(count: int, size: int) -> None:
    """Refuse ``count`` dense planes of ``size × size`` that would not fit, with their temporaries, in memory."""
    checks.fits_memory(f"a dense {size}×{size} analysis", 64 * count * size**2, "Analyse a shorter excerpt.")


def plane(size: int, dt: float | None = None) -> tuple[Tensor, Tensor]:
    """Returns the lags ``(size, 1)`` and frequencies ``(1, size)`` of the grid. ``dt`` defaults to ``1/√size``.

    Args:
        size: the samples of the grid.
        dt: the time between two samples.
    """
    index = torch.arange(checks.integer("size", size), dtype=torch.float64) - size // 2
    dt = grid_step(size, dt=dt)
    return index[:, None] * dt, index[None] / (size * dt)


def ambiguity(signal: Tensor) -> Tensor:
    """Returns ``A[p, q] = exp(iπ·pq/L) · Σ_n f[n]·conj(f[n-p])·exp(-2πi·nq/L)``, as ``(..., lag, freq)`` on ``plane``.

    It is the signal's energy at the origin.

    Args:
        signal: the samples ``(..., time)`` of one period.

    Examples:
        >>> ambiguity(torch.tensor([0.0, 3.0, 4.0, 0.0]))[2, 2].real
        tensor(25.)
    """
    checks.floating("signal", signal, "(..., time)", 1)
    size = signal.shape[-1]
    check_dense(signal.shape[:-1].numel(), size)
    products = lag_products(torch.fft.ifftshift(promote(signal), -1), size)
    values = torch.fft.fftshift(torch.fft.fft(products), (-2, -1))
    index = torch.arange(size, dtype=torch.float64, device=signal.device) - size // 2
    return values * cast_like(torch.exp((-1j * math.pi / size) * torch.outer(index, index)), values)


def window_step(windows: Windows) -> float:
    """The ``dt`` of a family, or that of the square grid if it has none."""
    return grid_step(windows.n_fft, dt=getattr(windows, "dt", None))


def window_ambiguity(windows: Windows, size: int | None = None) -> Tensor:
    """Returns ``ambiguity`` of each window at unit energy, with zeros around it up to ``size`` samples.

    Args:
        windows: a family of windows.
        size: the samples of the grid; by default ``n_fft``.
    """
    values = unit_energy(windows().detach())
    size = values.shape[-1] if size is None else checks.integer("size", size, values.shape[-1])
    check_dense(len(values), size)
    left = size // 2 - values.shape[-1] // 2
    return ambiguity(F.pad(values, (left, size - values.shape[-1] - left)))


def laguerre_functions(top: int, z: Tensor) -> Tensor:
    """``exp(-z/2)·L_n(z)`` for ``n = 0 … top``, on a new first axis."""
    # As for Hermite functions, the exponential is kept apart as a logarithm so that it cannot underflow early.
    previous = torch.zeros_like(z)
    current = torch.ones_like(z)
    log_scale = -z / 2
    rows = []
    for n in range(top + 1):
        rows.append(current * log_scale.exp())
        following = ((2 * n + 1 - z) * current - n * previous) / (n + 1)
        size = following.abs().clamp_min(1)
        previous = current / size
        current = following / size
        log_scale = log_scale + size.log()
    return torch.stack(rows)


def hermite_ambiguity(degree: int, x: Tensor, y: Tensor) -> Tensor:
    """Returns the closed form for a Hermite function: the Laguerre function of that degree at ``π(x² + y²)``.

    Args:
        degree: the degree of the Hermite function.
        x: the lags, as from ``plane``.
        y: the frequencies, as from ``plane``.
    """
    z, index = (math.pi * (x * x + y * y)).unique(return_inverse=True)
    return laguerre_functions(checks.integer("degree", degree, 0), z)[-1][index]


def gauss_ambiguity(angle: float, dilation: float, x: Tensor, y: Tensor) -> Tensor:
    """Returns the closed form for a fractional Gauss window of unit energy: an ellipse, long along ``(sin α, cos α)``.

    Args:
        angle: the angle of the turn, in radians.
        dilation: how many times narrower the Gaussian is in its variance.
        x: the lags, as from ``plane``.
        y: the frequencies, as from ``plane``.
    """
    dilation = checks.positive("dilation", dilation)
    u = x * math.cos(angle) - y * math.sin(angle)
    v = x * math.sin(angle) + y * math.cos(angle)
    return torch.exp(-math.pi / 2 * (dilation * u * u + v * v / dilation))


def fractional_fourier(signal: Tensor, angle: float) -> Tensor:
    """Returns the unitary fractional Fourier transform of ``(..., time)`` on the square grid, ``dt = 1/√time``.

    It multiplies Hermite function ``n`` by ``exp(-i·n·angle)``. Whole quarter turns are DFTs, and the rest is three
    shears, which are exact for a signal within 0.9 of the disc that the grid holds.

    Args:
        signal: the samples ``(..., time)``.
        angle: the angle of the turn, in radians.
    """
    checks.floating("signal", signal, "(..., time)", 1)
    quarters = round(angle / (math.pi / 2))
    rest = angle - quarters * math.pi / 2
    signal = torch.fft.ifftshift(promote(signal), -1)
    for _ in range(quarters % 4):
        signal = torch.fft.fft(signal, norm="ortho")
    square = torch.fft.ifftshift(plane(signal.shape[-1])[1][0]).square()
    outer, inner = (
        cast_like(torch.exp(-1j * math.pi * k * square), signal) for k in (math.tan(rest / 2), math.sin(rest))
    )
    turned = outer * torch.fft.ifft(inner * torch.fft.fft(outer * signal))
    return torch.fft.fftshift(turned, -1) * complex(math.cos(rest / 2), math.sin(rest / 2))
