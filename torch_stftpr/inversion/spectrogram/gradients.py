"""Gradients through the iteration. It is chaotic, so its exact derivative is of no use after a few steps."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..._numerics import unit_gain
from ..._runtime import is_concrete, needs_gradient
from ...framing import Framing
from ...transform import analyse, istft

# The exact derivative through more steps than this misleads a model.
_CALM_STEPS = 4
# A share of the peak amplitude, added to each. It bounds the gradient where the sound is louder than was asked for.
_FLOOR = 1e-5


def off_zero(values: Tensor, power: float) -> Tensor:
    """Magnitudes ``(batch, frame, row)`` at that ``power``, raised so that their root has bounded derivatives."""
    size = values.abs()
    return torch.add(size, size.detach().amax((1, 2), keepdim=True), alpha=_FLOOR**power)


def held_change(
    amplitude: Tensor,
    per_bin: Callable[[Tensor], Tensor],
    padded: Tensor,
    window: Tensor,
    framing: Framing,
    mask: Tensor | None,
) -> Tensor:
    """How the signal ``padded`` changes with ``amplitude`` if its phases are held: zero, but with a gradient.

    It is ``iSTFT(Z·(a - ā)/(ā + floor))``, where ``Z`` is the signal's STFT, and ``ā`` is ``a`` without a gradient.
    """
    amplitude = amplitude * unit_gain(amplitude)
    constant = amplitude.detach()
    change = per_bin((amplitude - constant) * (constant + _FLOOR).reciprocal_())
    stft = analyse(padded, window, framing, onesided=True)
    return istft(stft * change, window, framing, True, mask)


def warn_of_chaos(padded: Tensor, n_iter: int) -> None:
    """Have a backward pass through ``padded`` warn, if it passes through too many steps."""
    if n_iter > _CALM_STEPS and needs_gradient(padded) and is_concrete(padded):
        message = (
            f"the exact gradient through {n_iter} steps is chaotic, and a model gets worse by it. Build the inversion "
            "with hold_phase=True to train through it, or with hold_phase=False to keep this gradient."
        )
        padded.register_hook(lambda _: warnings.warn(message, stacklevel=2))
