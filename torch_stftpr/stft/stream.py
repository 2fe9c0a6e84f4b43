"""The base class of the streams, and the measurement of a signal that arrives in chunks."""

from collections.abc import Iterable, Iterator
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..core import checks
from ..core.module import TableModule
from ..core.numerics import joined_frames, no_autocast, promote
from .framing import fit
from .measurement import STFTMagnitude


def check_streamable(spec: STFTMagnitude) -> STFTMagnitude:
    """``spec``, if it can work on a stream."""
    checks.measurement(spec, STFTMagnitude)
    if not spec.onesided or spec.framing.pad_mode == "circular":
        raise ValueError(
            f"a stream is real and has no period, but the measurement has {spec.extra_repr()}. Use the defaults."
        )
    return spec


class Stream(TableModule):
    """A module whose calls continue one another until ``flush`` or ``reset``."""

    def __init__(self) -> None:
        super().__init__()
        self.reset()

    def __setattr__(self, name: str, value: Any) -> None:
        """Sets the private state, which changes on every call, without a module's slow checks."""
        if name[0] == "_" and not isinstance(value, nn.Module):
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    def reset(self) -> None:
        """Forgets the stream so far."""
        self._shape: torch.Size | None = None

    def _check_batch(self, shape: torch.Size) -> None:
        if self._shape is not None and shape != self._shape:
            raise ValueError(
                f"the chunks of a stream must share their batch axes {tuple(self._shape)}, but this one has "
                f"{tuple(shape)}. Call reset() to begin another stream."
            )
        self._shape = shape

    def _flushed_shape(self) -> torch.Size:
        if self._shape is None:
            raise ValueError("flush ends a stream, but this one has had no input. Pass at least one chunk first.")
        return self._shape


class StreamingSTFTMagnitude(Stream):
    """Runs ``spec`` on a signal that arrives in chunks ``(..., time)`` of any size.

    Each call returns the frames ``(..., window, freq, frame)`` that are complete, perhaps none, and ``flush`` returns
    the rest. Joined, they equal ``spec(signal)``. A frame is complete one hop after its last sample.

    Args:
        spec: the measurement: one-sided, and not periodic.
    """

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__()
        self.spec = check_streamable(spec)

    def reset(self) -> None:
        super().reset()
        self._samples: Tensor | None = None
        self._length = 0  # of the signal so far. Once it is longer than the left padding, _samples begin with that
        self._done = 0  # samples at the start of _samples that are kept only for the right padding

    def forward(self, chunk: Tensor) -> Tensor:
        if not isinstance(chunk, Tensor) or chunk.shape[-1:] != (0,):
            self.spec.check_waveform(chunk, "chunk")
        self._check_batch(chunk.shape[:-1])
        framing = self.spec.framing
        chunk = promote(chunk).reshape(chunk.shape[:-1].numel(), chunk.shape[-1])
        samples = chunk.clone() if self._samples is None else torch.cat([self._samples, chunk], -1)
        if self._length <= framing.left < self._length + chunk.shape[-1]:
            samples = torch.cat([framing.margins(samples)[0], samples], -1)
        self._length += chunk.shape[-1]
        count = max(samples.shape[-1] - self._done - framing.n_fft, 0) // framing.hop_length
        frames = self._frames(samples[:, self._done :], count, count + 1)
        done = self._done + count * framing.hop_length
        self._done = min(done, framing.n_fft)
        self._samples = samples[:, done - self._done :].detach()
        return frames

    def flush(self) -> Tensor:
        """Returns the last frames. The module is then ready for a new stream."""
        self._flushed_shape()
        framing = self.spec.framing
        samples = cast(Tensor, self._samples)
        if self._length > framing.left:
            samples = torch.cat([samples, framing.margins(samples)[1]], -1)[:, self._done :]
        elif self._length:
            samples = framing.pad(samples)
        count = max(samples.shape[-1] - framing.n_fft, 0) // framing.hop_length + 1 if self._length else 0
        frames = self._frames(fit(samples, framing.span(count)), count, count)
        self.reset()
        return frames

    def _frames(self, samples: Tensor, count: int, analysed: int) -> Tensor:
        shape = (*self._flushed_shape(), self.spec.windows.n_windows, count, self.spec.n_bins)
        if 0 in shape:
            return samples.new_zeros(shape).mT
        with no_autocast(samples):
            magnitudes = self.spec.magnitudes(samples[:, : self.spec.framing.span(analysed)])
        return magnitudes[:, :, :count].reshape(shape).mT


def measure_blocks(spec: STFTMagnitude, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """The frames of a signal that comes in blocks ``(channel, time)``, in as many blocks."""
    stream = StreamingSTFTMagnitude(spec)
    frames = None
    for block in blocks:
        if frames is not None:
            yield frames
        frames = stream(block)
    rest = stream.flush()
    yield rest if frames is None else joined_frames([frames, rest])
