"""Values that the caller has marked as missing, guessed from the logarithms of the nearest known ones."""

import torch
from torch import Tensor

from ..core.numerics import from_nearest, unit_gain

# Added to amplitudes, whose peak is near 1, before their logarithm is taken.
_FLOOR = 1e-5
# The weights of a known value in another row of the frame, and of the item's mean, against one in the same row.
_ACROSS = 0.1
_MEAN = 1e-6


def filled(amplitude: Tensor, missing: Tensor, mask: Tensor | None) -> Tensor:
    """Amplitudes ``(batch, frame, row)``, with a guess for each that is ``missing``. With no other, it is silent."""
    is_known = ~missing if mask is None else ~missing & mask
    amplitude = torch.where(is_known, amplitude, 0)
    gain = unit_gain(amplitude)
    level = (amplitude * gain + _FLOOR).log()
    mean = (level * is_known).sum((1, 2), keepdim=True) / is_known.sum((1, 2), keepdim=True).clamp_min(1)
    along, along_weight = from_nearest(level, is_known, -2)
    across, across_weight = from_nearest(level, is_known, -1, _ACROSS)
    guess = ((along + across + _MEAN * mean) / (along_weight + across_weight + _MEAN)).exp()
    is_audible = amplitude.detach().amax((1, 2), keepdim=True).sign()
    return torch.where(missing, guess * (is_audible / gain), amplitude)
