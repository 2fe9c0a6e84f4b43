"""The method for noisy magnitudes: average over all edges, each trusted as far as its noise allows."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...core.numerics import box_sums, unit_gain
from ...phase.edges import TAU, Edges, edges_by_level, from_polar, within
from ...phase.fit import fit_phases
from ...phase.pyramid import synchronise_smoothly
from ...phase.real_axis import REACH, made_real
from ...stft.windows.polarized import ANGLE
from .neighbours import apart, neighbour_products, polarized_differences, probed_frames

_FLOOR = 1e-16  # the share of the peak power that counts as nothing
_ROUNDING = 1e-14  # the share that rounding leaves in an STFT
# In a first guess a node's weight is its power over this power of its surroundings'. At 1, quiet ones count too much.
_WHITENING = 0.85
# Before a fit, which removes drift, the real bins vote over this many frames. Weak ones would slip a sign in fewer.
_ROBUST_REACH = 32
# The noise is estimated on this many frames.
_SAMPLED_FRAMES = 32
# Refinement cannot make up for a fit that stopped early. A round costs as much as three of its iterations.
_ITERATIONS_PER_ROUND = 8
_MOST_ROUNDS = 4


def additive_level(amplitude: Tensor, mask: Tensor | None) -> Tensor:
    """For each item, the power below which noise looks additive rather than multiplicative, after ``unit_gain``.

    Without noise ``|Y·conj(X)| = |X|·|Y|`` on every edge. The misfit is modelled as Gaussian, with a variance
    proportional to ``ends·(ends + level)`` where ``ends = |X|² + |Y|²``, and the likeliest of 19 levels is returned.
    """
    items, probes, _ = probed_frames(amplitude, mask, _SAMPLED_FRAMES)
    sample = (amplitude.detach()[items, :, probes].transpose(1, 2) * unit_gain(amplitude)).square()
    first = sample[:, 0, :, :-1].flatten(1)
    second = sample[:, 0, :, 1:].flatten(1)
    ends = first + second + _FLOOR
    misfit = (neighbour_products(sample)[1][..., :-1].abs().flatten(1) - first.sqrt() * second.sqrt()).square() / ends
    is_audible = (ends > 2 * _FLOOR)[:, None].to(sample.dtype)
    levels = torch.logspace(-12, 0, 19, dtype=sample.dtype, device=sample.device)
    spread = ends[:, None] + levels[:, None]
    count = is_audible.sum(-1).clamp_min(1)
    variance = (misfit[:, None] / spread * is_audible).sum(-1) / count
    cost = (spread.log() * is_audible).sum(-1) / count + variance.log()
    # The windows share their FFT's rounding, so the misfit does not show it. Yet it is additive noise too.
    cost = cost.masked_fill((variance * levels < _ROUNDING) & (levels < 1), math.inf)
    return levels.gather(0, cost.argmin(-1))[:, None, None]


def _difference_variance(
    angle: Tensor, own: Tensor, other: Tensor, mixes: Sequence[Tensor], level: Tensor | float
) -> Tensor:
    """The variance of an edge's ``angle``, to first order in the noise of its four squared magnitudes.

    A squared magnitude ``p`` has a variance proportional to ``p·(p + level / 2)``. All are taken relative to the sum
    of the two ends, ``own`` and ``other``, which keeps their fourth powers in range.
    """
    share = (own + other).add_(_FLOOR).reciprocal()
    noise = share * (level / 2)
    both = (own * share) * (other * share)
    p, m = (x * share for x in mixes)
    u = angle.cos() / (4 * math.sin(ANGLE))
    v = angle.sin() / (4 * math.cos(ANGLE))
    total = (u + v).square() * p * (p + noise) + (u - v).square() * m * (m + noise)
    total = total + 4 * v * v * (1 - 2 * both + noise) + (0.01 + 0.02 * noise)
    return (both / total).add_(torch.finfo(angle.dtype).eps ** 2.3).reciprocal()


def averaged_stft(
    amplitude: Tensor, mask: Tensor | None, turns: Tensor, onesided: bool, level: Tensor | float | None, n_iter: int
) -> Tensor:
    """The STFT ``(batch, frame, freq)`` of noisy amplitudes.

    Given their ``additive_level``, the phases are then fitted to all edges at once. That fit needs a first guess,
    which joins nodes by single edges and would carry a bad one far. So the guess distrusts every node that is much
    quieter than its neighbours, such as those just before an onset. The longer the ``n_iter`` iterations of refinement
    that follow, the more rounds the fit gets.
    """
    n_fft = len(turns)
    first, others = apart(amplitude)
    gain = unit_gain(amplitude)
    time, freq, power = polarized_differences(first, others, gain, turns)
    trust = power
    if level is not None:
        own = (first * gain[:, 0]).square()
        trust = (own + _FLOOR) * (box_sums(own, 3, 3) / 9 + level).pow(-_WHITENING)
    guess = within(edges_by_level(time, freq, trust), mask)
    phase = synchronise_smoothly(guess, cyclic=not onesided)
    if onesided:
        # A real bin counts as much as its edge in time does. That of an item's last frame leads to its first.
        frames = torch.arange(power.shape[1], device=power.device)[:, None]
        last = power.shape[1] - 1 if mask is None else mask.sum(1, keepdim=True) - 1
        variance = torch.where(frames == last, trust.reciprocal() + trust[:, :1].reciprocal(), guess.time_variance)
        phase = made_real(phase, power, n_fft, variance.reciprocal(), reach=REACH if level is None else _ROBUST_REACH)
    if level is not None:
        mixes = [(mix * gain[:, 0]).square() for mix in others.unbind(1)]
        time_variance = _difference_variance(
            (time - turns[: own.shape[-1]]) * TAU, own, own.roll(-1, -2), mixes[:2], level
        )
        freq_variance = _difference_variance((freq + 0.5) * TAU, own, own.roll(-1, -1), mixes[2:], level)
        edges = within(Edges(time, time_variance, freq, freq_variance), mask)
        rounds = min(max(n_iter // _ITERATIONS_PER_ROUND, 1), _MOST_ROUNDS)
        phase = fit_phases(edges, phase, mask, n_fft if onesided else None, rounds)
    return from_polar(first.abs(), phase)
