"""Gradients through the iteration. It is chaotic, so its exact derivative is of no use after a few iterations."""

import torch
from torch import Tensor

from ..core.numerics import positive_square, unit_gain
from ..core.runtime import is_concrete, needs_gradient
from ..core.warning import warn
from ..solvers.grid import Grid

# The exact derivative through more iterations than this misleads a model.
_CALM_ITERATIONS = 4
# A share of the peak amplitude, added to each. It bounds the gradient where the sound is louder than was asked for.
_FLOOR = 1e-5


def off_zero(values: Tensor, power: float) -> Tensor:
    """Magnitudes ``(batch, frame, row)`` at that ``power``, raised so that their root has bounded derivatives."""
    size = values.abs()
    return torch.add(size, size.detach().amax((1, 2), keepdim=True), alpha=_FLOOR**power)


def relative_change(amplitude: Tensor) -> Tensor:
    """``(a - ā)/(ā + floor)``, where ``ā`` is the ``amplitude`` without its gradient. It is zero, but has a gradient.

    An STFT times this changes with the amplitudes, at fixed phases.
    """
    amplitude = amplitude * unit_gain(amplitude)
    constant = amplitude.detach()
    return (amplitude - constant) * (constant + _FLOOR).reciprocal_()


def turned_by(reference: Tensor, stft: Tensor, grid: Grid, mask: Tensor | None) -> Tensor:
    """A signal that is zero, but has the gradient of an ``stft`` whose phases turn with those of the ``reference``.

    Each coefficient turns as far as it follows the reference: in full if it is the reference times a mask.
    """
    own = stft / grid.norm
    gain = unit_gain(own.real)
    own = own * gain
    constant = reference.detach() * gain
    share = (own * constant.conj()).real.relu() / torch.maximum(positive_square(own), positive_square(constant))
    turn = ((reference * gain - constant) * own.conj()).imag * share / positive_square(own)
    return grid.synthesised(stft * torch.complex(torch.zeros_like(turn), turn), mask)


def warn_of_chaos(padded: Tensor, n_iter: int) -> None:
    """Have a backward pass through ``padded`` warn, if it passes through too many iterations."""
    if n_iter > _CALM_ITERATIONS and needs_gradient(padded) and is_concrete(padded):
        message = (
            f"the exact gradient through {n_iter} iterations is chaotic, and harms a model. Build the inversion "
            "with hold_phase=True to train through it, or with hold_phase=False to keep this gradient."
        )
        padded.register_hook(lambda _: warn(message))
