"""The three inversions at hop 1. Beside the paper, each takes these steps, and they differ only in the second:

1. ``R_j``, the 2-D DFT of window ``j``'s squared magnitudes (``.lags``). It is ``B·C_j``, where ``B`` is the ambiguity
   function of the signal, and ``C_j`` the conjugate of the window's, its *response* (``.lags``).
2. ``B = Σ_j W_j·R_j``, with the ``weights`` ``W_j`` below.
3. An inverse DFT of ``B`` gives ``x[n+d]·conj(x[n])``, and one column of that the signal (``.readout``).
"""

from typing import Any

from torch import Tensor

from ...core import checks
from ...stft.measurement import STFTMagnitude
from ..inversion import DirectMethod, Problem
from . import division
from .ambiguity_inversion import AmbiguityInversion


class SummedInversion(AmbiguityInversion):
    """Takes magnitudes at hop 1, and returns the waveform by Algorithm 1. It suits fractional Gauss windows.

    It takes ``B = Σ_j R_j / Σ_j C_j`` where ``|Σ_j C_j| > eps``.

    ``R_j`` is the 2-D DFT of the squared magnitudes, and ``C_j`` and ``B`` are the ambiguity functions of window
    ``j`` and of the signal. ``C_j`` is 1 at the origin.

    Args:
        spec: the measurement to invert, at hop 1.
        eps: the threshold. By default it comes from the windows, and a wider band of lags guides the signs under
            noise. A number selects the paper's rule to the letter.
    """

    def weights(self, responses: Tensor) -> Tensor:
        return division.summed_weights(responses, self.eps)


class PartitionedInversion(AmbiguityInversion):
    """Takes magnitudes at hop 1, and returns the waveform by Algorithm 2. It suits Hermite windows.

    It takes ``B = R_j / C_j`` for one window ``j`` at each point.

    By default that is the strongest window. With ``eps`` it is the first with ``|C_j| > eps``, as in the paper: Hermite
    windows are taken by rising degree, and others in their order.

    Args:
        spec: the measurement to invert, at hop 1.
        eps: the threshold, as for ``SummedInversion``.

    Examples:
        >>> spec = STFTMagnitude(HermiteWindows([0, 5, 10, 15, 20], n_fft=64))
        >>> x = torch.linspace(1, 2, 500)
        >>> torch.allclose(PartitionedInversion(spec)(spec(x)).abs(), x, atol=1e-3)
        True
    """

    jumps = True

    def weights(self, responses: Tensor) -> Tensor:
        if self.automatic:
            return division.strongest_weights(responses, self.eps)
        return division.partitioned_weights(responses, self.eps, self.spec.windows.degrees)


class LeastSquaresInversion(AmbiguityInversion):
    """Takes magnitudes at hop 1, and returns the waveform by least squares, which suits noise best.

    In ``B = Σ_j R_j·conj(C_j) / Σ_j |C_j|²`` each window counts as much as it knows.

    Args:
        spec: the measurement to invert, at hop 1.
        eps: the threshold on the root of ``Σ_j |C_j|²``, chosen as for ``SummedInversion``.
        completion_rounds: rounds that fill in what lies below ``eps``, from the signal's rank-one structure.
    """

    always_guided = True
    validators = {"completion_rounds": checks.count}

    def __init__(self, spec: STFTMagnitude, *, eps: float | None = None, completion_rounds: int = 0) -> None:
        self.completion_rounds = completion_rounds
        super().__init__(spec, eps=eps)
        self.pickle_as(spec=spec, eps=eps, completion_rounds=completion_rounds)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "completion_rounds" and hasattr(self, "_lags"):
            self._choose_lags()

    def weights(self, responses: Tensor) -> Tensor:
        rule = division.damped_weights if self.completion_rounds else division.least_squares_weights
        return rule(responses, self.eps)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, completion_rounds={self.completion_rounds}"


class HopOneMethod(DirectMethod):
    """A ``LeastSquaresInversion`` as the method of an ``InverseSTFTMagnitude``."""

    name = "least squares"
    wraps_around = True
    can_be_robust = False

    def __init__(self, inversion: LeastSquaresInversion) -> None:
        self.inversion = inversion

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        return self.inversion.recover(amplitude)
