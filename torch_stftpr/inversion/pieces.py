"""An inversion of frames that come in blocks, with constant memory: overlapping pieces are inverted, and joined."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..framing import Framing
from ..measurement import STFTMagnitude

# Magnitudes per block: enough to spread the cost of a call, and few enough to leave the memory small.
BLOCK_VALUES = 4_000_000


class Piece(NamedTuple):
    """Consecutive frames, to be inverted as if they were a signal of their own."""

    frames: Tensor  # (channel, ..., frame)
    length: int | None  # the true number of samples from its first frame on, if it is the last piece
    is_whole: bool  # whether it is the only one


# Takes a piece, and what the piece before left for the frames that the two share.
# Returns its signal (channel, time), and anything (channel, frame, ...) to leave for the next.
Invert = Callable[[Piece, Tensor | None], tuple[Tensor, Tensor | None]]


def block_frames(spec: STFTMagnitude, channels: int) -> int:
    """How many frames to work on at once."""
    return max(16, BLOCK_VALUES // (channels * spec.windows.n_windows * spec.n_bins))


def spectrogram_block_frames(n_fft: int, channels: int) -> int:
    """The same for one window, whose inversion needs about four times as much memory per magnitude."""
    return max(16, BLOCK_VALUES // (2 * channels * n_fft))


def margin(framing: Framing) -> int:
    """A cut spoils the frames near it. After this many, that has died away."""
    return 32 * -(-framing.n_fft // framing.hop_length)


def _joined(blocks: list[Tensor]) -> Tensor:
    """With frames as the outer axis in memory, as the inversions want them."""
    return blocks[0] if len(blocks) == 1 else torch.cat([block.mT for block in blocks], -2).mT


def _pieces(blocks: Iterable[Tensor], framing: Framing, length: int) -> Iterator[Piece]:
    """Pieces that overlap by two margins. A periodic signal is never cut, since its two ends belong together."""
    overlap, is_whole = 2 * margin(framing), True
    held: list[Tensor] = []
    for block in blocks:
        is_full = sum(part.shape[-1] for part in held) >= 4 * overlap
        if is_full and block.shape[-1] and framing.pad_mode != "circular":
            frames = _joined(held)
            yield Piece(frames, None, is_whole=False)
            held = [frames[..., -overlap:]]
            length -= (frames.shape[-1] - overlap) * framing.hop_length
            is_whole = False
        held.append(block)
    yield Piece(_joined(held), length, is_whole)


def invert_in_pieces(
    invert: Invert, framing: Framing, blocks: Iterable[Tensor], length: int, *, match_signs: bool = False
) -> Iterator[Tensor]:
    """The ``length`` samples ``(channel, time)`` of ``blocks`` of frames. One block gives just what ``invert`` gives.

    Pieces are cross-faded in the middle of their overlap. With ``match_signs`` each channel is first flipped to fit.
    """
    hop, frames = framing.hop_length, margin(framing)
    # Short, since a longer fade might reach across a silence, after which the signs are unrelated.
    fade = framing.n_fft if hop > 1 else max(framing.n_fft // 8, 2)
    tail = shared = None
    for piece in _pieces(blocks, framing, length):
        signal, left = invert(piece, shared)
        first = 0
        if tail is not None:
            head = signal[:, frames * hop :][:, :fade]
            if match_signs:
                sign = torch.where((head * tail).sum(-1, keepdim=True) < 0, -1, 1)
                head, signal = head * sign, signal * sign
            yield tail.lerp(head, torch.linspace(0, 1, fade, dtype=head.dtype, device=head.device))
            first = frames * hop + fade
        if piece.length is not None:
            yield signal[:, first:]
            return
        seam = (piece.frames.shape[-1] - frames) * hop
        yield signal[:, first:seam]
        tail = signal[:, seam : seam + fade]
        shared = None if left is None else left[:, -2 * frames :]
