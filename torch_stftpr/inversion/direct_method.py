"""The interface between ``InverseSTFTMagnitude`` and the method that it picks."""

import math
from typing import NamedTuple

from torch import Tensor

from ..measurement import STFTMagnitude
from ..transform import analyse
from .fading import ROUGH

# Windows that do not reveal their additive noise are taken to have this share of the peak power.
_NOISE_LEVEL = 1e-8


class Problem(NamedTuple):
    """What one call asks for, apart from its magnitudes."""

    spec: STFTMagnitude
    n_iter: int
    robust: bool
    weights: Tensor | None  # (1, window, 1, 1), at most 1
    noise_level: Tensor | float  # the method's, if the call is robust


class DirectMethod:
    """A direct solution for one kind of measurement, and what its refinement needs to know.

    Amplitudes are ``(batch, window, frame, freq)``, masks ``(batch, frame, 1)``, and signals ``(batch, span)``.
    """

    name: str
    wraps_around = False  # whether the last frames affect the first samples
    can_be_robust = True  # whether ``robust`` changes it. It then implements synthesis_window
    safe_tail = math.inf  # see fading.safe_tail. A method that sets it implements synthesis_window too

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """The padded signal, with no iteration."""
        raise NotImplementedError

    def synthesis_window(self, problem: Problem, like: Tensor) -> Tensor:
        """The window of the direct solution's overlap-add."""
        raise NotImplementedError

    def relative_error(self, amplitude: Tensor, mask: Tensor | None) -> Tensor | float:
        """About how wrong the solution's frames are: their squared relative error, for all or as ``(batch, 1)``."""
        return ROUGH

    def noise_level(self, amplitude: Tensor, mask: Tensor | None) -> Tensor | float:
        """The power of the additive noise, for a peak near 1: for all, or as ``(batch, 1, 1)``."""
        return _NOISE_LEVEL

    def stft(self, problem: Problem, padded: Tensor, amplitude: Tensor) -> Tensor:
        """The first window's complex STFT ``(batch, frame, freq)`` of the solution ``padded``."""
        spec = problem.spec
        return analyse(padded, spec.windows.sampled(amplitude)[0], spec.framing, spec.onesided)
