"""Stages such as a filter or a resampling, which work on whole signals and on signals that come in blocks."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor

from ..core.module import TableModule


class WaveformStage(TableModule):
    """A stage on signals ``(batch, time)``. Its result may be longer than it should be, and is then cut."""

    after = 0  # the samples at the end that it drops, and that therefore no window need have seen

    @property
    def lag(self) -> int:
        """The samples that ``advance`` must be given beyond those that it returns."""
        return 0

    @property
    def streams(self) -> bool:
        """Whether the stage can take the samples of a stream without delaying them."""
        return self.lag == 0

    def needs(self, length: Any) -> Any:
        """The samples of input that give ``length`` samples of output: a number, or a tensor of them."""
        return length

    def gives(self, length: int) -> int:
        """The samples of output that ``length`` samples of input give."""
        return length

    def redo(self, signal: Tensor) -> Tensor:
        """Apply to a ``signal`` what the front end did to it, which this stage undoes."""
        raise NotImplementedError

    def advance(self, block: Tensor, state: Any) -> tuple[Tensor, Any]:
        """The next samples of the result, and the ``state`` to pass with the next block. It begins as None."""
        raise NotImplementedError

    def on_blocks(self, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
        """The first ``length`` samples of the result, for a signal that comes in ``blocks``."""
        state = None
        for block in blocks:
            result, state = self.advance(block, state)
            yield result[:, :length]
            length -= min(result.shape[-1], length)
        if length:
            yield self.advance(block.new_zeros(len(block), self.needs(length) + self.lag), state)[0][:, :length]
