"""The metrics as training losses."""

from torch import Tensor

from .core import checks
from .core.module import TableModule
from .metrics import magnitude_distance, relative_error, spectral_convergence


class _Loss(TableModule):
    """The base of the losses, which are called as ``loss(estimate, reference)``, in torch's order."""

    validators = {"reduction": checks.choice("mean", "sum", "none")}

    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__()
        self.reduction = reduction

    def _reduce(self, values: Tensor) -> Tensor:
        if self.reduction == "none":
            return values
        return values.mean() if self.reduction == "mean" else values.sum()

    def extra_repr(self) -> str:
        return f"reduction={self.reduction!r}"


class SpectralConvergenceLoss(_Loss):
    """Takes two spectrograms ``(..., freq, frame)``, and returns their spectral convergence.

    Args:
        reduction: ``"mean"`` or ``"sum"`` over the items, or ``"none"``.
    """

    def forward(self, estimate: Tensor, reference: Tensor) -> Tensor:
        return self._reduce(spectral_convergence(reference, estimate))


class MagnitudeDistanceLoss(_Loss):
    """Takes two measurements ``(..., window, freq, frame)``, and returns their relative distance.

    Args:
        reduction: ``"mean"`` or ``"sum"`` over the items, or ``"none"``.
    """

    def forward(self, estimate: Tensor, reference: Tensor) -> Tensor:
        return self._reduce(magnitude_distance(reference, estimate))


class WaveformLoss(_Loss):
    """Takes two waveforms ``(..., time)``, and returns their relative error, whatever the global sign or phase.

    Args:
        reduction: ``"mean"`` or ``"sum"`` over the items, or ``"none"``.
    """

    def forward(self, estimate: Tensor, reference: Tensor) -> Tensor:
        return self._reduce(relative_error(reference, estimate))
