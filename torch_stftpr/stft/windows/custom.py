"""Windows that the user supplies, fixed or learnable."""

from typing import Any

import torch
from torch import Tensor, nn

from ...core import checks
from ...core.runtime import double_device, is_concrete
from .family import Windows, unit_energy


def checked_windows(windows: Tensor) -> Tensor:
    """Any ``(window, n_fft)`` tensor in double precision, with rows of unit energy."""
    checks.floating("windows", windows, "(window, n_fft)", 2)
    if windows.ndim != 2:
        raise ValueError(f"windows must be (window, n_fft), but has shape {tuple(windows.shape)}. Flatten the rest.")
    values = unit_energy(
        windows.to(double_device(windows.device)).to(torch.promote_types(windows.dtype, torch.float64))
    )
    if is_concrete(values) and not values.isfinite().all():
        rows = (~values.isfinite().all(-1)).nonzero().flatten().tolist()
        raise ValueError(f"each window must be finite and not all zero, but rows {rows} are not. Remove them.")
    return values


class CustomWindows(Windows):
    """Any real or complex ``(window, n_fft)`` tensor, each row scaled to unit energy.

    With ``learnable=True`` the windows are the parameter ``weight``. Complex ones are stored as pairs of real
    numbers ``(window, n_fft, 2)``, which casts, optimisers and safetensors all handle.

    Args:
        windows: the samples of each window.
        hop_length: the samples between frames.
        learnable: whether the windows are a parameter.

    Examples:
        >>> CustomWindows(torch.hann_window(64)[None], hop_length=16)().norm().round().item()
        1.0
    """

    def __init__(self, windows: Tensor, hop_length: int = 1, *, learnable: bool = False) -> None:
        values = checked_windows(windows).detach()
        super().__init__(len(values), values.shape[1], hop_length)
        self.learnable = checks.switch("learnable", learnable)
        self.register_table("values", values, windows.device)
        if learnable:
            weight = values.to(windows.dtype).to(windows.device)
            self.weight = nn.Parameter(torch.view_as_real(weight).clone() if weight.is_complex() else weight)

    def forward(self) -> Tensor:
        if not self.learnable:
            return self.values
        weight = self.weight.to(double_device(self.weight.device)).double()
        return unit_energy(torch.complex(*weight.unbind(-1)) if weight.ndim == 3 else weight)

    def snapshot(self) -> Tensor:
        return self.forward().detach().cpu() if self.learnable and is_concrete(self.weight) else super().snapshot()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # A measurement and its inversion hold the same windows, and safetensors refuses entries that share memory.
        shared = self.learnable and any(
            isinstance(entry, Tensor) and is_concrete(entry) and entry.data_ptr() == self.weight.data_ptr()
            for entry in destination.values()
        )
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if shared and not keep_vars:
            destination[prefix + "weight"] = destination[prefix + "weight"].clone()

    def extra_repr(self) -> str:
        return f"n_windows={self.n_windows}, {super().extra_repr()}, learnable={self.learnable}"


class TensorWindows(Windows):
    """Windows that stay in the graph of the tensor they came from, for the functional interface."""

    def __init__(self, windows: Tensor, hop_length: int) -> None:
        values = checked_windows(windows)
        super().__init__(len(values), values.shape[1], hop_length)
        self.learnable = values.requires_grad
        self.values = values

    def snapshot(self) -> Tensor:
        return self.values.detach().cpu()
