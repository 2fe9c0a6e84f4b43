"""The grid graph of an STFT: a node for each coefficient, and a phase difference on each edge.

An edge joins a coefficient to the next frame's, or to the next bin's. To *synchronise* is to integrate this phase
gradient, as PGHI does. Phases are in turns rather than radians, since wrapping by a whole number is exact.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

TAU = 2 * math.pi
# A variance far above any real one. Sums of a few such still fit float32.
_CUT = 1e30


class Edges(NamedTuple):
    """The phase gradient, as differences in time (instantaneous frequency) and in frequency (group delay).

    Each part is ``(batch, frame, freq)``. The differences out of the last frame are ignored.
    Those out of the last bin lead back to bin 0 in a two-sided
    spectrum, and are ignored in a one-sided one. Only ratios of variances matter.

    Attributes:
        time: the phase difference to the next frame, in turns.
        time_variance: the variance of ``time``.
        freq: the phase difference to the next bin, in turns.
        freq_variance: the variance of ``freq``.
    """

    time: Tensor
    time_variance: Tensor
    freq: Tensor
    freq_variance: Tensor


def wrap(turns: Tensor) -> Tensor:
    """``turns`` within ±½."""
    return turns - turns.detach().round()


def edges_by_level(time: Tensor, freq: Tensor, power: Tensor) -> Edges:
    """Returns edges with the variances of additive noise: one over the positive ``power``, summed over both ends.

    Args:
        time: the phase difference to the next frame, in turns.
        freq: the phase difference to the next bin, in turns.
        power: the power of each coefficient ``(batch, frame, freq)``.
    """
    node = power.reciprocal()
    return Edges(time, node.roll(-1, -2).add_(node), freq, node.roll(-1, -1).add_(node))


def within(edges: Edges, mask: Tensor | None) -> Edges:
    """``edges`` of a padded batch, with those that leave each item's frames ``(batch, frame, 1)`` as good as cut."""
    if mask is None:
        return edges
    time = torch.where(mask.roll(-1, 1), edges.time_variance, _CUT)
    freq = torch.where(mask, edges.freq_variance, _CUT)
    return Edges(edges.time, time, edges.freq, freq)


def from_polar(amplitude: Tensor, turns: Tensor) -> Tensor:
    """Returns ``amplitude · exp(2πi·turns)``. Unlike ``torch.polar`` it is vectorised, and smooth at amplitude 0.

    Args:
        amplitude: the modulus.
        turns: the phase, in turns.
    """
    angle = turns * TAU
    return torch.complex(angle.cos().mul_(amplitude), angle.sin().mul_(amplitude))
