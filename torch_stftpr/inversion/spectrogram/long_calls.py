"""A call of a one-window module or of a chain that is too large to be made at once."""

import math
from collections.abc import Iterable, Iterator
from typing import Protocol

from torch import Tensor

from ... import _checks
from ..._memory import PER_PIECE, in_parts, scaled_to


class Layer(Protocol):
    """What both kinds of module do. Their ``values`` are ``(..., row, frame)``."""

    def at_once(self, values: Tensor, length: int | None, lengths: Tensor | None, start: Tensor | None) -> Tensor: ...

    def invert_blocks(self, blocks: Iterable[Tensor], length: int, start: Tensor | None) -> Iterator[Tensor]: ...

    def frames_for(self, length: int) -> int: ...

    def shortest(self, n_frames: int) -> int: ...


def invert_long(
    layer: Layer, values: Tensor, length: int, lengths: Tensor | None, start: Tensor | None, per_row: int, stereo: bool
) -> Tensor:
    """What ``layer.at_once`` would return, for a checked ``length`` and flat ``lengths``.

    Each item has ``per_row`` coefficients.
    """
    shape = values.shape[:-2]
    channels = _checks.stereo_channels(values, 2) if stereo else 1
    values = values.reshape(math.prod(shape), *values.shape[-2:])
    start = None if start is None else start.reshape(len(values), -1)
    n_frames = values.shape[-1]
    block = max(scaled_to(values, PER_PIECE) * n_frames // (per_row * channels), 1)

    def at_once(rows: slice) -> Tensor:
        own_lengths = None if lengths is None else lengths[rows].view(-1, channels)
        own_start = None if start is None else start[rows].unflatten(0, (-1, channels))
        return layer.at_once(values[rows].unflatten(0, (-1, channels)), length, own_lengths, own_start).flatten(0, 1)

    def in_pieces(rows: slice) -> Iterator[Tensor]:
        end = length if lengths is None else int(lengths[rows].max())
        own = values[rows, :, : layer.frames_for(end)] if lengths is not None else values[rows]
        measured = max(end, layer.shortest(own.shape[-1]))
        blocks = layer.invert_blocks(own.split(block, -1), measured, None if start is None else start[rows])
        position = 0
        for sound in blocks:
            yield sound[:, : end - position]
            position += sound.shape[-1]
            if position >= end:
                return

    return in_parts(values, (len(values), length), channels, per_row, at_once, in_pieces).view(*shape, length)
