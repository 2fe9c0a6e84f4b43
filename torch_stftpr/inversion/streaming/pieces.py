"""Any inversion on a measurement of any length, with constant memory."""

from collections.abc import Iterable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics import modulus, unit
from ...framing import fit
from ...measurement import STFTMagnitude
from ..auto import InverseSTFTMagnitude
from .inversion import StreamingInversion
from .measurement import StreamingSTFTMagnitude

# Magnitudes per block: enough to spread the cost of a call, and few enough to leave the memory small.
_BLOCK_VALUES = 4_000_000


def block_frames(spec: STFTMagnitude, channels: int) -> int:
    """How many frames to work on at once."""
    return max(16, _BLOCK_VALUES // (channels * spec.windows.n_windows * spec.n_bins))


def measure_blocks(spec: STFTMagnitude, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """The frames of a signal that comes in blocks ``(channel, time)``."""
    stream = StreamingSTFTMagnitude(spec)
    yield from map(stream, blocks)
    yield stream.flush()


def invert_blocks(invert: InverseSTFTMagnitude, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    """The ``length`` samples ``(channel, time)`` of a measurement that comes in blocks of frames."""
    streams = invert.solver.streams and not invert.n_iter and not invert.robust
    skip = 0 if streams else invert.spec.framing.left
    for part in _streamed(invert.spec, blocks, length) if streams else _stitched(invert, blocks):
        signal, skip = part[:, skip:][:, :length], max(skip - part.shape[-1], 0)
        length -= signal.shape[-1]
        yield signal
    yield fit(signal[:, :0], length)


def _streamed(spec: STFTMagnitude, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    stream = StreamingInversion(spec)
    yield from map(stream, blocks)
    yield stream.flush(length)


def _stitched(invert: InverseSTFTMagnitude, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """The padded signal, from pieces that are inverted with a margin and then joined with matching signs.

    A cut spoils the frames near it, and the margin is wide enough for that to die away.
    """
    framing = invert.spec.framing
    hop = framing.hop_length
    margin = 32 * -(-framing.n_fft // hop)
    # Short, since a longer fade might reach across a silence, after which the signs are unrelated.
    fade = framing.n_fft if hop > 1 else max(framing.n_fft // 8, 2)
    held: list[Tensor] = []
    tail = None

    def piece(frames: Tensor) -> Tensor:
        # Where a method filters cyclically, silence must keep a cut at one end away from the other end.
        silence = margin if invert.solver.wraps_around else 0
        amplitude = F.pad(modulus(frames.mT, 1 / invert.spec.power), (0, 0, 0, silence))
        signal = invert.recover(amplitude, None)[:, : framing.span(frames.shape[-1])]
        if tail is None:
            return signal
        signal = signal[:, margin * hop :]
        signal = signal * unit((signal[:, :fade] * tail).sum(-1, keepdim=True))
        ramp = torch.linspace(0, 1, fade, dtype=signal.dtype, device=signal.device)
        return torch.cat([torch.lerp(tail, signal[:, :fade], ramp), signal[:, fade:]], -1)

    for block in blocks:
        if sum(part.shape[-1] for part in held) >= 8 * margin:
            frames = torch.cat([part.mT for part in held], -2).mT
            signal, keep = piece(frames), framing.span(margin)
            tail, held = signal[:, -keep:][:, :fade], [frames[..., -2 * margin :]]
            yield signal[:, :-keep]
        held.append(block)
    yield piece(torch.cat([part.mT for part in held], -2).mT)
