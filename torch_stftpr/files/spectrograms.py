"""Files that hold a plain spectrogram or a mel spectrogram, and no settings: one array, tensor or picture."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .npy import blank_array, mapped_array, read_array
from .paths import FileError, PathLike, check_limits
from .tensors import TENSOR_SUFFIXES, stored_tensor

# A last axis of at most this size may hold the channels, as that of a picture does.
_TRAILING_CHANNELS = 8


def array_names(path: PathLike) -> list[str]:
    """The arrays in a ``.npz``. Any other file has none."""
    try:
        with zipfile.ZipFile(path) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    except (OSError, zipfile.BadZipFile):
        return []


def is_tensor_file(path: PathLike) -> bool:
    """Whether a file is named as one of tensors, and was not written by NumPy all the same."""
    if Path(path).suffix.lower() not in TENSOR_SUFFIXES or array_names(path):
        return False
    with suppress(OSError), open(path, "rb") as stream:
        return stream.read(6) != b"\x93NUMPY"
    return True


def stored_array(path: PathLike, read: Callable[[zipfile.ZipFile, str], NDArray[Any]] = read_array) -> NDArray[Any]:
    """The real numbers of a file: mapped from a ``.npy``, ``read`` from a ``.npz``, or those of a tensor."""
    if is_tensor_file(path):
        return stored_tensor(path)
    names = array_names(path)
    if len(names) > 1:
        raise FileError(path, f"it must hold one array, but holds {', '.join(names)}. Save one of them as a .npy.")
    try:
        if names:
            with zipfile.ZipFile(path) as archive:
                values = read(archive, names[0])
        else:
            values = mapped_array(path)
    except (ValueError, EOFError, OverflowError, zipfile.BadZipFile, zlib.error) as error:
        raise FileError(
            path, f"it must be a whole .npy of plain numbers, with no pickle, but is not ({error}). Use numpy.save."
        ) from error
    except OSError as error:
        raise FileError(path, error) from error
    if values.dtype.kind not in "fiu":
        raise FileError(path, f"it must hold real numbers, but holds {values.dtype}. Save their numpy.abs.")
    return values


def _with_channels(values: NDArray[Any], rows: int) -> NDArray[Any]:
    """``values`` without their axes of size one, and with an axis of channels in front."""
    values = values.squeeze()
    if values.ndim < 2:  # One frame, or one row.
        return values.reshape(1, rows, 1) if values.size == rows else values.reshape(1, 1, -1)
    if values.ndim == 2:
        return values[None]
    is_trailing = values.shape[-1] <= _TRAILING_CHANNELS < values.shape[0] and rows in values.shape[:2]
    return np.moveaxis(values, -1, 0) if is_trailing else values


class SpectrogramReader:
    """An array with a known number of ``rows``, perhaps with channels, and with any axes of size one.

    Its ``layout`` is ``"rows-frames"`` or ``"frames-rows"``. By default the shape tells it. That of a square array is
    taken to be the ``usual`` one, and ``is_guessed`` is then set. A ``picture`` is read by that function.
    """

    def __init__(
        self,
        path: PathLike,
        rows: int,
        layout: str | None,
        usual: str,
        picture: Callable[[PathLike], Tensor] | None = None,
    ) -> None:
        self.path = path
        self._rows = rows
        self._picture = picture
        stored = self._stored(blank_array)
        if picture and stored.shape[-2] != rows:
            raise FileError(
                path,
                f"these settings give a picture of {rows} rows, but it has {stored.shape[-2]}. Check --n-fft, and for "
                "a mel --n-mels. A plot must be cropped to lose its axes and margins, and not be scaled.",
            )
        layout = "rows-frames" if picture else layout
        shape = _with_channels(stored, rows).shape
        sizes = {"rows-frames": shape[-2], "frames-rows": shape[-1]}
        fitting = [name for name, size in sizes.items() if size == rows and (layout in (None, name) or 1 in shape[1:])]
        if len(shape) != 3 or not fitting or 0 in shape:
            wanted = f"frame, {rows}" if (layout or usual) == "frames-rows" else f"{rows}, frame"
            raise FileError(
                path,
                f"these settings give an array ([channel,] {wanted}), but its shape is {stored.shape}. Check --n-fft, "
                "and for a mel spectrogram --n-mels.",
            )
        self.is_guessed = len(fitting) > 1
        self._transposed = (usual if self.is_guessed else fitting[0]) == "frames-rows"
        self.channels = shape[0]
        self.n_frames = shape[1] if self._transposed else shape[2]
        check_limits(path, channels=self.channels)

    def _stored(self, read: Callable[[zipfile.ZipFile, str], NDArray[Any]]) -> NDArray[Any]:
        return self._picture(self.path).numpy() if self._picture else stored_array(self.path, read)

    def blocks(self, n_frames: int) -> Iterator[Tensor]:
        """The values as float32 ``(channel, row, frame)``, ``n_frames`` at a time."""
        stored = None
        for start in range(0, self.n_frames, n_frames):
            if stored is None or isinstance(stored, np.memmap):  # Mapped anew, so that earlier blocks leave the memory.
                stored = self._stored(read_array)
            values = _with_channels(stored, self._rows)
            values = values.swapaxes(1, 2) if self._transposed else values
            block = np.array(values[..., start : start + n_frames], np.float32)
            if not (block < np.inf).all():  # The logarithm of silence, minus infinity, may stay.
                raise FileError(self.path, "values must be finite, but some are NaN or infinite. Repair them.")
            yield torch.from_numpy(block)
