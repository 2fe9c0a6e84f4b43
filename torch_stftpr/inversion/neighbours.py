"""The products of neighbouring STFT coefficients, from the five polarized channels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._numerics import cast_like
from .._runtime import CPU_BLOCK, needs_gradient, on_host
from ..windows.polarized import ANGLE
from .edges import TAU, Edges, edges_by_level

# The five amplitudes, each (batch, frame, freq). Taken apart once, they cost the backward pass one copy.
Channels = Sequence[Tensor]

_SLOPE = -math.tan(ANGLE)
PRODUCT_SCALE = 4 * math.sin(ANGLE)
# The gradient of atan2 divides by fourth powers of amplitudes. At this peak none is denormal, even near the floor.
_PEAK = 2.0**20


def scaled_power(amplitude: Tensor, floor: Tensor | None = None) -> Tensor:
    """The multiple of ``amplitude²`` that :func:`scaled_product` takes, plus any ``floor``."""
    return torch.addcmul(amplitude.new_zeros(()) if floor is None else floor, amplitude, amplitude, value=2 * _SLOPE)


def scaled_product(ends: Tensor, plus: Tensor, minus: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary part of ``PRODUCT_SCALE`` times the product along an edge, in few passes over memory.

    ``plus`` and ``minus`` are the edge's two channels. ``ends``, which is overwritten, is the sum of
    :func:`scaled_power` at its two ends.
    """
    minus = minus * minus
    imag = torch.addcmul(minus, plus, plus, value=-1)
    return ends.sub_(minus, alpha=2 * _SLOPE).add_(imag, alpha=_SLOPE), imag


def neighbour_products(power: Tensor) -> tuple[Tensor, Tensor]:
    """``Xt·conj(X)`` and ``Xf·conj(X)`` as ``(..., frame, freq)``, from squared channels ``(..., 5, frame, freq)``.

    ``Xt`` and ``Xf`` are the neighbours of :class:`~torch_stftpr.PolarizedWindows`. As in :class:`Edges`, the last
    frame of the first and the last one-sided bin of the second mean nothing.
    """
    own, *mixes = power.unbind(-3)

    def product(axis: int, plus: Tensor, minus: Tensor) -> Tensor:
        real = (plus + minus - 2 * (own + own.roll(-1, axis))) / (4 * math.cos(ANGLE))
        return torch.complex(real, (minus - plus) / (4 * math.sin(ANGLE)))

    return product(-2, *mixes[:2]), product(-1, *mixes[2:])


def floor_share(dtype: torch.dtype) -> float:
    """The share of the peak power below which nothing is recovered: 180 dB in float32."""
    return torch.finfo(dtype).eps ** 2.6


def frames_per_piece(amplitude: Tensor) -> int:
    """How many frames of ``(batch, 5, frame, freq)`` to take at once: on the CPU, the pairs that fit the cache."""
    if needs_gradient(amplitude) or not on_host(amplitude):  # The gradient of each piece would be as large as all.
        return amplitude.shape[2]
    return 2 * max(1, CPU_BLOCK // (2 * amplitude[:, :, 0].numel()))


def levelled(channels: Channels, gain: Tensor) -> tuple[Channels, Tensor]:
    """``channels`` at a level where their squares and gradients fit the dtype, and a floor for those squares.

    ``gain`` is their ``unit_gain``. Like it, the floor is ``(batch, 1, 1)``, and NaN for an item that is not finite.
    """
    floor = floor_share(gain.dtype)
    # Scaling by a power of two changes no digit of the result, so ordinary levels are spared the pass.
    if not needs_gradient(channels[0]) and on_host(gain) and gain.min() >= 1 / _PEAK and gain.max() <= 2**8:
        return channels, floor / gain.square()
    return [channel * (gain * _PEAK) for channel in channels], floor * _PEAK**2 + gain * 0


def polarized_edges(channels: Channels, floor: Tensor, turns: Tensor) -> Edges:
    """The edges of channel 0, from the result of :func:`levelled` and the bins' ``hop_turns``."""
    return edges_by_level(*polarized_steps(channels, floor, turns))


def polarized_steps(channels: Channels, floor: Tensor, turns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The steps of phase along time and frequency, and a multiple of the power plus ``floor``."""
    own, *mixes = channels
    own = scaled_power(own, floor)

    def angle(axis: int, plus: Tensor, minus: Tensor) -> Tensor:
        real, imag = scaled_product(own.roll(-1, axis).add_(own), plus, minus)
        return torch.atan2(imag, real)

    time = torch.add(cast_like(turns[: own.shape[-1]], own), angle(-2, *mixes[:2]), alpha=1 / TAU)
    return time, torch.add(own.new_full((), -0.5), angle(-1, *mixes[2:]), alpha=1 / TAU), own
