"""The three inversions at hop 1, which differ in how they divide."""

from torch import Tensor

from ... import _checks
from ...measurement import STFTMagnitude
from ..method import Method, Problem
from . import division
from .base import AmbiguityInversion


class SummedInversion(AmbiguityInversion):
    """Algorithm 1: ``B = Σ_j R_j / Σ_j C_j`` where ``|Σ_j C_j| > eps``. Meant for fractional Gauss windows.

    ``R_j`` is the 2-D DFT of the squared magnitudes, and ``C_j`` and ``B`` are the ambiguity functions of window
    ``j`` and of the signal. ``C_j`` is 1 at the origin.
    """

    def weights(self, responses: Tensor) -> Tensor:
        return division.summed_weights(responses, self.eps)


class PartitionedInversion(AmbiguityInversion):
    """Algorithm 2: ``B = R_j / C_j`` for the first window with ``|C_j| > eps``. Meant for Hermite windows.

    Hermite windows are taken by rising degree, and others in their order.

    >>> spec = STFTMagnitude(HermiteWindows([0, 5, 10, 15, 20], n_fft=64))
    >>> x = torch.linspace(1, 2, 500)
    >>> torch.allclose(PartitionedInversion(spec)(spec(x)).abs(), x, atol=1e-3)
    True
    """

    segmented = True

    def weights(self, responses: Tensor) -> Tensor:
        return division.partitioned_weights(responses, self.eps, self.spec.windows.degrees)


class LeastSquaresInversion(AmbiguityInversion):
    """``B = Σ_j R_j·conj(C_j) / Σ_j |C_j|²``: every window weighted by what it knows, which suits noise best.

    ``completion_rounds`` rounds then fill in what lies below ``eps`` from the signal's rank-one structure.
    """

    guided = True

    def __init__(self, spec: STFTMagnitude, *, eps: float = 1e-3, completion_rounds: int = 0) -> None:
        self.completion_rounds = _checks.integer("completion_rounds", completion_rounds, 0)
        super().__init__(spec, eps=eps)

    def weights(self, responses: Tensor) -> Tensor:
        rule = division.damped_weights if self.completion_rounds else division.least_squares_weights
        return rule(responses, self.eps)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, completion_rounds={self.completion_rounds}"


class HopOneMethod(LeastSquaresInversion, Method):
    """:class:`LeastSquaresInversion` as a method of ``InverseSTFTMagnitude``."""

    name, wraps_around = "least squares", True

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        return self.recover(amplitude, mask)
