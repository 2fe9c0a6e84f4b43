"""Reading audio files, whole or in blocks."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import containers
from .decoders import (
    Decoded,
    Header,
    SoundFile,
    ffmpeg_frames,
    libsndfile_frames,
    libsndfile_header,
    libsndfile_samples,
)
from .paths import FileError, PathLike, check_limits

BLOCK = 2**18


class AudioReader:
    """An audio file with a checked header: ``sample_rate``, ``channels`` and ``length``.

    The format is told by the content. Where a header does not give the exact length, as in MP3, the file is decoded
    once to count. Surround channels are in WAV's order.

    Args:
        path: the path of the file.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = path
        with self._open() as stream:
            self._parts = containers.parts(stream)
            header = self._plain_header(stream)
            self._plain = header is not None
            self.sample_rate, self.channels, self.length = header or self._counted(stream)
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

    def _plain_header(self, stream: BinaryIO) -> Header | None:
        """The header, if libsndfile can read the file by its name."""
        is_plain = len(self._parts) == 1 and self._parts[0].plain
        named_raw = Path(self.path).suffix.lower() == ".raw"  # soundfile would take it to have no header.
        return libsndfile_header(stream, self._parts[0]) if is_plain and not named_raw else None

    def _decoded(self, stream: BinaryIO) -> Iterator[Decoded]:
        for part in self._parts:
            yield from (libsndfile_frames if part.plain and len(self._parts) > 1 else ffmpeg_frames)(stream, part)

    def _counted(self, stream: BinaryIO) -> Header:
        sample_rate = channels = length = 0
        for samples, rate in self._decoded(stream):
            if length and (rate, samples.shape[1]) != (sample_rate, channels):
                raise ValueError(
                    f"a file must keep its rate and channels, but this one goes from {channels} at "
                    f"{sample_rate} Hz to {samples.shape[1]} at {rate} Hz. Convert its parts apart."
                )
            sample_rate = rate
            channels = samples.shape[1]
            length += len(samples)
        return Header(sample_rate, channels, length)

    def _plain_blocks(self, size: int, start: int) -> Iterator[NDArray[np.float32]]:
        with SoundFile(self.path) as sound:
            if start:
                sound.seek(start)
            for position in range(start, self.length, size):
                yield libsndfile_samples(sound, min(size, self.length - position))

    def blocks(self, size: int = BLOCK, start: int = 0) -> Iterator[Tensor]:
        """Yields the samples from ``start`` on, as float32 ``(channel, time)`` blocks of at most ``size``.

        Args:
            size: the most samples in a block.
            start: the first sample.
        """
        with self._open() as stream:
            decoded = _regrouped((frame.samples for frame in self._decoded(stream)), size, start)
            blocks = self._plain_blocks(size, start) if self._plain else decoded
            for position in range(start, self.length, size):
                block = next(blocks, None)
                if block is None or len(block) < min(size, self.length - position):
                    raise containers.Truncated
                if not np.isfinite(block).all():
                    raise ValueError("samples must be finite, but some are NaN or infinite. Repair them.")
                yield torch.from_numpy(np.ascontiguousarray(block.T))


def _regrouped(pieces: Iterable[NDArray[np.float32]], size: int, skip: int) -> Iterator[NDArray[np.float32]]:
    """``pieces`` without their first ``skip`` rows, in blocks of ``size``."""
    held = []
    count = 0
    for piece in pieces:
        held.append(piece[skip:])
        count = count + len(held[-1])
        skip = max(skip - len(piece), 0)
        if count >= size:
            *whole, rest = np.split(np.concatenate(held), range(size, count + 1, size))
            yield from whole
            held = [rest]
            count = len(rest)
    if count:
        yield np.concatenate(held)


def read_audio(path: PathLike) -> tuple[Tensor, int]:
    """Returns a whole file as float32 ``(channel, time)``, and its sample rate. Raises ``FileError`` if it is damaged.

    Args:
        path: the path of the file.
    """
    reader = AudioReader(path)
    return torch.cat(list(reader.blocks()), -1), reader.sample_rate
