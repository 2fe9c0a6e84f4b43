"""Ways to carry the phase between two neighbouring bands from the frames where it is well measured to the others.

``change[i]`` of a ``Gap`` leads into position ``i`` of the last axis here, so that its running sum is the gap up
to a constant. Each ``value`` less that sum measures the constant, with its own error plus those of the changes on the
way. How these measurements are combined depends on the variances alone. So each function takes the variances of many
gaps ``(batch, gap, position)`` at once, and returns one ``Carry`` for each group of ``sizes`` gaps.
"""

from __future__ import annotations  # torch 2.6 cannot compile those of nested functions.

from collections.abc import Callable, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.runtime import is_free
from .blocks import Gap
from .edges import TAU

# From the measurements of the constant, in turns, to its estimate at each position.
Carry = Callable[[Tensor], Tensor]

# Differences along a band are averages over all its bins, so they get four times the weight of single ones across.
_STEADINESS = 4
# Where a traced graph leaves the number of positions free, ``averaging`` takes the rounds that this many need.
_FREE_POSITIONS = 512


def cheapest_sources(variances: Gap) -> Tensor:
    """For each position ``i``, the ``j`` with the least ``value[j] + Σ_{j…i} change``: two running minima."""
    travel = variances.change.detach().cumsum(-1)
    cost = variances.value.detach()
    before, index_before = (cost - travel).cummin(-1)
    after, index_after = (cost + travel).flip(-1).cummin(-1)
    earlier = before.add_(travel, alpha=2) <= after.flip(-1)
    return torch.where(earlier, index_before, cost.shape[-1] - 1 - index_after.flip(-1))


def choosing(variances: Gap, sizes: Sequence[int]) -> list[Carry]:
    """Carry the phase by the one measurement that arrives with the least error."""
    return [partial(torch.gather, dim=-1, index=index) for index in cheapest_sources(variances).split(list(sizes), 1)]


def _beside(x: Tensor, reach: int, value: float = 0) -> tuple[Tensor, Tensor]:
    """What lies ``reach`` positions before and after each one. Nothing couples one to what is beyond an end."""
    if is_free(x.shape[-1]):  # Views of a free size are slow to trace: an export would take a third longer.
        return x.roll(reach, -1), x.roll(-reach, -1)
    padded = F.pad(x, (reach, reach), value=value)
    return padded[..., : -2 * reach], padded[..., 2 * reach :]


def averaging(variances: Gap, sizes: Sequence[int]) -> list[Carry]:
    """Average all measurements, which is slower than ``choosing`` and better under noise.

    It gives the phase of the ``z`` that minimises ``Σ weight·|z - exp(2πi·turns)|² + Σ coupling·|z[i] - z[i-1]|²``.
    Parallel cyclic reduction solves that: each round passes a share of every position's sums on to those ``reach``
    away, and doubles the reach. Weights are only ever added, so any range of them is safe.
    """
    weight = variances.value.reciprocal()
    left = F.pad(_STEADINESS / variances.change[..., 1:], (1, 0))
    held = weight
    factors = [weight]
    reach = 1
    size = _FREE_POSITIONS if is_free(weight.shape[-1]) else weight.shape[-1]
    while reach < size:
        # A position's coupling to the right is that of its neighbour there to the left.
        further_left, right = _beside(left, reach)
        total_before, total_after = _beside(held + left + right, reach, value=1)
        from_left = left / total_before
        from_right = right / total_after
        before, after = _beside(held, reach)
        held = torch.addcmul(held, from_left, before).addcmul(from_right, after)
        left = from_left * further_left
        factors += [from_left, from_right]
        reach *= 2

    quarter = torch.linspace(TAU / 4, 0, 2, dtype=weight.dtype, device=weight.device).view(2, 1, 1, 1)  # cos, then sin

    def carry(factors: Sequence[Tensor], turns: Tensor) -> Tensor:
        sums = torch.add(quarter, turns, alpha=TAU).sin() * factors[0]
        for index, (from_left, from_right) in enumerate(zip(factors[1::2], factors[2::2], strict=True)):
            before, after = _beside(sums, 2**index)
            sums = torch.addcmul(sums, from_left, before).addcmul(from_right, after)
        return torch.atan2(sums[1], sums[0]) / TAU

    return [partial(carry, own) for own in zip(*(x.split(list(sizes), 1) for x in factors), strict=True)]
