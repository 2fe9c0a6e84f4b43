"""Robust refinement: the waveform that makes noisy magnitudes most likely.

Noise is taken to be proportional to each magnitude above some floor. So the misfit is ``Σ r²`` over all windows, with
``r = log(|z|² + floor) - log(amplitude² + floor)``. Quiet coefficients then count as much as loud ones, and DC and
Nyquist pull the phase onto the real axis only as far as they rise above the floor. Conjugate gradients descend it.

What is left of the error is mostly a slow wander of the phase, which hardly changes any magnitude. Plain descent would
never remove it, so ``_preconditioned`` magnifies that part of the gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.numerics import box_sums, squared, unit_gain
from ..core.runtime import recomputed
from ..phase.laplacian import smooth_inverse
from ..stft.measurement import STFTMagnitude
from ..stft.transform import analyse, inverse_dft
from ..stft.windows import PolarizedWindows
from .inversion import Problem
from .refinement import by_parts, refine


class Tuning(NamedTuple):
    """The constants of the descent. ``examples/tuning/robust.py`` finds them again."""

    # The floor is the additive noise, plus shares of three powers. A lower one uses more of the evidence, but makes
    # the descent slower. So the third falls from the first iteration to the last.
    own_floor: float = 0.04  # of window 0 at the same place
    near_floor: float = 0.0017  # of its mean over 5 × 5 coefficients
    first_floor: float = 1e-4  # of its mean over all
    last_floor: float = 1e-8
    # The preconditioner. It corrects a slow drift of phase more in later iterations: at first other errors prevail.
    patch_gain: float = 8.0
    first_wander_gain: float = 0.5
    last_wander_gain: float = 2.0
    first_damping: float = 1e-3
    last_damping: float = 2e-4


# A short descent must stay where each iteration is safe. A long one can afford to use quieter evidence.
LONG = Tuning()
SHORT = Tuning(0.04, 0.005, 0.014, 7e-4, 4.0, 0.3, 1.1, 8.5e-4, 3e-3)
# From this many iterations on it is long. A short one closes with plain ones, since its loud parts have not settled.
# Families other than the polarized one always do: their loud parts settle more slowly.
_SETTLED = 16
# A long descent of fewer iterations than this goes only part of the way from its first constants to its last.
_SHORTEST = 24
# It opens with this many plain iterations, which mend gross errors that the likelihood would stick in. Each takes a
# third of the time, so a short descent has a larger share of them.
_PLAIN_ITERATIONS = 4


class _Search(NamedTuple):
    """The state of the descent between two iterations: signals ``(batch, span)``, and a number per item."""

    signal: Tensor
    direction: Tensor | None = None
    gradient: Tensor | None = None
    slope: Tensor | None = None  # the gradient times its preconditioned self


def _between(first: float, last: float, progress: float) -> float:
    return first ** (1 - progress) * last**progress


def _is_first(spec: STFTMagnitude) -> bool:
    """Whether the preconditioner's window is the first of the family, as it is for the polarized one."""
    return isinstance(spec.windows, PolarizedWindows)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.flatten(1).sum(1, keepdim=True)


def _misfit(floor: Tensor, z: Tensor, power: Tensor, weight: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The pull ``-r·z·stiffness`` on ``z``, and that stiffness: half the derivative of ``r`` by ``z``, over ``z``."""
    stiffness = squared(z).add_(floor).reciprocal_()
    residual = (power + floor).mul_(stiffness).log()
    if weight is not None:
        stiffness = stiffness * weight.sqrt()
        residual = residual * weight.sqrt()
    return z * (stiffness * residual), stiffness


def _curvature(z: Tensor, stiffness: Tensor, change: Tensor) -> Tensor:
    """``Σ (stiffness·Re(conj(z)·change))²`` for each item."""
    rate = torch.add(*(torch.view_as_real(z) * torch.view_as_real(change)).unbind(-1)).mul_(stiffness)
    return rate.square().flatten(1).sum(1, keepdim=True)


def _preconditioned(
    gradient: Tensor, stft: Tensor, local: Tensor, patch: float, mask: Tensor | None, wander: Callable[[Tensor], Tensor]
) -> Tensor:
    """About the inverse curvature times the STFT ``G`` of the gradient, as the sum of three kinds of change to ``X``:

        local·G  +  X·patch·blur(conj(X)·G)  +  i·X·wander(Im(conj(X)·G))

    The first changes each coefficient alone. The second scales and turns patches of them together, which unlike the
    first does not spill from a loud partial into the quiet around it. The third turns all phases smoothly.
    """
    relative = stft.conj() * gradient
    parts = torch.cat([relative.real, relative.imag])  # Real sums are the faster.
    once = box_sums(parts, 9, 3)
    once = once if mask is None else once * mask.repeat(2, 1, 1)
    scaling, turn = box_sums(once, 9, 3).mul_(patch / 27**2).chunk(2)
    return torch.addcmul(gradient * local, stft, torch.complex(scaling, turn + wander(parts.chunk(2)[1])))


class _Likelihood:
    """The misfit of one batch, and an iteration of its descent. The preconditioner works on the STFT for ``window``."""

    def __init__(self, problem: Problem, tuning: Tuning, window: Tensor, power: Tensor, mask: Tensor | None) -> None:
        self.spec = problem.spec
        self.weights = problem.weights
        self.tuning = tuning
        self.window = window
        self.mask = mask
        own = power[:, 0] if _is_first(self.spec) else power.mean(1)
        self.present = torch.ones_like(own[:1]) if mask is None else mask.to(own.dtype).expand_as(own)
        self.floor = tuning.own_floor * own + tuning.near_floor / 25 * box_sums(own, 5, 5) + problem.noise_level
        self.mean = own.sum((1, 2), keepdim=True) / self.present.sum((1, 2), keepdim=True)
        self.neighbours = box_sums(self.present, 3, 5) * self.present * power.shape[1] ** 0.5
        envelope = self.spec.framing.envelope(window.square(), own.shape[1], mask)
        self.scale = envelope.maximum(0.2 * window.square().amax()).reciprocal()
        self.tiny = torch.finfo(own.dtype).eps ** 2

    def _stft(self, signal: Tensor) -> Tensor:
        return analyse(signal, self.window, self.spec.framing, self.spec.onesided)

    def _descent(self, gradient: Tensor, stft: Tensor, stiffness: Tensor, progress: float) -> Tensor:
        """The preconditioned ``gradient``. Alone, a coefficient may move as far as the quiet ones around it allow."""
        tuning = self.tuning
        local = (self.neighbours / (box_sums(stiffness.sqrt() * self.present, 3, 5) + self.tiny)).square()
        gain = _between(tuning.first_wander_gain, tuning.last_wander_gain, progress)
        damping = _between(tuning.first_damping, tuning.last_damping, progress)
        smooth = smooth_inverse(local, self.mask, damping, anchored=False)
        spread = self._stft(gradient * self.scale)
        change = _preconditioned(spread, stft, local, tuning.patch_gain, self.mask, lambda x: smooth(x) * gain)
        frames = inverse_dft(change, len(self.window), self.spec.onesided)
        return self.spec.framing.overlap_add(frames, self.window) * self.scale

    def step(self, progress: float, power: Tensor, *state: Tensor) -> _Search:
        spec = self.spec
        last = _Search(*state)
        parts = list(spec.analyse(last.signal, self.mask))
        share = _between(self.tuning.first_floor, self.tuning.last_floor, progress)
        floor = (self.floor + self.mean * share)[:, None]
        misfits = by_parts(partial(_misfit, floor), parts, power, self.weights)
        pulls, stiffnesses = ([misfit[index] for misfit in misfits] for index in range(2))
        gradient = spec.windows.adjoint(pulls, spec.framing, spec.onesided, self.mask)  # It points downhill.
        stft = parts[0][:, 0] if _is_first(spec) else self._stft(last.signal) * self.present
        first, *others = (row for part in stiffnesses for row in part.unbind(1))
        direction = descent = self._descent(gradient, stft, sum(others, first), progress)
        if last.direction is not None and last.gradient is not None and last.slope is not None:  # Polak-Ribière
            carried = (_dot(gradient - last.gradient, descent) / (last.slope + self.tiny)).relu()
            direction = descent + carried * last.direction
        # Gauss-Newton's length: the least squares of the residuals, linearised along the direction.
        changes = spec.analyse(direction, self.mask)
        curvature = sum([_curvature(*own) for own in zip(parts, stiffnesses, changes, strict=True)])
        n_bins = spec.framing.n_fft / 2 if spec.onesided else spec.framing.n_fft
        length = _dot(gradient, direction) * n_bins / (2 * curvature + self.tiny)
        return _Search(last.signal + length * direction, direction, gradient, _dot(gradient, descent).abs())


def refine_robustly(
    problem: Problem,
    padded: Tensor,
    amplitude: Tensor,
    mask: Tensor | None,
    window: Tensor,
    tuning: Tuning | None = None,
) -> Tensor:
    """The signals ``padded`` ``(batch, span)`` after ``problem.n_iter`` iterations of robust refinement.

    The phase that wanders is that of the STFT for ``window``. By default the number of iterations picks the ``tuning``.
    """
    short = problem.n_iter < _SETTLED
    opening = 3 * problem.n_iter // 8 if short else _PLAIN_ITERATIONS
    closing = min(problem.n_iter // 4, _PLAIN_ITERATIONS) if short or not _is_first(problem.spec) else 0
    count = problem.n_iter - opening - closing
    gain = unit_gain(amplitude)
    power = (amplitude * gain).square()
    likelihood = _Likelihood(problem, tuning or (SHORT if short else LONG), window, power, mask)
    search = _Search(refine(problem, padded, amplitude, mask, opening) * gain[:, 0, 0])
    last = max(count - 1, 1 if short else _SHORTEST)
    for index in range(count):
        search = recomputed(partial(likelihood.step, index / last), power, *search)
    return refine(problem, search.signal / gain[:, 0, 0], amplitude, mask, closing)
