"""Wiener smoothing along time, which takes the audible noise out of a mel of short windows.

The noise is measured where the mel is steadiest, such as in a held vowel, so clean speech is left nearly as it is. Long
windows gain nothing: their frames lie too far apart to tell noise from sound.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.numerics import box_sums
from .tuned import Smoothing

# The jitter of a value with independent noise has 3/2 of its variance, so Wiener's factor is at most 2/3.
_MOST_GAIN = 2 / 3
# In frames: enough to hold a vowel, and well within the margin by which the pieces of a long file overlap.
_REACH = 32


def _nearby(x: Tensor) -> Tensor:
    """The sums ``(batch, frame, 1)`` of ``x`` over all bands, and over the frames within ``_REACH``."""
    return F.pad(x.sum(-1), (_REACH, _REACH)).unfold(-1, 2 * _REACH + 1, 1).sum(-1, keepdim=True)


def smoothed(mel: Tensor, power: float, mask: Tensor | None, tuning: Smoothing) -> Tensor:
    """A positive ``mel`` ``(batch, frame, band)``, with each value drawn towards its two neighbours in time."""
    level = mel.log() / power
    frames = torch.arange(mel.shape[1], device=mel.device)[:, None]
    inner = (frames > 0) & (frames < (mel.shape[1] if mask is None else mask.sum(1, keepdim=True)) - 1)
    jitter = ((level.roll(1, 1) + level.roll(-1, 1)) / 2 - level) * inner
    local = box_sums(jitter.square(), 3, 3) / (box_sums(inner.to(mel.dtype).expand_as(mel), 3, 3) + 1e-3) + 1e-5
    # A soft minimum of the local variance, over the loud values nearby.
    weight = level.exp() * inner + 1e-20
    least = (_nearby(weight) / _nearby(weight / local.square())).sqrt()
    noise = (tuning.margin * least).clamp_max(tuning.most**2)
    return mel * (power * _MOST_GAIN * jitter / (1 + (local / noise).square())).exp()
