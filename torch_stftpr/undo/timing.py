"""Steps that undo a change of the signal's timing."""

from typing import Any

from torch import Tensor

from ..resampling import Resampler
from .chain import SignalStep


class Crop(SignalStep):
    """Drops the samples that a tool put ``before`` the signal and ``after`` it."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.before = before
        self.after = after

    def needs(self, length: Any) -> Any:
        return length + self.before + self.after

    def gives(self, length: int) -> int:
        return max(length - self.before - self.after, 1)

    def forward(self, signal: Tensor) -> Tensor:
        return signal[:, self.before :]

    def extra_repr(self) -> str:
        return f"before={self.before}, after={self.after}"


class Resample(SignalStep):
    """Goes back from the rate ``source`` to the rate ``target``, from which torchaudio's ``Resample`` came."""

    def __init__(self, source: int, target: int) -> None:
        super().__init__()
        self.source = source
        self.target = target
        self.resample = Resampler(source, target)

    def needs(self, length: Any) -> Any:
        return (length * self.source + self.target - 1) // self.target

    def gives(self, length: int) -> int:
        return max(length * self.target // self.source, 1)

    def forward(self, signal: Tensor) -> Tensor:
        return self.resample(signal)

    def __repr__(self) -> str:
        return f"Resample(source={self.source}, target={self.target})"
