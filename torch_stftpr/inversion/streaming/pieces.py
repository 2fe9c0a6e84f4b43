"""Any inversion on a measurement of any length, with constant memory."""

from collections.abc import Callable, Iterable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics import modulus, unit
from ...framing import Framing, fit
from ...measurement import STFTMagnitude
from ...phase.edges import TAU, Edges, wrap
from ..auto import InverseSTFTMagnitude
from ..spectrogram.base import OneWindowInversion, Synchroniser
from .inversion import StreamingInversion
from .measurement import StreamingSTFTMagnitude

# Magnitudes per block: enough to spread the cost of a call, and few enough to leave the memory small.
_BLOCK_VALUES = 4_000_000
# A variance far below that of any estimated edge.
_CERTAIN = 1e-6


def block_frames(spec: STFTMagnitude, channels: int) -> int:
    """How many frames to work on at once."""
    return max(16, _BLOCK_VALUES // (channels * spec.windows.n_windows * spec.n_bins))


def spectrogram_block_frames(invert: OneWindowInversion, channels: int) -> int:
    """The same for one window, whose inversion needs about four times as much memory per magnitude."""
    return max(16, _BLOCK_VALUES // (2 * channels * invert.n_fft))


def measure_blocks(spec: STFTMagnitude, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """The frames of a signal that comes in blocks ``(channel, time)``."""
    stream = StreamingSTFTMagnitude(spec)
    yield from map(stream, blocks)
    yield stream.flush()


def invert_blocks(invert: InverseSTFTMagnitude, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    """The ``length`` samples ``(channel, time)`` of a measurement that comes in blocks of frames."""
    spec, framing = invert.spec, invert.spec.framing
    if invert.solver.streams and not invert.n_iter and not invert.robust:
        return _cropped(_streamed(spec, blocks, length), 0, length)
    # Where a method filters cyclically, silence must keep a cut at one end away from the other end.
    silence = _margin(framing) if invert.solver.wraps_around else 0

    def recover(frames: Tensor) -> Tensor:
        amplitude = F.pad(modulus(frames.mT, 1 / spec.power), (0, 0, 0, silence))
        return invert.recover(amplitude, None)[:, : framing.span(frames.shape[-1])]

    return _cropped(_stitched(recover, framing, blocks), framing.left, length)


def invert_spectrogram_blocks(invert: OneWindowInversion, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    """``invert_blocks`` for blocks ``(channel, freq or mel, frame)`` of one window.

    The phases of pieces inverted apart would be unrelated. So each piece starts from the same phases as the one
    before where they overlap. The iteration is local, and thus takes both to the same sound there.
    """
    framing, known = invert.framing, None

    def synchronise(edges: Edges) -> Tensor:
        nonlocal known
        if known is None:
            phase = wrap(invert.synchronise(edges, framing.output_length(edges.time.shape[1], None)))
        else:
            phase = _continued(invert.synchronise, edges, known)
        known = phase[:, -2 * _margin(framing) :]
        return phase

    def recover(frames: Tensor) -> Tensor:
        shortest = framing.output_length(frames.shape[-1], None)
        return invert.recover(frames.mT[:, None], length=shortest, fades=True, synchronise=synchronise)

    return _cropped(_stitched(recover, framing, blocks), framing.left, length)


def _continued(synchronise: Synchroniser, edges: Edges, known: Tensor) -> Tensor:
    """The phases of a grid whose first frames have the ``known`` ones: their steps replace the estimated steps."""
    certain = torch.full_like(known, _CERTAIN)
    first = Edges(known.diff(dim=1), certain[:, 1:], known.roll(-1, 2) - known, certain)
    phase = synchronise(Edges(*(torch.cat([a, b[:, a.shape[1] :]], 1) for a, b in zip(first, edges, strict=True))))
    # The known ones are kept to the last digit, since the iteration amplifies any difference.
    count = known.shape[1]
    turn = torch.exp(1j * TAU * (known - phase[:, :count])).sum((1, 2), keepdim=True).angle() / TAU
    return torch.cat([known, wrap(phase[:, count:] + turn)], 1)


def _cropped(parts: Iterable[Tensor], skip: int, length: int) -> Iterator[Tensor]:
    for part in parts:
        signal, skip = part[:, skip:][:, :length], max(skip - part.shape[-1], 0)
        length -= signal.shape[-1]
        yield signal
    yield fit(signal[:, :0], length)


def _streamed(spec: STFTMagnitude, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    stream = StreamingInversion(spec)
    yield from map(stream, blocks)
    yield stream.flush(length)


def _margin(framing: Framing) -> int:
    """A cut spoils the frames near it. After this many, that has died away."""
    return 32 * -(-framing.n_fft // framing.hop_length)


def _stitched(recover: Callable[[Tensor], Tensor], framing: Framing, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """The padded signal, from pieces that overlap by two margins, and are joined in between with matching signs."""
    hop, margin = framing.hop_length, _margin(framing)
    # Short, since a longer fade might reach across a silence, after which the signs are unrelated.
    fade = framing.n_fft if hop > 1 else max(framing.n_fft // 8, 2)
    held: list[Tensor] = []
    tail = None

    def piece(frames: Tensor) -> Tensor:
        signal = recover(frames)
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
