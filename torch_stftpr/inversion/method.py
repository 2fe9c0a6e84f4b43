"""The interface between ``InverseSTFTMagnitude`` and the method that it picks."""

from __future__ import annotations  # torch 2.6 cannot compile those of nested functions.

import math
from functools import partial
from typing import NamedTuple

from torch import Tensor

from .._runtime import in_blocks, recomputed
from ..measurement import STFTMagnitude
from ..transform import analyse
from .fading import ROUGH
from .refinement import refine


class Problem(NamedTuple):
    """What one call asks for, apart from its magnitudes."""

    spec: STFTMagnitude
    n_iter: int
    robust: bool
    weights: Tensor | None  # (1, window, 1, 1), at most 1
    noise_level: Tensor | float = 0.0  # (batch, 1, 1): the power of the additive noise, for a peak near 1


class Method:
    """A direct solution for one kind of measurement, and its refinement. A module mixes it in, and adds ``direct``.

    Amplitudes are ``(batch, window, frame, freq)``, masks ``(batch, frame, 1)``, and signals ``(batch, span)``.
    """

    name: str
    wraps_around = False  # whether the last frames affect the first samples
    safe_tail = math.inf  # see fading.safe_tail. A method that sets it implements synthesis_window

    def prepared(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Problem:
        """``problem`` with whatever both ``direct`` and ``refined`` need to know of these amplitudes."""
        return problem

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """The padded signal, with no iteration."""
        raise NotImplementedError

    def synthesis_window(self, problem: Problem, like: Tensor) -> Tensor:
        """The window of the direct solution's overlap-add."""
        raise NotImplementedError

    def relative_error(self, amplitude: Tensor, mask: Tensor | None) -> Tensor | float:
        """About how wrong the solution's frames are: their squared relative error, for all or as ``(batch, 1)``."""
        return ROUGH

    def refined(self, problem: Problem, padded: Tensor, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """``padded`` after ``problem.n_iter`` steps towards ``amplitude``."""
        return refine(problem.spec, padded, amplitude, problem.n_iter, mask, problem.weights)

    def signal(self, problem: Problem, amplitude: Tensor, mask: Tensor | None, start: Tensor | None = None) -> Tensor:
        """The refinement of ``start``, or else of the direct solution."""

        def solve(amplitude: Tensor, mask: Tensor | None, start: Tensor | None) -> Tensor:
            own = self.prepared(problem, amplitude, mask)
            direct = partial(self.direct, own)
            if start is None:  # The plain solution keeps little for a backward pass. The others would keep much.
                start = (
                    recomputed(direct, amplitude, mask) if problem.n_iter or problem.robust else direct(amplitude, mask)
                )
            return self.refined(own, start, amplitude, mask) if problem.n_iter else start

        return in_blocks(solve, amplitude, mask, start)

    def stft(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """The first window's complex STFT ``(batch, frame, freq)`` of ``signal``."""
        spec = problem.spec
        return analyse(
            self.signal(problem, amplitude, mask), spec.windows.sampled(amplitude)[0], spec.framing, spec.onesided
        )
