"""The step that undoes pre-emphasis."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..signal_steps import SignalStep


class Deemphasis(SignalStep):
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
        """The ``state`` is the last sample of the result."""
        extended = self(F.pad(block, (1, 0)) if state is None else torch.cat([state, block], -1))
        return extended[:, 1:], extended[:, -1:].clone()

    def extra_repr(self) -> str:
        return f"coeff={self.coeff:g}"
