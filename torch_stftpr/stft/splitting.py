"""Large calls in bounded memory, and every budget for that.

A large batch is processed in groups of items. A long signal comes in blocks of frames, which are gathered into
overlapping pieces. Those are inverted one by one, and joined.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import checks
from ..core.numerics import joined_frames, no_autocast
from ..core.runtime import is_concrete, needs_gradient
from .framing import Framing, keep_lengths
from .measurement import STFTMagnitude

# The most coefficients in single precision that a call with no gradient works on at once, and about the bytes of each.
AT_ONCE = 2_000_000
BYTES_EACH = 120
# The coefficients in a piece of a signal that has more than AT_ONCE, without its overlap.
PER_PIECE = 1_400_000
# The magnitudes in a block of a file, and in a batch of files: enough to spread the cost of a call.
BLOCK_VALUES = 4_000_000
BATCH_VALUES = 8_000_000


class Piece(NamedTuple):
    """Consecutive frames, to be inverted as if they were a signal of their own."""

    frames: Tensor  # (channel, ..., frame)
    first: int  # the sample of the whole signal at which that signal begins
    length: int | None  # its true number of samples, if it is the last
    known: Tensor | None = None  # what the piece before left for the frames that the two share


# Returns the signal (channel, time) of a piece, and anything (channel, frame, ...) to leave for the next.
Invert = Callable[[Piece], tuple[Tensor, Tensor | None]]


def _scaled_to(like: Tensor, count: int) -> int:
    """As many values in the precision of ``like`` as take the memory of ``count`` in single precision."""
    return count * 4 // max(like.element_size(), 4)


def piece_size(like: Tensor) -> int:
    """The coefficients in a piece of a long signal, at the precision of ``like``."""
    return _scaled_to(like, PER_PIECE)


def is_long(x: Tensor, n_rows: int, per_row: int, bytes_each: int = BYTES_EACH) -> bool:
    """Whether a call on ``x`` is to go ``in_parts``. It works on ``per_row`` coefficients for each of ``n_rows``.

    A call with a gradient cannot, and is refused if it would not fit at ``bytes_each``. A traced call never does.
    """
    if not is_concrete(x) or n_rows * per_row <= _scaled_to(x, AT_ONCE):
        return False
    if needs_gradient(x) and x.is_cpu:
        remedy = "Cut the sound into shorter clips, or call it under torch.no_grad(), where it works in pieces."
        checks.fits_memory("a call with a gradient", per_row * max(bytes_each, 8 * n_rows), remedy)
    return not needs_gradient(x)


def in_parts(
    like: Tensor,
    shape: tuple[int, int],
    channels: int,
    per_row: int,
    at_once: Callable[[slice], Tensor],
    in_pieces: Callable[[slice], Iterable[Tensor]],
) -> Tensor:
    """The signals ``(row, time)`` of that ``shape``, made in bounded memory. Runs of ``channels`` rows stay together.

    As many rows as fit are made ``at_once``. If one run is too much, it is made ``in_pieces``: blocks of samples in
    their order. What those leave out at the end is zero.
    """
    dtype = torch.promote_types(like.dtype, torch.float32)
    if like.is_cpu:
        checks.fits_memory(
            "the result", shape[0] * shape[1] * dtype.itemsize, "Convert fewer or shorter sounds in one call."
        )
    result = like.new_zeros(shape, dtype=dtype)
    together = _scaled_to(like, AT_ONCE) // (per_row * channels) * channels
    for first in range(0, shape[0], together or channels):
        rows = slice(first, first + (together or channels))
        with no_autocast(like):
            if together:
                result[rows] = at_once(rows)
            else:
                _fill(result[rows], in_pieces(rows))
    return result


def _fill(signals: Tensor, blocks: Iterable[Tensor]) -> None:
    """Write ``blocks`` into ``signals``. NaN anywhere in a row spoils all of it, as in a short call."""
    position = 0
    spoiled = signals.new_zeros(())
    for block in blocks:
        block = block[:, : signals.shape[1] - position]
        signals[:, position : position + block.shape[1]] = block
        position += block.shape[1]
        spoiled = spoiled + 0 * block.sum(-1, keepdim=True)
    signals[:, :position] += spoiled


def kept_in_blocks(blocks: Iterable[Tensor], lengths: Tensor | None) -> Iterator[Tensor]:
    """``keep_lengths`` for signals that come in ``blocks``."""
    for block in blocks:
        yield keep_lengths(block, lengths)
        lengths = None if lengths is None else lengths - block.shape[-1]


def block_frames(spec: STFTMagnitude, channels: int) -> int:
    """How many frames of a measurement of several windows make one block."""
    return max(16, BLOCK_VALUES // (channels * spec.windows.n_windows * spec.n_bins))


def spectrogram_block_frames(n_fft: int, channels: int) -> int:
    """How many frames of a spectrogram make one block. Its inversion needs four times the memory per magnitude."""
    return max(16, BLOCK_VALUES // (2 * channels * n_fft))


def margin(framing: Framing) -> int:
    """The number of frames that a cut spoils on each side of it."""
    return 32 * -(-framing.n_fft // framing.hop_length)


def _pieces(blocks: Iterable[Tensor], framing: Framing, length: int) -> Iterator[Piece]:
    """Gather the ``blocks`` of frames into pieces that overlap by two margins.

    A periodic signal is never cut, since its two ends belong together.
    """
    overlap = 2 * margin(framing)
    held: list[Tensor] = []
    first = 0
    for block in blocks:
        if sum(part.shape[-1] for part in held) >= 4 * overlap and block.shape[-1] and framing.pad_mode != "circular":
            frames = joined_frames(held)
            yield Piece(frames, first, None)
            held = [frames[..., -overlap:]]
            first += (frames.shape[-1] - overlap) * framing.hop_length
        held.append(block)
    yield Piece(joined_frames(held), first, length - first)


def invert_in_pieces(
    invert: Invert, framing: Framing, blocks: Iterable[Tensor], length: int, *, match_signs: bool = False
) -> Iterator[Tensor]:
    """The ``length`` samples ``(channel, time)`` of ``blocks`` of frames. One block gives just what ``invert`` gives.

    Pieces are cross-faded in the middle of their overlap. With ``match_signs`` each channel is first flipped to fit.
    """
    hop = framing.hop_length
    spoiled = margin(framing)
    # Short, since a longer fade might reach across a silence, after which the signs are unrelated.
    fade = framing.n_fft if hop > 1 else max(framing.n_fft // 8, 2)
    tail = left = None
    for piece in _pieces(blocks, framing, length):
        signal, left = invert(piece if left is None else piece._replace(known=left[:, -2 * spoiled :]))
        first = 0
        if tail is not None:
            first = spoiled * hop + fade
            head = slice(first - fade, first)
            if match_signs:
                signal = signal * torch.where((signal[:, head] * tail).sum(-1, keepdim=True) < 0, -1, 1)
            yield tail.lerp(signal[:, head], torch.linspace(0, 1, fade, dtype=tail.dtype, device=tail.device))
        seam = (piece.frames.shape[-1] - spoiled) * hop if piece.length is None else piece.length
        yield signal[:, first:seam]
        tail = signal[:, seam : seam + fade]
