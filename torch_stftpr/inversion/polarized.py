"""Phases from the five polarized channels."""

import math

import torch
from torch import Tensor

from .._numerics import cast_like, unit_gain
from ..windows.polarized import ANGLE
from .edges import TAU, Edges, edges_by_level, from_polar
from .least_squares import least_squares_phases
from .pyramid import synchronise
from .real_phase import made_real

# Amplitudes are scaled to this peak, which centres their fourth powers, met in gradients, in the range of float32.
PEAK = 2.0**20
# 180 dB below that peak, nodes stop being told apart by their level.
POWER_FLOOR = 1e-6


def _step(ends: Tensor, plus: Tensor, minus: Tensor) -> tuple[Tensor, Tensor]:
    """The product of two neighbours, times ``-4·cos(ANGLE)``, from the sum of their powers and those of both mixes."""
    real = torch.add(plus, minus).sub_(ends, alpha=2).neg_().add_(1e-15)  # The offset keeps atan2's gradient finite.
    return real, (minus - plus).mul_(-1 / math.tan(ANGLE))


def neighbour_products(power: Tensor) -> tuple[Tensor, Tensor]:
    """``Xt·conj(X)`` and ``Xf·conj(X)`` as ``(..., frame, freq)``, from squared channels ``(..., 5, frame, freq)``.

    ``Xt`` and ``Xf`` are the neighbours of :class:`~torch_stftpr.PolarizedWindows`. As in :class:`Edges`, the last
    frame of the first and the last one-sided bin of the second mean nothing.
    """
    own, *mixes = power.unbind(-3)
    time = torch.complex(*_step(own + own.roll(-1, -2), *mixes[:2]))
    freq = torch.complex(*_step(own + own.roll(-1, -1), *mixes[2:]))
    return time / (-4 * math.cos(ANGLE)), freq / (-4 * math.cos(ANGLE))


def scaled_power(amplitude: Tensor) -> Tensor:
    """Squared amplitudes with each item's peak near ``PEAK²``, and NaN throughout an item that is not finite."""
    return (amplitude * (unit_gain(amplitude) * PEAK)).square()


def polarized_edges(power: Tensor, turns: Tensor) -> Edges:
    """The edges of channel 0, from :func:`scaled_power` and the bins' ``hop_turns``."""
    own, *mixes = power.unbind(1)
    real, imag = _step(own + own.roll(-1, -2), *mixes[:2])
    time = torch.add(cast_like(turns[: own.shape[-1]], own), torch.atan2(imag, real), alpha=1 / TAU)
    real, imag = _step(own + own.roll(-1, -1), *mixes[2:])
    return edges_by_level(time, torch.atan2(imag, real).mul(1 / TAU).sub_(0.5), own, POWER_FLOOR)


def _additive_level(power: Tensor) -> Tensor:
    """Per item, the power below which noise looks additive rather than multiplicative.

    It is the likeliest of a set of levels, given how far the edges' moduli are from the products of their ends'.
    """
    sample = power.detach()[:, :, ::7]
    own = sample[:, 0]
    first, second = own[..., :-1].flatten(1), own[..., 1:].flatten(1)
    ends = first + second + POWER_FLOOR
    misfit = (neighbour_products(sample)[1][..., :-1].abs().flatten(1) - first.sqrt() * second.sqrt()).square() / ends
    heard = (ends > 2 * POWER_FLOOR)[:, None].to(own.dtype)
    count = heard.sum(-1).clamp_min(1)
    levels = torch.logspace(-12, 0, 25, dtype=own.dtype, device=own.device) * PEAK**2
    spread = ends[:, None] + levels[:, None]
    cost = (spread.log() * heard).sum(-1) / count + (misfit[:, None] / spread * heard).sum(-1).log()
    return levels.gather(0, cost.argmin(-1))[:, None, None]


def noise_aware_edges(power: Tensor, turns: Tensor) -> Edges:
    """:func:`polarized_edges`, with the variance that each step inherits from the noise of its four channels."""
    edges, level = polarized_edges(power, turns), _additive_level(power)
    own, *mixes = power.unbind(1)

    def variance(step: Tensor, other: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        ends = own + other + POWER_FLOOR
        noise = level / (2 * ends)
        a, b, p, m = (x / ends for x in (own, other, plus, minus))
        u, v = (step * TAU).cos() / (4 * math.sin(ANGLE)), (step * TAU).sin() / (4 * math.cos(ANGLE))
        total = (u + v).square() * p * (p + noise) + (u - v).square() * m * (m + noise)
        total = total + 4 * v * v * (a * a + b * b + noise) + 0.01 * (1 + 2 * noise)
        return (a * b / total + 1e-16).reciprocal()

    carrier = cast_like(turns[: own.shape[-1]], own)
    return edges._replace(
        time_variance=variance(edges.time - carrier, own.roll(-1, -2), *mixes[:2]),
        freq_variance=variance(edges.freq + 0.5, own.roll(-1, -1), *mixes[2:]),
    )


def polarized_stft(amplitude: Tensor, turns: Tensor, onesided: bool, robust: bool = False) -> Tensor:
    """The complex STFT ``(batch, frame, freq)`` of channel 0, from amplitudes ``(batch, 5, frame, freq)``."""
    power, n_fft = scaled_power(amplitude), len(turns)
    if robust:
        phase = least_squares_phases(noise_aware_edges(power, turns), power[:, 0], n_fft, onesided)
    else:
        phase = synchronise(polarized_edges(power, turns), cyclic=not onesided)
        phase = made_real(phase, power[:, 0], n_fft) if onesided else phase
    return from_polar(amplitude[:, 0].abs(), phase + power[:, 0, :1, :1] * 0)
