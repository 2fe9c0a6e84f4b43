"""Steps that undo a change of the signal's timing."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..framing import fit
from ..resampling import Resampler
from ..signal_steps import SignalStep


class Crop(SignalStep):
    """Drops the samples that a tool put ``before`` the signal and ``after`` it. Below 0, it left that many out."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.before = before
        self.after = after

    def needs(self, length: Any) -> Any:
        return length + self.before + self.after

    def gives(self, length: int) -> int:
        return max(length - self.before - self.after, 1)

    def forward(self, signal: Tensor) -> Tensor:
        return signal[:, self.before :] if self.before >= 0 else F.pad(signal, (-self.before, 0))

    def redo(self, signal: Tensor) -> Tensor:
        return F.pad(signal, (self.before, self.after))

    def advance(self, block: Tensor, state: int | None) -> tuple[Tensor, int]:
        """The ``state`` is the number of samples that are still to be dropped."""
        count = self.before if state is None else state
        if count < 0:
            return F.pad(block, (-count, 0)), 0
        return block[:, count:], max(count - block.shape[-1], 0)

    def extra_repr(self) -> str:
        return f"before={self.before}, after={self.after}"


class Resample(SignalStep):
    """Goes back from the rate ``source`` to the rate ``target``, from which torchaudio's ``Resample`` came."""

    def __init__(self, source: int, target: int) -> None:
        super().__init__()
        self.source = source
        self.target = target
        self.resample = Resampler(source, target)
        self.reverse = Resampler(target, source)

    @property
    def lag(self) -> int:
        return self.resample.lag

    def needs(self, length: Any) -> Any:
        return self.resample.needs(length)

    def gives(self, length: int) -> int:
        return self.resample.gives(length)

    def forward(self, signal: Tensor) -> Tensor:
        return self.resample(signal)

    def redo(self, signal: Tensor) -> Tensor:
        return fit(self.reverse(signal), self.needs(signal.shape[-1]))

    def advance(self, block: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        return self.resample.advance(block, state)

    def __repr__(self) -> str:
        return f"Resample(source={self.source}, target={self.target})"
