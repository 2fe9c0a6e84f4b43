"""Steps such as a filter or a resampling, which work on whole signals and on signals that come in blocks."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor

from ._module import TableModule


class SignalStep(TableModule):
    """A step on signals ``(batch, time)``. Its result may be longer than it should be, and is then cut."""

    after = 0  # the samples at the end that it drops, and that therefore no window need have seen

    @property
    def lag(self) -> int:
        """The samples that ``advance`` must be given beyond those that it answers."""
        return 0

    def needs(self, length: Any) -> Any:
        """The samples that give ``length``: a number, or a tensor of them."""
        return length

    def gives(self, length: int) -> int:
        """The samples that ``length`` give."""
        return length

    def redo(self, signal: Tensor) -> Tensor:
        """What the front end did to a signal, which this step undoes."""
        raise NotImplementedError

    def advance(self, block: Tensor, state: Any) -> tuple[Tensor, Any]:
        """The next samples of the result, and the ``state`` to pass with the next block. The first is None."""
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
