"""The products of neighbouring STFT coefficients, and so the phase differences, from the five polarized windows."""

import math

import torch
from torch import Tensor

from ...core.numerics import angle, unit_gain
from ...phase.edges import TAU
from ...stft.windows.polarized import ANGLE

PRODUCT_SCALE = -2 * math.cos(ANGLE)
# The gradient of atan2 divides by fourth powers of amplitudes. At this peak none is denormal, even near the floor.
_PEAK = 2.0**20
_PROBED_FRAMES = 8


def apart(amplitude: Tensor) -> tuple[Tensor, Tensor]:
    """Window 0 ``(batch, frame, freq)`` and the four mixes. Taken apart once, they cost a backward pass one copy."""
    own, mixes = amplitude.split([1, 4], 1)
    return own.squeeze(1), mixes


def _polarization(ends: Tensor, minus: Tensor, difference: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary part of ``PRODUCT_SCALE · Y·conj(X)``, by the polarization identity.

    With ``c = exp(i·ANGLE)``, ``plus = |X + c·Y|²``, ``minus = |X + c̄·Y|²`` and ``ends = |X|² + |Y|²``:

        Y·conj(X) = (plus + minus - 2·ends) / (4·cos ANGLE) + i·(minus - plus) / (4·sin ANGLE)

    ``ends`` and the ``difference``, ``minus - plus``, are overwritten. The scale changes no angle, and spares a pass.
    """
    return ends.sub_(minus).add_(difference, alpha=0.5), difference.mul_(-0.5 / math.tan(ANGLE))


def edge_product(ends: Tensor, plus: Tensor, minus: Tensor) -> tuple[Tensor, Tensor]:
    """``_polarization`` of an edge's two mixes before they are squared, which saves a pass and a rounding."""
    minus = minus * minus
    return _polarization(ends, minus, torch.addcmul(minus, plus, plus, value=-1))


def neighbour_products(power: Tensor) -> tuple[Tensor, Tensor]:
    """Returns ``Xt·conj(X)`` and ``Xf·conj(X)`` as ``(..., frame, freq)``, from powers ``(..., 5, frame, freq)``.

    ``Xt`` and ``Xf`` are the neighbours of ``PolarizedWindows``. As in ``Edges``, the last
    frame of the first and the last one-sided bin of the second mean nothing.

    Args:
        power: the squared magnitudes of the five windows.
    """
    own, *mixes = power.unbind(-3)
    edges = zip((-2, -1), mixes[::2], mixes[1::2], strict=True)
    parts = (_polarization(own + own.roll(-1, axis), minus, minus - plus) for axis, plus, minus in edges)
    time, freq = (torch.complex(*part) / PRODUCT_SCALE for part in parts)
    return time, freq


def probed_frames(amplitude: Tensor, mask: Tensor | None, count: int) -> tuple[Tensor, Tensor, Tensor | int]:
    """The indices of each item and of ``count`` frames, from its first to its last; and that of the last."""
    last = amplitude.shape[2] - 1 if mask is None else mask.sum(1) - 1
    items, steps = (torch.arange(size, device=amplitude.device) for size in (amplitude.shape[0], count))
    return items[:, None], steps[None] * last // (count - 1), last


def inconsistency(amplitude: Tensor, mask: Tensor | None, ends: bool = True) -> Tensor:
    """The squared relative misfit ``(batch, 1)`` of ``|Y·conj(X)| = |X|·|Y|``, which exact magnitudes satisfy.

    It is taken on the edges of a few frames of each item ``(5, frame, freq)``, the first and the last among them.
    Unless the signal ``ends`` there, the last frame's neighbour is unknown, so the edges in time are left out.
    """
    items, probes, last = probed_frames(amplitude, mask, _PROBED_FRAMES)
    frames = amplitude[items, :, probes]
    later = amplitude[items, 0, (probes + 1).clamp_max(last)]
    gain = unit_gain(frames)
    frames = frames * gain
    later = later * gain[..., 0] * (probes < last)[..., None]
    own, *mixes = frames[..., :-1].unbind(2)
    edges = [(frames[:, :, 0, 1:], mixes[2:]), (later[..., :-1], mixes[:2])]
    misfit = size = gain.new_zeros(())
    for other, pair in edges if ends else edges[:1]:
        real, imag = edge_product(own.square() + other.square(), *pair)
        miss = (real.square() + imag.square() + 1e-30).sqrt() - PRODUCT_SCALE * (own * other).abs()
        misfit = misfit + miss.square().sum((1, 2))
        size = size + own.square().square().sum((1, 2))
    return (misfit / (size + 1e-10))[:, None]


def floor_share(dtype: torch.dtype) -> float:
    """The share of the peak power below which nothing is recovered: 180 dB in float32."""
    return torch.finfo(dtype).eps ** 2.6


def polarized_differences(
    own: Tensor, mixes: Tensor, gain: Tensor, turns: Tensor, floor: float | None = None
) -> tuple[Tensor, ...]:
    """Window 0's phase differences along time and frequency, and a multiple of its power that is above zero.

    ``own`` and ``mixes`` come from ``apart``, ``gain`` is their ``unit_gain``, and ``turns`` the ``hop_turns``.
    The neighbours are ``Xt = X[t+1]·exp(-2πi·turns)`` and ``Xf = -X[k+1]``, so the differences are their angles plus
    ``turns`` and ½.
    """
    scale = gain * _PEAK
    own = own * scale[:, 0]
    own = torch.addcmul(own.new_full((), (floor or floor_share(own.dtype)) * _PEAK**2), own, own)
    time_plus, time_minus, freq_plus, freq_minus = (mixes * scale).unbind(1)
    time = angle(*edge_product(own.roll(-1, -2).add_(own), time_plus, time_minus))
    freq = angle(*edge_product(own.roll(-1, -1).add_(own), freq_plus, freq_minus))
    time = torch.add(turns[: own.shape[-1]], time, alpha=1 / TAU)
    return time, torch.rsub(freq, -0.5, alpha=-1 / TAU), own
