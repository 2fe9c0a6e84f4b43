"""How far each edge of the polarized family can be trusted, given the noise that the channels themselves reveal."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._numerics import cast_like
from ..windows.polarized import ANGLE
from .edges import TAU, Edges, edges_by_level
from .neighbours import Channels, neighbour_products

# Both are shares of the peak power: what counts as nothing, and what rounding leaves in an STFT.
_FLOOR, _ROUNDING = 1e-16, 1e-14
# How far a node's surroundings are divided out of its weight in a first guess. All the way, quiet ones count too much.
_WHITENING = 0.85
_SAMPLED_FRAMES = 50


def additive_level(channels: Channels) -> Tensor:
    """Per item, the power below which noise looks additive rather than multiplicative.

    It is the likeliest of a set of levels, given how far the edges' moduli are from the products of their ends'.
    """
    stride = max(3, channels[0].shape[1] // _SAMPLED_FRAMES)
    sample = torch.stack([channel.detach()[:, ::stride] for channel in channels], 1).square()
    first, second = sample[:, 0, :, :-1].flatten(1), sample[:, 0, :, 1:].flatten(1)
    ends = first + second + _FLOOR
    misfit = (neighbour_products(sample)[1][..., :-1].abs().flatten(1) - first.sqrt() * second.sqrt()).square() / ends
    heard = (ends > 2 * _FLOOR)[:, None].to(sample.dtype)
    levels = torch.logspace(-12, 0, 19, dtype=sample.dtype, device=sample.device)
    spread = ends[:, None] + levels[:, None]
    count = heard.sum(-1).clamp_min(1)
    variance = (misfit[:, None] / spread * heard).sum(-1) / count
    cost = (spread.log() * heard).sum(-1) / count + variance.log()
    # The channels share their FFT's rounding, so the misfit does not show it. Yet it is additive noise too.
    cost = cost.masked_fill((variance * levels < _ROUNDING) & (levels < 1), math.inf)
    return levels.gather(0, cost.argmin(-1))[:, None, None]


def with_noise_variances(edges: Edges, channels: Channels, turns: Tensor) -> tuple[Edges, Edges]:
    """``edges`` for a first guess and for the fit, with variances that follow the ``channels`` (peak near 1).

    For the fit, each step inherits its variance from its four channels. A first guess joins nodes by single steps, and
    would carry a bad one far. So it distrusts every step of a node that is much quieter than its neighbours, such as
    those just before an onset.
    """
    level, (own, *mixes) = additive_level(channels), (channel * channel for channel in channels)

    def variance(angle: Tensor, other: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        share = (own + other).add_(_FLOOR).reciprocal()
        noise = share * (level / 2)
        both, p, m = (own * share) * (other * share), plus * share, minus * share
        u, v = angle.cos() / (4 * math.sin(ANGLE)), angle.sin() / (4 * math.cos(ANGLE))
        total = (u + v).square() * p * (p + noise) + (u - v).square() * m * (m + noise)
        total = total + 4 * v * v * (1 - 2 * both + noise) + (0.01 + 0.02 * noise)
        return (both / total).add_(torch.finfo(angle.dtype).eps ** 2.3).reciprocal()

    carrier = cast_like(turns[: own.shape[-1]], own)
    time = variance((edges.time - carrier) * TAU, own.roll(-1, -2), *mixes[:2])
    freq = variance((edges.freq + 0.5) * TAU, own.roll(-1, -1), *mixes[2:])
    around = F.avg_pool2d(F.pad(own, (1, 1, 1, 1)), 3, 1)
    guess = edges_by_level(edges.time, edges.freq, (own + _FLOOR) * (around + level).pow(-_WHITENING))
    return guess, Edges(edges.time, time, edges.freq, freq)
