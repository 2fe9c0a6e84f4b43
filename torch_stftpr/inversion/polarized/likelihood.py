"""Robust refinement: the waveform that makes noisy polarized magnitudes most likely.

Noise is taken to be proportional to each magnitude above some floor. So the misfit is ``Σ r²`` over all channels, with
``r = log(|z|² + floor) - log(amplitude² + floor)``. Quiet coefficients then count as much as loud ones, and DC and
Nyquist pull the phase onto the real axis only as far as they rise above the floor. Conjugate gradients descend it.

What is left of the error is mostly a slow wander of the phase, which hardly changes any magnitude. Plain descent would
never remove it, so :func:`_preconditioned` magnifies that part of the gradient.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics import real_dtype, squared, unit_gain
from ..._runtime import recomputed
from ...phase.laplacian import smooth_inverse
from ...transform import analyse, inverse_dft
from ..method import Problem
from ..refinement import by_parts


class Tuning(NamedTuple):
    """The constants of the descent. ``examples/benchmarks/tune_robust.py`` finds them again."""

    # The floor is the additive noise, plus shares of three powers. A lower one uses more of the evidence, but makes
    # the descent slower. So the third falls from the first step to the last.
    own_floor: float = 0.04  # of channel 0 at the same place
    near_floor: float = 0.0017  # of its mean over 5 × 5 coefficients
    first_floor: float = 1e-4  # of its mean over all
    last_floor: float = 1e-8
    # The preconditioner. The wander's gain and reach rise, since at first the gradient is mostly other errors.
    patch_gain: float = 8.0
    first_wander_gain: float = 0.5
    last_wander_gain: float = 2.0
    first_damping: float = 1e-3
    last_damping: float = 2e-4


TUNING = Tuning()
# A descent of fewer steps goes only part of the way from the first constants to the last.
_SHORTEST = 24


class _Search(NamedTuple):
    """What one step hands to the next: signals ``(batch, span)``, and a number per item."""

    signal: Tensor
    direction: Tensor | None = None
    gradient: Tensor | None = None
    slope: Tensor | None = None  # the gradient times its preconditioned self


def _between(first: float, last: float, progress: float) -> float:
    return first ** (1 - progress) * last**progress


def _box(x: Tensor, frames: int, bins: int) -> Tensor:
    """The sums of ``(batch, frame, freq)`` over that many frames and bins around each place."""
    rows = F.pad(x, (bins // 2, bins // 2, frames // 2, frames // 2)).unfold(1, frames, 1).sum(-1)
    first, second, *others = rows.unfold(2, x.shape[2], 1).unbind(2)
    return reduce(Tensor.add_, others, first + second)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.flatten(1).sum(1, keepdim=True)


def _misfit(floor: Tensor, z: Tensor, power: Tensor, weight: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """Half the derivative of ``r`` by ``z``, that times ``r``, and about its square: the stiffness of ``z``."""
    inverse = (squared(z) + floor).reciprocal_()
    residual = ((power + floor) * inverse).log().neg_()
    if weight is not None:
        inverse, residual = inverse * weight.sqrt(), residual * weight.sqrt()
    slope = z * inverse
    return slope, slope * residual, inverse


def _curvature(slope: Tensor, change: Tensor) -> Tensor:
    """``Σ Re(conj(slope)·change)²`` for each item."""
    rate = torch.add(*(torch.view_as_real(slope) * torch.view_as_real(change)).unbind(-1))
    return rate.square().flatten(1).sum(1, keepdim=True)


def _preconditioned(
    gradient: Tensor, stft: Tensor, local: Tensor, mask: Tensor | None, wander: Callable[[Tensor], Tensor]
) -> Tensor:
    """About the inverse curvature times the STFT ``G`` of the gradient, as the sum of three kinds of change to ``X``::

        local·G  +  X·blur(conj(X)·G)  +  i·X·wander(Im(conj(X)·G))

    The first changes each coefficient alone. The second scales and turns patches of them together, which unlike the
    first does not spill from a loud partial into the quiet around it. The third turns all phases smoothly.
    """
    relative = stft.conj() * gradient
    parts = torch.cat([relative.real, relative.imag])  # Real sums are the faster.
    once = _box(parts, 9, 3)
    once = once if mask is None else once * mask.repeat(2, 1, 1)
    scaling, turn = _box(once, 9, 3).mul_(TUNING.patch_gain / 27**2).chunk(2)
    return torch.addcmul(gradient * local, stft, torch.complex(scaling, turn + wander(parts.chunk(2)[1])))


def climb_likelihood(problem: Problem, padded: Tensor, amplitude: Tensor, n_iter: int, mask: Tensor | None) -> Tensor:
    """``padded`` ``(batch, span)`` after ``n_iter`` steps."""
    spec, framing, gain = problem.spec, problem.spec.framing, unit_gain(amplitude)
    power, tiny = (amplitude * gain).square(), torch.finfo(real_dtype(padded)).eps ** 2
    own, window = power[:, 0], spec.windows.table("window", power)
    present = torch.ones_like(own[:1]) if mask is None else mask.to(own.dtype).expand_as(own)
    floor = TUNING.own_floor * own + TUNING.near_floor / 25 * _box(own, 5, 5) + problem.noise_level
    mean, neighbours = (
        own.sum((1, 2), keepdim=True) / present.sum((1, 2), keepdim=True),
        _box(present, 3, 5) * present * 5**0.5,
    )
    envelope = framing.envelope(window.square(), own.shape[1], mask)
    scale = envelope.maximum(0.2 * window.square().amax()).reciprocal()

    def step(progress: float, power: Tensor, floor: Tensor, *state: Tensor) -> _Search:
        last, parts = _Search(*state), list(spec.analyse(state[0], mask))
        floor = (floor + mean * _between(TUNING.first_floor, TUNING.last_floor, progress))[:, None]
        slopes, pulls, stiffness = zip(*by_parts(partial(_misfit, floor), parts, power, problem.weights), strict=True)
        gradient = spec.windows.adjoint(pulls, framing, spec.onesided, mask)

        # A coefficient may move as far as the quiet ones around it allow.
        around = _box(sum(stiffness[1:], stiffness[0])[:, 0].sqrt() * present, 3, 5)
        local = (neighbours / (around + tiny)).square()
        wander_gain = _between(TUNING.first_wander_gain, TUNING.last_wander_gain, progress)
        smooth = smooth_inverse(
            local, mask, _between(TUNING.first_damping, TUNING.last_damping, progress), pinned=False
        )
        spectrum = analyse(gradient * scale, window, framing, spec.onesided)
        change = _preconditioned(spectrum, parts[0][:, 0], local, mask, lambda x: smooth(x) * wander_gain)
        descent = framing.overlap_add(inverse_dft(change, framing.n_fft, spec.onesided), window) * scale

        direction = descent
        if last.direction is not None and last.gradient is not None and last.slope is not None:  # Polak-Ribière
            carried = (_dot(gradient - last.gradient, descent) / (last.slope + tiny)).relu()
            direction = descent + carried * last.direction
        # Gauss-Newton's length: the least squares of the residuals, linearised along the direction.
        curvature = sum(map(_curvature, slopes, spec.analyse(direction, mask)))
        length = (
            _dot(gradient, direction) * (framing.n_fft / 2 if spec.onesided else framing.n_fft) / (2 * curvature + tiny)
        )
        return _Search(last.signal - length * direction, direction, gradient, _dot(gradient, descent).abs())

    search = _Search(padded * gain[:, 0, 0])
    for index in range(n_iter):
        search = recomputed(partial(step, index / max(n_iter - 1, _SHORTEST)), power, floor, *search)
    return search.signal / gain[:, 0, 0]
