"""An inversion of frames that come in blocks, with constant memory: overlapping pieces are inverted, and joined."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._numerics import joined_frames
from ..framing import Framing
from ..measurement import STFTMagnitude

# Magnitudes per block: enough to spread the cost of a call, and few enough to leave the memory small.
BLOCK_VALUES = 4_000_000


class Piece(NamedTuple):
    """Consecutive frames, to be inverted as if they were a signal of their own."""

    frames: Tensor  # (channel, ..., frame)
    first: int  # the sample of the whole signal at which that signal begins
    length: int | None  # its true number of samples, if it is the last
    known: Tensor | None = None  # what the piece before left for the frames that the two share


# Returns the signal (channel, time) of a piece, and anything (channel, frame, ...) to leave for the next.
Invert = Callable[[Piece], tuple[Tensor, Tensor | None]]


def block_frames(spec: STFTMagnitude, channels: int) -> int:
    """How many frames to work on at once."""
    return max(16, BLOCK_VALUES // (channels * spec.windows.n_windows * spec.n_bins))


def spectrogram_block_frames(n_fft: int, channels: int) -> int:
    """The same for one window, whose inversion needs about four times as much memory per magnitude."""
    return max(16, BLOCK_VALUES // (2 * channels * n_fft))


def margin(framing: Framing) -> int:
    """A cut spoils the frames near it. After this many, that has died away."""
    return 32 * -(-framing.n_fft // framing.hop_length)


def _pieces(blocks: Iterable[Tensor], framing: Framing, length: int) -> Iterator[Piece]:
    """Pieces that overlap by two margins.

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
