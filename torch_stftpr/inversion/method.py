"""The interface between ``InverseSTFTMagnitude`` and the method that it picks."""

import math
from typing import NamedTuple

from torch import Tensor

from .._module import TableModule
from .._runtime import in_blocks
from ..measurement import STFTMagnitude
from ..transform import analyse
from .fading import ROUGH
from .refinement import refine


class Problem(NamedTuple):
    """What one call asks for, apart from its data."""

    spec: STFTMagnitude
    n_iter: int
    robust: bool


class Method(TableModule):
    """A direct solution for one kind of measurement, and its refinement. Subclasses implement :meth:`direct`.

    Amplitudes are ``(batch, window, frame, freq)``, masks ``(batch, frame, 1)``, and signals ``(batch, span)``.
    """

    name: str
    streams = False  # whether StreamingInversion gives the direct solution
    wraps_around = False  # whether the last frames affect the first samples
    safe_tail = math.inf  # see fading.safe_tail. A method that sets it implements synthesis_window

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
        return refine(problem.spec, padded, amplitude, problem.n_iter, mask)

    def signal(self, problem: Problem, amplitude: Tensor, mask: Tensor | None, start: Tensor | None = None) -> Tensor:
        """The refinement of ``start``, or else of the direct solution."""

        def solve(amplitude: Tensor, mask: Tensor | None, start: Tensor | None) -> Tensor:
            padded = self.direct(problem, amplitude, mask) if start is None else start
            return self.refined(problem, padded, amplitude, mask) if problem.n_iter else padded

        return in_blocks(solve, amplitude, mask, start)

    def stft(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """The first window's complex STFT ``(batch, frame, freq)`` of :meth:`signal`."""
        spec = problem.spec
        return analyse(self.signal(problem, amplitude, mask), spec.windows()[0], spec.framing, spec.onesided)
