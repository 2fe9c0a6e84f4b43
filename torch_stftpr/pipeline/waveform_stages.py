"""The stages that undo what a front end did to the waveform before its STFT."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..stft.framing import fit
from ..stft.resampling import Resampler
from ..stft.waveform_stage import WaveformStage


class Crop(WaveformStage):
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
        """Crop the next block. The ``state`` is the number of samples that are still to be dropped."""
        count = self.before if state is None else state
        if count < 0:
            return F.pad(block, (-count, 0)), 0
        return block[:, count:], max(count - block.shape[-1], 0)

    def extra_repr(self) -> str:
        return f"before={self.before}, after={self.after}"


class Resample(Resampler):
    """Goes back from the rate ``source`` to the rate ``target``, from which torchaudio's ``Resample`` came."""

    def __init__(self, source: int, target: int) -> None:
        super().__init__(source, target)
        self.reverse = Resampler(target, source)
        self.pickle_as(source=source, target=target)

    def redo(self, signal: Tensor) -> Tensor:
        return fit(self.reverse(signal), self.needs(signal.shape[-1]))

    def __repr__(self) -> str:
        return "Resample(source={source}, target={target})".format(**self._arguments)


class Deemphasis(WaveformStage):
    """``y[n] = x[n] + coeff·y[n-1]``, which undoes ``x[n] = y[n] - coeff·y[n-1]``. It never clamps."""

    def __init__(self, coeff: float) -> None:
        super().__init__()
        if not abs(coeff) < 1:
            raise ValueError(
                f"pre-emphasis can be undone only if its coefficient lies between -1 and 1, but it is {coeff}. Use a "
                "usual one, such as 0.97."
            )
        self.coeff = coeff

    def forward(self, signal: Tensor) -> Tensor:
        # Each pass doubles the number of terms of Σ coeff^k·x[n-k], until the rest is below the rounding.
        reach = 1
        factor = self.coeff
        while abs(factor) > torch.finfo(signal.dtype).eps:
            signal = torch.add(signal, F.pad(signal, (reach, 0))[:, :-reach], alpha=factor)
            reach *= 2
            factor *= factor
        return signal

    def redo(self, signal: Tensor) -> Tensor:
        return torch.sub(signal, F.pad(signal, (1, -1)), alpha=self.coeff)

    def advance(self, block: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """Filter the next block. The ``state`` is the last sample of the result."""
        extended = self(F.pad(block, (1, 0)) if state is None else torch.cat([state, block], -1))
        return extended[:, 1:], extended[:, -1:].clone()

    def extra_repr(self) -> str:
        return f"coeff={self.coeff:g}"
