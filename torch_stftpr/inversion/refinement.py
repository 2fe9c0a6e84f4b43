"""Refinement for noisy or edited magnitudes."""

import torch
from torch import Tensor

from .._numerics import inverse_modulus, unit_gain
from ..measurement import STFTMagnitude

_MOMENTUM = 0.9


def _excess(z: Tensor, amplitude: Tensor) -> Tensor:
    """``z - amplitude·z/|z|``: the gradient of ``½(|z| - amplitude)²``."""
    return z * (1 - amplitude * inverse_modulus(z))


def refine(spec: STFTMagnitude, padded: Tensor, amplitude: Tensor, n_iter: int, mask: Tensor | None = None) -> Tensor:
    """Descend ``½·Σ_j ‖|A_j x| - amplitude_j‖²`` from ``padded`` ``(batch, span)``, with Nesterov momentum.

    The padding is refined like any other sample, so the signal's true length need not be known. Except for the
    polarized family, a step is exactly one of multi-window Griffin-Lim.
    """
    gain = unit_gain(amplitude)
    amplitude, gain = (amplitude * gain).abs(), gain[:, 0, 0]
    current = ahead = padded * gain
    targets: tuple[Tensor, ...] = ()
    for _ in range(n_iter):
        parts = spec.windows.analyse(ahead, spec.framing, spec.onesided, mask)
        targets = targets or amplitude.chunk(len(parts), 1)  # Split once, they cost the backward pass one copy.
        excess = [_excess(z, target) for z, target in zip(parts, targets, strict=True)]
        previous, current = current, ahead - spec.windows.backproject(excess, spec.framing, spec.onesided, mask)
        ahead = torch.add(current, current - previous, alpha=_MOMENTUM)
    return current / gain
