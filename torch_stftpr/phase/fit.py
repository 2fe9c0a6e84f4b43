"""Phases that fit all edges at once, by weighted least squares. Under noise they wander far less than a pyramid's."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.runtime import recomputed
from .edges import TAU, Edges
from .laplacian import smooth_inverse

# Conjugate gradients run in groups of this many iterations. A backward pass keeps one group at a time.
_CG_ITERATIONS = 16
# The groups in each round of a fit that is to converge.
_THOROUGH_GROUPS = 3
# Of ``fit_locally``.
_JACOBI_ITERATIONS = 8
_JACOBI_SIZE = 0.8
_JACOBI_MOMENTUM = 0.6
# Of the preconditioner's Laplacian: it reaches about one over the root of this, in frames or bins.
_DAMPING = 3e-5
# How much more firmly DC and Nyquist are held real than they are tied to their neighbours.
_ANCHOR = 4.0


def _outflow(time: Tensor, freq: Tensor) -> Tensor:
    """The divergence at each node of values on edges ``(batch, frame - 1, freq)`` and ``(batch, frame, freq - 1)``."""
    return F.pad(time, (0, 0, 1, 1)).diff(dim=1) + F.pad(freq, (1, 1)).diff(dim=2)


class _Search(NamedTuple):
    """The state of conjugate gradients."""

    solution: Tensor
    residual: Tensor
    direction: Tensor | None = None
    size: Tensor | None = None  # the residual of the iteration before, times its preconditioned self


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True) + torch.finfo(a.dtype).eps ** 2.6


def _conjugate_gradients(
    operator: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], *state: Tensor
) -> _Search:
    """Go on solving ``operator(x) = residual`` for each item, for a fixed number of iterations, reading no value."""
    solution, residual, direction, previous = _Search(*state)
    for _ in range(_CG_ITERATIONS):
        descent = precondition(residual)
        size = _dot(residual, descent)
        direction = descent if direction is None or previous is None else descent.addcmul(size / previous, direction)
        image = operator(direction)
        step = size / _dot(direction, image)
        solution = torch.addcmul(solution, step, direction)
        residual = torch.addcmul(residual, -step, image)
        previous = size
    return _Search(solution, residual, direction, previous)


class _Weights:
    """One over the variances of ``edges``, without those that leave the grid."""

    def __init__(self, edges: Edges) -> None:
        self.time = edges.time_variance[:, :-1].reciprocal()
        self.freq = edges.freq_variance[..., :-1].reciprocal()
        later = F.pad(self.time, (0, 0, 0, 1))
        higher = F.pad(self.freq, (0, 1))
        # Those of each node's neighbours, by the (shift, axis) of the roll that brings the neighbour to it.
        self.around = {(-1, 1): later, (1, 1): later.roll(1, 1), (-1, 2): higher, (1, 2): higher.roll(1, 2)}
        self.total = later + self.around[1, 1] + higher + self.around[1, 2]


def _pull(edges: Edges, weights: _Weights, phase: Tensor) -> Tensor:
    """``-div(weight · sin(mismatch))``: minus the gradient of ``Σ weight·(1 - cos(mismatch))``, in radians."""
    time = ((edges.time[:, :-1] - phase.diff(dim=1)) * TAU).sin()
    freq = ((edges.freq[..., :-1] - phase.diff(dim=2)) * TAU).sin()
    return -_outflow(weights.time * time, weights.freq * freq)


def fit_locally(edges: Edges, phase: Tensor) -> Tensor:
    """``phase`` after a few Jacobi iterations with momentum towards ``fit_phases``. They mend only local errors."""
    weights = _Weights(edges)
    # By way of the logarithm, since the derivative of a reciprocal would overflow where edges are cut.
    size = (-weights.total.log()).exp() * (_JACOBI_SIZE / TAU)
    velocity = torch.zeros_like(phase)
    for _ in range(_JACOBI_ITERATIONS):
        velocity = torch.addcmul(_JACOBI_MOMENTUM * velocity, size, _pull(edges, weights, phase))
        phase = phase + velocity
    return phase


def fit_phases(edges: Edges, phase: Tensor, mask: Tensor | None, n_fft: int | None = None, rounds: int = 1) -> Tensor:
    """Phases that minimise ``Σ (1 - cos(mismatch)) / variance``, by ``rounds`` of Gauss-Newton from ``phase``.

    One round gives a quick fit. Several are each solved more closely too, and converge. Each
    solves ``L·δ = -div(weight · sin(mismatch))``, with ``L`` the grid's Laplacian weighted by
    ``1 / variance``. With the ``n_fft`` of a one-sided spectrum, DC and Nyquist are anchored to the real axis, near
    which they must start. The edges that leave a ``mask`` must be cut.
    """
    weights = _Weights(edges)
    bins = torch.arange(phase.shape[-1], device=phase.device)
    anchors = (
        torch.cat([weights.freq, weights.freq[..., -1:]], -1) * (2 * bins % n_fft == 0) * _ANCHOR if n_fft else 0.0
    )
    # Slightly more than the sum, so that rounding cannot make the energy of an isolated region negative.
    diagonal = (weights.total + anchors) * (1 + 8 * torch.finfo(phase.dtype).eps)
    count = phase.shape[-1] * (phase.shape[1] if mask is None else mask.sum(1, keepdim=True))
    smooth = smooth_inverse(phase, mask, _DAMPING, n_fft is not None)
    mean = diagonal.sum((1, 2), keepdim=True) / count
    local = (diagonal + 1e-12).reciprocal()
    share = (mean + 1e-12).reciprocal()

    def precondition(residual: Tensor) -> Tensor:
        """Precondition by the inverse diagonal for local errors, and a uniform grid's Laplacian for smooth ones."""
        return torch.addcmul(smooth(residual) * share, residual, local)

    def laplacian(x: Tensor) -> Tensor:
        image = diagonal * x
        for (shift, axis), weight in weights.around.items():
            image = torch.addcmul(image, weight, x.roll(shift, axis), value=-1)
        return image

    descend = partial(_conjugate_gradients, laplacian, precondition)
    for _ in range(rounds):
        residual = _pull(edges, weights, phase) - (anchors * (phase * (2 * TAU)).sin() / 2 if n_fft else 0)
        search = _Search(torch.zeros_like(residual), residual)
        for _ in range(_THOROUGH_GROUPS if rounds > 1 else 1):
            search = recomputed(descend, *search)
        phase = torch.add(phase, search.solution, alpha=1 / TAU)
    return phase
