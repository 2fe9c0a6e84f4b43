"""Plain ``.npy`` files that hold a spectrogram or a mel spectrogram, and no settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .paths import FileError, PathLike, check_limits


def mapped_array(path: PathLike) -> NDArray[Any]:
    """The real numbers of a ``.npy`` file, mapped rather than read. A pickle is never loaded."""
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, OverflowError) as error:
        raise FileError(
            path, f"it must be a whole .npy of plain numbers, with no pickle, but is not ({error}). Use numpy.save."
        ) from error
    except OSError as error:
        raise FileError(path, error) from error
    if values.dtype.kind not in "fiu":
        raise FileError(path, f"it must hold real numbers, but holds {values.dtype}. Save their numpy.abs.")
    return values


class SpectrogramReader:
    """A ``([channel,] row, frame)`` array with a known number of ``rows``; or the same with frames before rows."""

    def __init__(self, path: PathLike, rows: int) -> None:
        self.path, shape = path, mapped_array(path).shape
        if len(shape) not in (2, 3) or rows not in shape[-2:] or 0 in shape:
            raise FileError(
                path,
                f"these settings give an array ([channel,] {rows}, frame), but its shape is {shape}. Check --n-fft, "
                "and for a mel spectrogram --n-mels.",
            )
        self._transposed = shape[-2] != rows
        self.channels, self.n_frames = shape[0] if len(shape) == 3 else 1, shape[-2 if self._transposed else -1]
        check_limits(path, channels=self.channels)

    def blocks(self, n_frames: int) -> Iterator[Tensor]:
        """The values as float32 ``(channel, row, frame)``, ``n_frames`` at a time."""
        for start in range(0, self.n_frames, n_frames):
            values = mapped_array(self.path)  # Mapped anew, so that the pages of earlier blocks leave the memory.
            values = values.swapaxes(-1, -2) if self._transposed else values
            block = np.array(values[..., start : start + n_frames], np.float32, ndmin=3)
            if not (block < np.inf).all():  # The logarithm of silence, minus infinity, may stay.
                raise FileError(self.path, "values must be finite, but some are NaN or infinite. Repair them.")
            yield torch.from_numpy(block)
