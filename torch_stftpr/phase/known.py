"""Phase-gradient integration around coefficients whose phases are known, which the others are to continue."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.numerics import angle, box_sums, from_nearest
from .edges import TAU, Edges, wrap

# The variance of a difference between two known phases, as a share of the estimated one.
_CERTAIN = 1e-3
# A known coefficient in another bin counts this much, against one as many frames away in the same bin.
_ACROSS = 1e-3


class Known(NamedTuple):
    """Phases ``(batch, frame, freq)`` in turns, and where they are known."""

    phase: Tensor
    mask: Tensor


def first_frames(phase: Tensor, n_frames: int) -> Known:
    """Knows the ``phase`` of the first few of ``n_frames``, as a piece of a long signal does from the piece before."""
    after = (0, 0, 0, n_frames - phase.shape[1])
    return Known(F.pad(phase, after), F.pad(torch.ones_like(phase), after) > 0)


def with_known(edges: Edges, known: Known) -> Edges:
    """``edges``, with the true difference in place of the estimated one wherever both ends are ``known``."""
    parts = []
    for axis, difference, variance in ((1, edges.time, edges.time_variance), (2, edges.freq, edges.freq_variance)):
        both = known.mask & known.mask.roll(-1, axis)
        parts.append(torch.where(both, known.phase.roll(-1, axis) - known.phase, difference))
        parts.append(torch.where(both, _CERTAIN * variance, variance))
    return Edges(*parts)


def continuing(phase: Tensor, known: Known, amplitude: Tensor) -> Tensor:
    """The ``known`` phases exactly, and elsewhere ``phase``, turned by its offset at the nearest known ones."""
    offset = (known.phase - phase).detach() * TAU
    power = amplitude.detach().square() * known.mask
    parts = torch.stack([box_sums(power * offset.cos(), 3, 5), box_sums(power * offset.sin(), 3, 5)])
    sums = from_nearest(parts, known.mask, -2)[0] + from_nearest(parts, known.mask, -1, _ACROSS)[0]
    return torch.where(known.mask, known.phase, wrap(phase + angle(sums[0], sums[1]) / TAU))
