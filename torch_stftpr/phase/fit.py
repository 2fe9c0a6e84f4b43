"""Phases that fit all edges at once, by weighted least squares. Under noise they wander far less than a pyramid's."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .edges import TAU, Edges
from .laplacian import smooth_inverse

_CG_STEPS = 16
# Of ``fit_locally``: its steps, their size, and their momentum.
_JACOBI_STEPS, _JACOBI_SIZE, _JACOBI_MOMENTUM = 8, 0.8, 0.6
# Of the preconditioner's Laplacian: it reaches about one over the root of this, in frames or bins.
_DAMPING = 3e-5
# How much more firmly DC and Nyquist are held real than they are tied to their neighbours.
_PIN = 4.0


def _outflow(time: Tensor, freq: Tensor) -> Tensor:
    """The divergence at each node of values on edges ``(batch, frame - 1, freq)`` and ``(batch, frame, freq - 1)``."""
    return F.pad(time, (0, 0, 1, 1)).diff(dim=1) + F.pad(freq, (1, 1)).diff(dim=2)


def _conjugate_gradients(
    operator: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], residual: Tensor
) -> Tensor:
    """Solve ``operator(x) = residual`` for each item, in a fixed number of steps so that no value is read."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True) + torch.finfo(a.dtype).eps ** 2.6

    direction = precondition(residual)
    solution = torch.zeros_like(residual)
    size = dot(residual, direction)
    for remaining in range(_CG_STEPS, 0, -1):
        image = operator(direction)
        step = size / dot(direction, image)
        solution = torch.addcmul(solution, step, direction)
        if remaining > 1:
            residual = torch.addcmul(residual, -step, image)
            preconditioned = precondition(residual)
            previous, size = size, dot(residual, preconditioned)
            direction = torch.addcmul(preconditioned, size / previous, direction)
    return solution


def _pull(edges: Edges, time_weight: Tensor, freq_weight: Tensor, phase: Tensor) -> Tensor:
    """``-div(weight · sin(mismatch))``: minus the gradient of ``Σ weight·(1 - cos(mismatch))``, in radians."""
    time = ((edges.time[:, :-1] - phase.diff(dim=1)) * TAU).sin()
    freq = ((edges.freq[..., :-1] - phase.diff(dim=2)) * TAU).sin()
    return -_outflow(time_weight * time, freq_weight * freq)


def fit_locally(edges: Edges, phase: Tensor) -> Tensor:
    """``phase`` after a few Jacobi steps with momentum towards ``fit_phases``. They mend only local errors."""
    time_weight = edges.time_variance[:, :-1].reciprocal()
    freq_weight = edges.freq_variance[..., :-1].reciprocal()
    later = F.pad(time_weight, (0, 0, 0, 1))
    higher = F.pad(freq_weight, (0, 1))
    total = later + later.roll(1, 1) + higher + higher.roll(1, 2)
    # One over that, by way of the logarithm, since the derivative of a reciprocal would overflow where edges are cut.
    size = (-total.log()).exp() * (_JACOBI_SIZE / TAU)
    velocity = torch.zeros_like(phase)
    for _ in range(_JACOBI_STEPS):
        velocity = torch.addcmul(_JACOBI_MOMENTUM * velocity, size, _pull(edges, time_weight, freq_weight, phase))
        phase = phase + velocity
    return phase


def fit_phases(edges: Edges, phase: Tensor, mask: Tensor | None, n_fft: int | None = None) -> Tensor:
    """Phases that minimise ``Σ (1 - cos(mismatch)) / variance``, by a Gauss-Newton step from ``phase``.

    The step solves ``L·δ = -div(weight · sin(mismatch))``, with ``L`` the grid's Laplacian weighted by
    ``1 / variance``. With the ``n_fft`` of a one-sided spectrum, DC and Nyquist are pinned to the real axis, near
    which they must start. The edges that leave a ``mask`` must be cut.
    """
    time_weight = edges.time_variance[:, :-1].reciprocal()
    freq_weight = edges.freq_variance[..., :-1].reciprocal()
    bins = torch.arange(phase.shape[-1], device=phase.device)
    pins = torch.cat([freq_weight, freq_weight[..., -1:]], -1) * (2 * bins % n_fft == 0) * _PIN if n_fft else 0.0
    # L off its diagonal, by the (shift, axis) of the roll that brings each neighbour to a node. Zero across the ends.
    later = F.pad(time_weight, (0, 0, 0, 1))
    higher = F.pad(freq_weight, (0, 1))
    stencil = {(-1, 1): -later, (1, 1): -later.roll(1, 1), (-1, 2): -higher, (1, 2): -higher.roll(1, 2)}
    # Slightly more than the sum, so that rounding cannot make the energy of an isolated region negative.
    diagonal = (later + later.roll(1, 1) + higher + higher.roll(1, 2) + pins) * (1 + 8 * torch.finfo(phase.dtype).eps)
    count = phase.shape[-1] * (phase.shape[1] if mask is None else mask.sum(1, keepdim=True))
    smooth = smooth_inverse(phase, mask, _DAMPING, n_fft is not None)
    mean = diagonal.sum((1, 2), keepdim=True) / count
    local = (diagonal + 1e-12).reciprocal()
    share = (mean + 1e-12).reciprocal()

    def precondition(residual: Tensor) -> Tensor:
        """The inverse diagonal mends local errors, and the inverse of a uniform grid's Laplacian smooth ones."""
        return torch.addcmul(smooth(residual) * share, residual, local)

    def laplacian(x: Tensor) -> Tensor:
        image = diagonal * x
        for (shift, axis), weight in stencil.items():
            image = torch.addcmul(image, weight, x.roll(shift, axis))
        return image

    residual = _pull(edges, time_weight, freq_weight, phase) - (pins * (phase * (2 * TAU)).sin() / 2 if n_fft else 0)
    return torch.add(phase, _conjugate_gradients(laplacian, precondition, residual), alpha=1 / TAU)
