"""Steps that undo a change of the features' level or scale."""

import math

import torch
from torch import Tensor

from .._module import TableModule
from .._numerics import modulus
from .._runtime import on_host
from ..inversion.spectrogram.scales import warn_of_wrong_scale

# Fewer frames of decibels, as in a chunk of a stream, may well span little.
_TELLING_FRAMES = 16


class Affine(TableModule):
    """``factor · x + offset``."""

    def __init__(self, factor: float, offset: float) -> None:
        super().__init__()
        self.factor = factor
        self.offset = offset

    def forward(self, values: Tensor) -> Tensor:
        return values * self.factor + self.offset

    def extra_repr(self) -> str:
        return f"factor={self.factor:g}, offset={self.offset:g}"


class FromDecibels(TableModule):
    """Undoes ``multiplier · log10(x)``."""

    def __init__(self, multiplier: float) -> None:
        super().__init__()
        self.multiplier = multiplier

    def forward(self, values: Tensor) -> Tensor:
        if on_host(values) and values.shape[-1] >= _TELLING_FRAMES:
            warn_of_wrong_scale(values, "db")
        return (values * (math.log(10) / self.multiplier)).exp()

    def extra_repr(self) -> str:
        return f"multiplier={self.multiplier:g}"


class FromLog(TableModule):
    """Undoes ``log(x + offset)``."""

    def __init__(self, offset: float) -> None:
        super().__init__()
        self.offset = offset

    def forward(self, values: Tensor) -> Tensor:
        return (values.exp() - self.offset).clamp_min(0)

    def extra_repr(self) -> str:
        return f"offset={self.offset:g}"


class BelowFloor(TableModule):
    """Lowers values that were clipped at ``floor`` by ``drop``, since the true ones lay somewhere below it."""

    def __init__(self, floor: float, drop: float) -> None:
        super().__init__()
        self.floor = floor
        self.drop = drop

    def forward(self, values: Tensor) -> Tensor:
        return torch.where(values <= self.floor + 1e-3, values - self.drop, values)

    def extra_repr(self) -> str:
        return f"floor={self.floor:g}, drop={self.drop:g}"


class PaddingAsSilence(TableModule):
    """Silences the frames of logarithms that are all zero. They are padding, and would be loud noise."""

    def forward(self, values: Tensor) -> Tensor:
        return torch.where((values.abs() < 0.01).all(-2, keepdim=True), -torch.inf, values)


class MasksAsSilence(TableModule):
    """Silences the logarithms that are exactly zero. They were masked, and would be loud noise."""

    def forward(self, values: Tensor) -> Tensor:
        return torch.where(values == 0, -torch.inf, values)


class FrameAsSilence(TableModule):
    """Silences the frames that equal the one that a tool pads with."""

    def __init__(self, frame: Tensor) -> None:
        super().__init__()
        self.register_table("frame", frame.double()[:, None])

    def forward(self, values: Tensor) -> Tensor:
        frame = self.table("frame", values)
        is_padding = ((values - frame).abs() <= 1e-3 * frame.abs()).all(-2, keepdim=True)
        return torch.where(is_padding, -torch.inf, values)


class Power(TableModule):
    """``x ** exponent``. Values below zero, which only an error gives, are silent."""

    def __init__(self, exponent: float) -> None:
        super().__init__()
        self.exponent = exponent

    def forward(self, values: Tensor) -> Tensor:
        return modulus(values.clamp_min(0), self.exponent)

    def extra_repr(self) -> str:
        return f"exponent={self.exponent:g}"
