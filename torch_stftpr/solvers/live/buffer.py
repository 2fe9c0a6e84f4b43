"""The step with no look-ahead, behind the interface of a stream's buffer."""

import torch
from torch import Tensor

from ...stft.fading import APPROXIMATE, gain
from ...stft.framing import fit
from ..grid import Grid
from .step import LiveStep, State


class StepBuffer:
    """Holds the state of a ``step``. A frame is final once it is added, and ``commit`` hands out its hop."""

    def __init__(self, step: LiveStep, grid: Grid, like: Tensor, channels: int) -> None:
        self.step = step
        self.grid = grid
        self.channels = channels
        self.given = like[:, :0].clone()  # no frames: it tells a pickle's reader the batch, the rows and the device
        self.past, self.phase, self.tail = step.begin(like)
        self.ready: Tensor | None = None  # the hop that is not committed yet

    def __len__(self) -> int:
        return int(self.ready is not None)

    def stride(self, lookahead: int) -> int:
        return 1

    def add(self, amplitude: Tensor, is_end: bool) -> None:
        self.ready, state = self.step(amplitude[:, 0], State(self.past, self.phase, self.tail), self.channels)
        self.past, self.phase, self.tail = state

    def commit(self, count: int, is_end: bool) -> Tensor:
        """The hop of the frame that was added. At the end, when there is none, the rest of the signal."""
        samples, self.ready = self.ready, None
        return self.ahead(self.tail.shape[-1]) if samples is None else samples

    def ahead(self, length: int) -> Tensor:
        """The next ``length`` samples after the committed ones, as they are if no frame follows."""
        framing = self.grid.framing
        energy = self.grid.table("window", self.tail).square()
        count = -(-framing.n_fft // framing.hop_length)
        partial, whole = (
            framing.envelope(energy, n)[count * framing.hop_length :][: self.tail.shape[-1]] for n in (count, 2 * count)
        )
        scale = whole / (partial + torch.finfo(energy.dtype).eps ** 2)
        return fit(self.tail * scale * gain(partial / energy.amax(), APPROXIMATE), length)
