"""Reading audio files, whole or in blocks."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import soundfile
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import containers
from .decoders import Decoded, SoundFile, ffmpeg_frames, libsndfile_frames, libsndfile_samples
from .paths import FileError, PathLike, check_limits

BLOCK = 2**18


class AudioReader:
    """An audio file with a checked header: ``sample_rate``, ``channels`` and ``length``.

    The format is told by the content. Where a header does not give the exact length, as in MP3, the file is decoded
    once to count. Surround channels are in WAV's order.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = path
        with self._open() as stream:
            self._parts = containers.parts(stream)
            self._plain = len(self._parts) == 1 and self._parts[0].plain and self._read_header(stream)
            if not self._plain:
                self._count(stream)
        check_limits(path, length=self.length, channels=self.channels, sample_rate=self.sample_rate)

    @contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        try:
            with open(self.path, "rb", buffering=0) as stream:
                yield stream
        except FileError:
            raise
        except containers.Truncated as error:
            cause = "the file is truncated: it ends before its header says. Copy or export it again."
            raise FileError(self.path, cause) from error
        except soundfile.SoundFileError as error:
            cause = f"the file is truncated or damaged ({getattr(error, 'error_string', error)}). Export it again."
            raise FileError(self.path, cause) from error
        except (OSError, ValueError) as error:
            raise FileError(self.path, error) from error

    def _read_header(self, stream: BinaryIO) -> bool:
        """Whether libsndfile knows the format, and finds samples."""
        try:
            with SoundFile(stream) as sound:
                self.sample_rate, self.channels, self.length = sound.samplerate, sound.channels, sound.frames
                return sound.frames > 0 and not sound.subtype.startswith("MPEG")
        except soundfile.SoundFileError:
            return False

    def _decoded(self, stream: BinaryIO) -> Iterator[Decoded]:
        for part in self._parts:
            yield from (libsndfile_frames if part.plain and len(self._parts) > 1 else ffmpeg_frames)(stream, part)

    def _count(self, stream: BinaryIO) -> None:
        self.sample_rate = self.channels = self.length = 0
        for samples, rate in self._decoded(stream):
            if self.length and (rate, samples.shape[1]) != (self.sample_rate, self.channels):
                raise ValueError(
                    f"a file must keep its rate and channels, but this one goes from {self.channels} at "
                    f"{self.sample_rate} Hz to {samples.shape[1]} at {rate} Hz. Convert its parts apart."
                )
            self.sample_rate, self.channels, self.length = rate, samples.shape[1], self.length + len(samples)

    def _plain_blocks(self, stream: BinaryIO, size: int, start: int) -> Iterator[NDArray[np.float32]]:
        with SoundFile(stream) as sound:
            if start:
                sound.seek(start)
            for position in range(start, self.length, size):
                yield libsndfile_samples(sound, min(size, self.length - position))

    def blocks(self, size: int = BLOCK, start: int = 0) -> Iterator[Tensor]:
        """The samples from ``start`` on, as float32 ``(channel, time)`` blocks of at most ``size``."""
        with self._open() as stream:
            decoded = _regrouped((frame.samples for frame in self._decoded(stream)), size, start)
            blocks = self._plain_blocks(stream, size, start) if self._plain else decoded
            for position in range(start, self.length, size):
                block = next(blocks, None)
                if block is None or len(block) < min(size, self.length - position):
                    raise containers.Truncated
                if not np.isfinite(block).all():
                    raise ValueError("samples must be finite, but some are NaN or infinite. Repair them.")
                yield torch.from_numpy(np.ascontiguousarray(block.T))


def _regrouped(pieces: Iterable[NDArray[np.float32]], size: int, skip: int) -> Iterator[NDArray[np.float32]]:
    """``pieces`` without their first ``skip`` rows, in blocks of ``size``."""
    held, count = [], 0
    for piece in pieces:
        held.append(piece[skip:])
        count, skip = count + len(held[-1]), max(skip - len(piece), 0)
        if count >= size:
            *whole, rest = np.split(np.concatenate(held), range(size, count + 1, size))
            yield from whole
            held, count = [rest], len(rest)
    if count:
        yield np.concatenate(held)


def read_audio(path: PathLike) -> tuple[Tensor, int]:
    """A whole file as float32 ``(channel, time)``, and its sample rate. Raises ``FileError`` if it is damaged."""
    reader = AudioReader(path)
    return torch.cat(list(reader.blocks()), -1), reader.sample_rate
