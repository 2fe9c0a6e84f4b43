"""How far each edge of the polarized family can be trusted, given the noise that the channels themselves reveal."""

import math

import torch
from torch import Tensor

from .._numerics import cast_like
from ..windows.polarized import ANGLE
from .edges import TAU, Edges
from .neighbours import neighbour_products

# Both are shares of the peak power. Nodes far below the second may be mere rounding, which would only distract a fit.
_FLOOR, _ROUNDING = 1e-16, 1e-9


def _additive_level(power: Tensor) -> Tensor:
    """Per item, the power below which noise looks additive rather than multiplicative.

    It is the likeliest of a set of levels, given how far the edges' moduli are from the products of their ends'.
    """
    sample = power.detach()[:, :, ::7]
    first, second = sample[:, 0, :, :-1].flatten(1), sample[:, 0, :, 1:].flatten(1)
    ends = first + second + _FLOOR
    misfit = (neighbour_products(sample)[1][..., :-1].abs().flatten(1) - first.sqrt() * second.sqrt()).square() / ends
    heard = (ends > 2 * _FLOOR)[:, None].to(power.dtype)
    levels = torch.logspace(-9, 0, 19, dtype=power.dtype, device=power.device)
    spread = ends[:, None] + levels[:, None]
    cost = (spread.log() * heard).sum(-1) / heard.sum(-1).clamp_min(1) + (misfit[:, None] / spread * heard).sum(
        -1
    ).log()
    return levels.gather(0, cost.argmin(-1))[:, None, None]


def with_noise_variances(edges: Edges, power: Tensor, turns: Tensor) -> Edges:
    """``edges``, with the variance that each step inherits from its four channels of ``power`` (peak near 1)."""
    level, (own, *mixes) = _additive_level(power), power.unbind(1)

    def variance(step: Tensor, other: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        ends = own + other + _FLOOR
        noise = level / (2 * ends)
        a, b, p, m = (x / ends for x in (own, other, plus, minus))
        u, v = (step * TAU).cos() / (4 * math.sin(ANGLE)), (step * TAU).sin() / (4 * math.cos(ANGLE))
        total = (u + v).square() * p * (p + noise) + (u - v).square() * m * (m + noise)
        total = total + 4 * v * v * (a * a + b * b + noise) + 0.01 * (1 + 2 * noise)
        return (a * b * ends / (ends + _ROUNDING) / total + 1e-16).reciprocal()

    carrier = cast_like(turns[: own.shape[-1]], own)
    return edges._replace(
        time_variance=variance(edges.time - carrier, own.roll(-1, -2), *mixes[:2]),
        freq_variance=variance(edges.freq + 0.5, own.roll(-1, -1), *mixes[2:]),
    )
