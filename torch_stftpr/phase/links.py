"""Estimates of the phase between two neighbouring lines of a grid, from a :class:`Gap` along the last axis.

A gap's ``change[i]`` leads into position ``i`` here, so that its running sum is the gap up to a constant. A value
measured at one position can thus be carried to any other, at the price of the errors on the way.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .blocks import Gap
from .edges import TAU

# Steps along a band are averages over all its bins, so they get four times the weight of the single steps across.
_STEADINESS = 4


def cheapest_link(gap: Gap) -> Tensor:
    """Carry to each position ``i`` the value ``j`` with the least ``value_variance[j] + Σ_{j…i} change_variance``.

    The best ``j`` before and after ``i`` are two running minima.
    """
    drift, travel, cost = gap.change.cumsum(-1), gap.change_variance.detach().cumsum(-1), gap.value_variance.detach()
    before, index_before = (cost - travel).cummin(-1)
    after, index_after = (cost + travel).flip(-1).cummin(-1)
    earlier = before.add_(travel, alpha=2) <= after.flip(-1)
    index = torch.where(earlier, index_before, drift.shape[-1] - 1 - index_after.flip(-1))
    return (gap.value - drift).gather(-1, index).add_(drift)


def smoothed_link(gap: Gap) -> Tensor:
    """Average all values by weighted least squares: slower than :func:`cheapest_link`, and better under noise."""
    drift = gap.change.cumsum(-1)
    return drift + smooth_phases(gap.value - drift, gap.value_variance.reciprocal(), _STEADINESS / gap.change_variance)


def smooth_phases(turns: Tensor, weight: Tensor, coupling: Tensor) -> Tensor:
    """The phases of the ``z`` that minimises ``Σ weight·|z - exp(2πi·turns)|² + Σ coupling·|z[i] - z[i-1]|²``.

    Cyclic reduction solves it along the last axis. Weights are only ever added, so any range of them is safe.
    """
    angle = turns * TAU
    state = torch.stack([weight, weight * angle.cos(), weight * angle.sin()])
    left = F.pad(coupling[..., 1:], (1, 0))
    right, reach = left.roll(-1, -1), 1
    while reach < turns.shape[-1]:
        total = state[0] + left + right
        from_left, from_right = left / total.roll(reach, -1), right / total.roll(-reach, -1)
        state = torch.addcmul(state, from_left, state.roll(reach, -1)).addcmul(from_right, state.roll(-reach, -1))
        left, right = from_left * left.roll(reach, -1), from_right * right.roll(-reach, -1)
        reach *= 2
    return torch.atan2(state[2], state[1]) / TAU
