"""Measures of a reconstruction, one value per batch item."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .core import checks
from .core.docstrings import arguments_as_in
from .core.numerics import promote, squared, unit
from .core.runtime import double_device

# A pause is a run of this many samples whose power is below this share of the signal's mean power: 25 dB.
_PAUSE_SAMPLES = 64
_PAUSE_POWER = 10**-2.5


def _pair(reference: Tensor, estimate: Tensor, layout: str, n_axes: int) -> tuple[Tensor, Tensor]:
    """Both tensors, checked, and in double precision, where their sums of squares cannot overflow."""
    checks.floating("reference", reference, layout, n_axes)
    checks.floating("estimate", estimate, layout, n_axes)
    sizes = zip(reference.shape[::-1], estimate.shape[::-1], strict=False)
    if reference.shape[-n_axes:] != estimate.shape[-n_axes:] or any(a != b and 1 not in (a, b) for a, b in sizes):
        raise ValueError(
            f"reference and estimate must match in shape {layout}, but are {tuple(reference.shape)} and "
            f"{tuple(estimate.shape)}. Pass length= to the inversion, and compare like with like."
        )
    dtype = torch.promote_types(torch.promote_types(reference.dtype, estimate.dtype), torch.float64)
    return reference.to(double_device(reference.device)).to(dtype), estimate.to(double_device(estimate.device)).to(
        dtype
    )


def _ratio(reference: Tensor, difference: Tensor, n_axes: int, like: Tensor) -> Tensor:
    """``‖difference‖ / ‖reference‖``, and ``‖difference‖`` for a silent reference. Its gradient at zero is zero."""
    axes = tuple(range(-n_axes, 0))
    energy = squared(reference).sum(axes)
    ratio = squared(difference).sum(axes) / torch.where(energy == 0, 1, energy)
    return (
        torch.where(ratio == 0, 0, torch.where(ratio == 0, 1, ratio).sqrt())
        .to(promote(like).real.dtype)
        .to(like.device)
    )


def _global_phase(reference: Tensor, estimate: Tensor) -> Tensor:
    return unit((reference * estimate.conj()).sum(-1, keepdim=True))


def align_phase(reference: Tensor, estimate: Tensor) -> Tensor:
    """Returns ``estimate``, turned by the global phase (for real signals, the sign) nearest ``reference``.

    Args:
        reference: the true signal ``(..., time)``.
        estimate: the signal to compare with it.

    Examples:
        >>> align_phase(torch.tensor([1.0, 2.0]), torch.tensor([-1.0, -2.0]))
        tensor([1., 2.])
    """
    phase = _global_phase(*_pair(reference, estimate, "(..., time)", 1))
    return estimate * phase.to(torch.promote_types(reference.dtype, estimate.dtype)).to(estimate.device)


def align_parts(reference: Tensor, estimate: Tensor) -> Tensor:
    """The real ``estimate`` ``(..., time)``, with each part between the pauses of ``reference`` at its better sign.

    A sign that flips in a pause is not heard. One that flips within a sound is, and stays in the result.
    """
    length = reference.shape[-1]
    x, y = (F.pad(z, (0, -length % _PAUSE_SAMPLES)).unflatten(-1, (-1, _PAUSE_SAMPLES)) for z in (reference, estimate))
    power = x.square().mean(-1)
    is_pause = power < _PAUSE_POWER * power.mean(-1, keepdim=True)
    part = (is_pause | is_pause.roll(1, -1)).cumsum(-1)
    agreement = F.pad(torch.zeros_like(power), (0, 1)).scatter_add(-1, part, (x * y).sum(-1))
    return torch.where(agreement.gather(-1, part)[..., None] < 0, -y, y).flatten(-2)[..., :length]


def relative_error(reference: Tensor, estimate: Tensor) -> Tensor:
    """Returns ``min_θ ‖reference - exp(iθ)·estimate‖ / ‖reference‖`` over the last axis.

    The SNR is ``-20·log10`` of it.

    Args:
        reference: the true signal ``(..., time)``.
        estimate: the signal to compare with it.

    Examples:
        >>> relative_error(torch.tensor([3.0, 4.0]), torch.tensor([-3.0, -3.0]))
        tensor(0.2000)
    """
    x, y = _pair(reference, estimate, "(..., time)", 1)
    return _ratio(x, x - _global_phase(x, y) * y, 1, estimate)


def spectral_convergence(reference_magnitude: Tensor, estimate_magnitude: Tensor) -> Tensor:
    """Returns ``‖estimate - reference‖ / ‖reference‖`` over the last two axes, as a ratio and not in dB.

    Args:
        reference_magnitude: the true magnitudes.
        estimate_magnitude: the magnitudes to compare with them.

    Examples:
        >>> spectral_convergence(torch.ones(3, 4), torch.full((3, 4), 0.5))
        tensor(0.5000)
    """
    x, y = _pair(reference_magnitude, estimate_magnitude, "(..., freq, frame)", 2)
    return _ratio(x, x - y, 2, estimate_magnitude)


@arguments_as_in(spectral_convergence)
def magnitude_distance(reference_magnitude: Tensor, estimate_magnitude: Tensor) -> Tensor:
    """Returns ``‖estimate - reference‖ / ‖reference‖`` over all windows at once: the last three axes."""
    x, y = _pair(reference_magnitude, estimate_magnitude, "(..., window, freq, frame)", 3)
    return _ratio(x, x - y, 3, estimate_magnitude)
