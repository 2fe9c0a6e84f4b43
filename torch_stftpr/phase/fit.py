"""Phases that fit all edges at once, by weighted least squares. Under noise they wander far less than a pyramid's."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._numerics import multiply_add
from .edges import TAU, Edges

_CG_STEPS = 16
# The smoothest modes along frequency, which the preconditioner solves for exactly.
_MODES = 32
# How much more firmly DC and Nyquist are held real than they are tied to their neighbours.
_PIN = 4.0


def _outflow(time: Tensor, freq: Tensor) -> Tensor:
    """The divergence at each node of values on edges ``(batch, frame - 1, freq)`` and ``(batch, frame, freq - 1)``."""
    return F.pad(time, (0, 0, 1, 1)).diff(dim=1) + F.pad(freq, (1, 1)).diff(dim=2)


def _preconditioner(diagonal: Tensor, pinned: bool) -> Callable[[Tensor], Tensor]:
    """An approximate inverse of the weighted Laplacian: ``1 / diagonal + (mean weight · Δ)⁻¹``.

    The first term mends local errors, and the second smooth ones. The uniform grid's Laplacian ``Δ`` is diagonal in
    cosines along time, and along frequency in cosines too, or in sines if both ends are ``pinned``.
    """
    n_frames, n_bins = diagonal.shape[1:]

    def ramp(count: int) -> Tensor:
        return torch.arange(count, dtype=diagonal.dtype, device=diagonal.device)

    modes = (ramp(min(_MODES, n_bins))[:, None] + pinned) * (math.pi / (n_bins + pinned))
    basis = (modes * (ramp(n_bins) + 1)).sin() if pinned else (modes * (ramp(n_bins) + 0.5)).cos()
    basis = F.normalize(basis, dim=-1)
    # Mirrored, the frames are periodic; zeros between the mirror images pad them to a length that FFTs like.
    size = 1 << (2 * n_frames - 1).bit_length()
    curvature = 4 - 2 * modes.cos() - 2 * (ramp(size // 2 + 1) * (TAU / size)).cos()
    gain = (curvature + (math.pi / max(n_frames, n_bins)) ** 2) * diagonal.mean((1, 2), keepdim=True)
    gain, inverse = gain.reciprocal() / 2, diagonal.reciprocal()

    def apply(residual: Tensor) -> Tensor:
        smooth = (residual @ basis.mT).mT
        smooth = torch.fft.irfft(torch.fft.rfft(torch.cat([smooth, smooth.flip(-1)], -1), size) * gain, size)
        smooth = smooth[..., :n_frames] + smooth[..., n_frames : 2 * n_frames].flip(-1)
        return multiply_add(smooth.mT @ basis, residual, inverse)

    return apply


def _conjugate_gradients(
    operator: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], residual: Tensor
) -> Tensor:
    """Solve ``operator(x) = residual`` for each item, in a fixed number of steps so that no value is read."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True) + torch.finfo(a.dtype).eps ** 2.6

    direction = precondition(residual)
    solution, size = torch.zeros_like(residual), dot(residual, direction)
    for remaining in range(_CG_STEPS, 0, -1):
        image = operator(direction)
        step = size / dot(direction, image)
        solution = multiply_add(solution, step, direction)
        if remaining > 1:
            residual = multiply_add(residual, -step, image)
            preconditioned = precondition(residual)
            previous, size = size, dot(residual, preconditioned)
            direction = multiply_add(preconditioned, size / previous, direction)
    return solution


def fit_phases(edges: Edges, phase: Tensor, n_fft: int, onesided: bool) -> Tensor:
    """Phases that minimise ``Σ (1 - cos(mismatch)) / variance``, by a Gauss-Newton step from ``phase``.

    The step solves ``L·δ = -div(weight · sin(mismatch))``, with ``L`` the grid's Laplacian weighted by
    ``1 / variance``. In a one-sided spectrum DC and Nyquist are pinned to the real axis, near which they must start.
    """
    time_weight, freq_weight = edges.time_variance[:, :-1].reciprocal(), edges.freq_variance[..., :-1].reciprocal()
    bins = torch.arange(phase.shape[-1], device=phase.device)
    pins = torch.cat([freq_weight, freq_weight[..., -1:]], -1) * (_PIN * onesided * (2 * bins % n_fft == 0))
    # L off its diagonal, by the (shift, axis) of the roll that brings each neighbour to a node. Zero across the ends.
    later, higher = F.pad(time_weight, (0, 0, 0, 1)), F.pad(freq_weight, (0, 1))
    stencil = {(-1, 1): -later, (1, 1): -later.roll(1, 1), (-1, 2): -higher, (1, 2): -higher.roll(1, 2)}
    # Slightly more than the sum, so that rounding cannot make the energy of an isolated region negative.
    diagonal = (pins - sum(stencil.values())) * (1 + 8 * torch.finfo(phase.dtype).eps)
    precondition = _preconditioner(diagonal + 1e-12, onesided)

    def laplacian(x: Tensor) -> Tensor:
        image = diagonal * x
        for (shift, axis), weight in stencil.items():
            image = multiply_add(image, weight, x.roll(shift, axis))
        return image

    time = ((edges.time[:, :-1] - phase.diff(dim=1)) * TAU).sin()
    freq = ((edges.freq[..., :-1] - phase.diff(dim=2)) * TAU).sin()
    residual = -_outflow(time_weight * time, freq_weight * freq) - pins * (phase * (2 * TAU)).sin() / 2
    return torch.add(phase, _conjugate_gradients(laplacian, precondition, residual), alpha=1 / TAU)
