"""The three inversions at hop 1, which differ in how they divide."""

from typing import Any

from torch import Tensor

from ... import _checks
from ...measurement import STFTMagnitude
from ..method import Method, Problem
from . import division
from .base import AmbiguityInversion


class SummedInversion(AmbiguityInversion):
    """Algorithm 1: ``B = Σ_j R_j / Σ_j C_j`` where ``|Σ_j C_j| > eps``. Meant for fractional Gauss windows.

    ``R_j`` is the 2-D DFT of the squared magnitudes, and ``C_j`` and ``B`` are the ambiguity functions of window
    ``j`` and of the signal. ``C_j`` is 1 at the origin. By default ``eps`` comes from the windows, and a wider band of
    lags guides the signs under noise. A given ``eps`` selects the paper's rule to the letter.
    """

    def weights(self, responses: Tensor) -> Tensor:
        return division.summed_weights(responses, self.eps)


class PartitionedInversion(AmbiguityInversion):
    """Algorithm 2: ``B = R_j / C_j`` for one window ``j`` at each point. Meant for Hermite windows.

    By default that is the strongest window. With ``eps`` it is the first with ``|C_j| > eps``, as in the paper: Hermite
    windows are taken by rising degree, and others in their order.

    Examples:
        >>> spec = STFTMagnitude(HermiteWindows([0, 5, 10, 15, 20], n_fft=64))
        >>> x = torch.linspace(1, 2, 500)
        >>> torch.allclose(PartitionedInversion(spec)(spec(x)).abs(), x, atol=1e-3)
        True
    """

    segmented = True

    def weights(self, responses: Tensor) -> Tensor:
        if self.automatic:
            return division.strongest_weights(responses, self.eps)
        return division.partitioned_weights(responses, self.eps, self.spec.windows.degrees)


class LeastSquaresInversion(AmbiguityInversion):
    """``B = Σ_j R_j·conj(C_j) / Σ_j |C_j|²``: every window weighted by what it knows, which suits noise best.

    ``eps`` is as for the paper's algorithms. ``completion_rounds`` rounds then fill in what lies below it, from the
    signal's rank-one structure.
    """

    guided = True

    def __init__(self, spec: STFTMagnitude, *, eps: float | None = None, completion_rounds: int = 0) -> None:
        self.completion_rounds = completion_rounds
        super().__init__(spec, eps=eps)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, _checks.integer(name, value, 0) if name == "completion_rounds" else value)
        if name == "completion_rounds" and hasattr(self, "n_lags"):
            self._choose_lags()

    def weights(self, responses: Tensor) -> Tensor:
        rule = division.damped_weights if self.completion_rounds else division.least_squares_weights
        return rule(responses, self.eps)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, completion_rounds={self.completion_rounds}"


class HopOneMethod(LeastSquaresInversion, Method):
    """``LeastSquaresInversion`` as a method of ``InverseSTFTMagnitude``."""

    name, wraps_around = "least squares", True

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        return self.recover(amplitude, mask)
