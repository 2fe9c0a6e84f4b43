"""The products of neighbouring STFT coefficients, and so the steps of phase, from the five polarized channels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._numerics import angle, cast_like, unit_gain
from ...phase.edges import TAU
from ...windows.polarized import ANGLE

# The five amplitudes, each (batch, frame, freq). Taken apart once, they cost the backward pass one copy.
Channels = Sequence[Tensor]

PRODUCT_SCALE = -2 * math.cos(ANGLE)
# The gradient of atan2 divides by fourth powers of amplitudes. At this peak none is denormal, even near the floor.
_PEAK = 2.0**20
_PROBED_FRAMES = 8


def edge_product(ends: Tensor, plus: Tensor, minus: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary part of ``PRODUCT_SCALE · Y·conj(X)``, by the polarization identity.

    With ``c = exp(i·ANGLE)``, ``plus = |X + c·Y|²``, ``minus = |X + c̄·Y|²`` and ``ends = |X|² + |Y|²``::

        Y·conj(X) = (plus + minus - 2·ends) / (4·cos ANGLE) + i·(minus - plus) / (4·sin ANGLE)

    ``ends`` is overwritten. The scale, which changes no angle, spares a pass over memory.
    """
    return ends.sub_(plus, alpha=0.5).sub_(minus, alpha=0.5), (minus - plus).mul_(-0.5 / math.tan(ANGLE))


def _both_products(own: Tensor, mixes: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    return [edge_product(own.roll(-1, axis).add_(own), *pair) for axis, pair in ((-2, mixes[:2]), (-1, mixes[2:]))]


def neighbour_products(power: Tensor) -> tuple[Tensor, Tensor]:
    """``Xt·conj(X)`` and ``Xf·conj(X)`` as ``(..., frame, freq)``, from squared channels ``(..., 5, frame, freq)``.

    ``Xt`` and ``Xf`` are the neighbours of :class:`~torch_stftpr.PolarizedWindows`. As in :class:`Edges`, the last
    frame of the first and the last one-sided bin of the second mean nothing.
    """
    own, *mixes = power.unbind(-3)
    time, freq = (torch.complex(*parts) / PRODUCT_SCALE for parts in _both_products(own, mixes))
    return time, freq


def inconsistency(amplitude: Tensor, mask: Tensor | None, ends: bool = True) -> Tensor:
    """The squared relative misfit ``(batch, 1)`` of ``|Y·conj(X)| = |X|·|Y|``, which exact magnitudes satisfy.

    It is taken on the edges of a few frames of each item ``(5, frame, freq)``, the first and the last among them.
    Unless the signal ``ends`` there, the last frame's neighbour is unknown, so the edges in time are left out.
    """
    last = amplitude.shape[2] - 1 if mask is None else mask.sum(1) - 1
    probes = torch.arange(_PROBED_FRAMES, device=amplitude.device)[None] * last // (_PROBED_FRAMES - 1)
    items = torch.arange(amplitude.shape[0], device=amplitude.device)[:, None]
    frames, later = amplitude[items, :, probes], amplitude[items, 0, (probes + 1).clamp_max(last)]
    gain = unit_gain(frames)
    frames, later = frames * gain, later * gain[..., 0] * (probes < last)[..., None]
    own, *mixes = frames[..., :-1].unbind(2)
    edges = [(frames[:, :, 0, 1:], mixes[2:]), (later[..., :-1], mixes[:2])]
    misfit = size = gain.new_zeros(())
    for other, pair in edges if ends else edges[:1]:
        real, imag = edge_product(own.square() + other.square(), *(x.square() for x in pair))
        miss = (real.square() + imag.square() + 1e-30).sqrt() - PRODUCT_SCALE * (own * other).abs()
        misfit, size = misfit + miss.square().sum((1, 2)), size + own.square().square().sum((1, 2))
    return (misfit / (size + 1e-10))[:, None]


def floor_share(dtype: torch.dtype) -> float:
    """The share of the peak power below which nothing is recovered: 180 dB in float32."""
    return torch.finfo(dtype).eps ** 2.6


def polarized_steps(channels: Channels, gain: Tensor, turns: Tensor, floor: float | None = None) -> tuple[Tensor, ...]:
    """Channel 0's steps of phase along time and frequency, and a multiple of its power that is above zero.

    ``gain`` ``(batch, 1, 1)`` is the channels' ``unit_gain``, and ``turns`` the bins' ``hop_turns``. The neighbours
    are ``Xt = X[t+1]·exp(-2πi·turns)`` and ``Xf = -X[k+1]``, so the steps are their angles plus ``turns`` and ½.
    """
    scale = gain * _PEAK
    own, mixes = channels[0] * scale, [(channel * scale).square() for channel in channels[1:]]
    own = torch.addcmul(own.new_full((), (floor or floor_share(own.dtype)) * _PEAK**2), own, own)
    time, freq = (angle(*product) for product in _both_products(own, mixes))
    time = torch.add(cast_like(turns[: own.shape[-1]], own), time, alpha=1 / TAU)
    return time, torch.add(own.new_full((), -0.5), freq, alpha=1 / TAU), own
