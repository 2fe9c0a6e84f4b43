"""Refinement for noisy or edited magnitudes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.numerics import inverse_modulus, joined, unit_gain
from ..core.runtime import recomputed
from .inversion import Problem

_MOMENTUM = 0.9


def _excess(z: Tensor, amplitude: Tensor, weight: Tensor | None = None) -> Tensor:
    """``weight·(z - amplitude·z/|z|)``: the gradient of ``½·weight·(|z| - amplitude)²``."""
    share = 1 - amplitude * inverse_modulus(z)
    return z * (share if weight is None else share * weight)


def by_parts(function: Callable[..., Any], parts: Sequence[Tensor], *others: Tensor | None) -> Sequence[Any]:
    """``function`` of each of a family's ``parts``, with the same windows of the ``others`` that are given.

    The CPU takes one part at a time, which fits its cache. A GPU pays per operation, and takes all at once.
    """
    given = [other for other in others if other is not None]
    count = len(parts)
    if parts[0].is_cpu:
        return [function(*own) for own in zip(parts, *(other.chunk(count, 1) for other in given), strict=True)]
    result = function(joined(list(parts), 1), *given)
    if isinstance(result, Tensor):
        return result.chunk(count, 1)
    return list(zip(*(x.chunk(count, 1) for x in result), strict=True))


def refine(problem: Problem, padded: Tensor, amplitude: Tensor, mask: Tensor | None, n_iter: int) -> Tensor:
    """Descend ``½·Σ_j weights_j·‖|A_j x| - amplitude_j‖²`` from ``padded`` ``(batch, span)``, with Nesterov momentum.

    The padding is refined like any other sample, so the signal's true length need not be known. Except for the
    polarized family, an unweighted iteration is exactly one of multi-window Griffin-Lim.
    """
    if n_iter == 0:
        return padded
    spec = problem.spec
    gain = unit_gain(amplitude)
    amplitude = (amplitude * gain).abs()
    step_size = spec.framing.inverse_envelope(spec.windows.energy(amplitude), amplitude.shape[2], mask)

    def step(ahead: Tensor, amplitude: Tensor) -> Tensor:
        excess = by_parts(_excess, list(spec.analyse(ahead, mask)), amplitude, problem.weights)
        gradient = spec.windows.adjoint(excess, spec.framing, spec.onesided, mask)
        return torch.addcmul(ahead, step_size, gradient, value=-1)

    current = ahead = padded * gain[:, 0, 0]
    for _ in range(n_iter):
        previous = current
        current = recomputed(step, ahead, amplitude)
        ahead = current.lerp(previous, -_MOMENTUM)
    return current / gain[:, 0, 0]
