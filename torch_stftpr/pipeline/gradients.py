"""Gradients through the iteration. It is chaotic, so its exact derivative is of no use after a few iterations."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.numerics import unit_gain
from ..core.runtime import is_concrete, needs_gradient
from ..core.warning import warn
from ..stft.framing import Framing
from ..stft.transform import analyse, istft

# The exact derivative through more iterations than this misleads a model.
_CALM_ITERATIONS = 4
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
    """A change of the signal ``padded`` that is zero, but whose gradient is that of ``amplitude`` at fixed phases.

    It is ``iSTFT(Z·(a - ā)/(ā + floor))``, where ``Z`` is the signal's STFT, and ``ā`` is ``a`` without a gradient.
    """
    amplitude = amplitude * unit_gain(amplitude)
    constant = amplitude.detach()
    change = per_bin((amplitude - constant) * (constant + _FLOOR).reciprocal_())
    stft = analyse(padded, window, framing, onesided=True)
    return istft(stft * change, window, framing, True, mask)


def warn_of_chaos(padded: Tensor, n_iter: int) -> None:
    """Have a backward pass through ``padded`` warn, if it passes through too many iterations."""
    if n_iter > _CALM_ITERATIONS and needs_gradient(padded) and is_concrete(padded):
        message = (
            f"the exact gradient through {n_iter} iterations is chaotic, and harms a model. Build the inversion "
            "with hold_phase=True to train through it, or with hold_phase=False to keep this gradient."
        )
        padded.register_hook(lambda _: warn(message))
