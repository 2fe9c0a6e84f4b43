"""NumPy's ``.npy`` arrays, with their headers checked before anything is allocated, and never with a pickle."""

import io
import math
import zipfile
from functools import lru_cache
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from .paths import PathLike

# The largest array that is read in one piece. Magnitudes in the order in which we write them never are.
MAX_ARRAY_BYTES = 2**31
MAX_HEADER_BYTES = 2**14
# NumPy parses a header with the module ast, which on some Pythons fails if two threads use it at once.
_PARSING = Lock()


@lru_cache(maxsize=64)
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Parsing costs more than reading a short file, and most headers recur."""
    stream = io.BytesIO(header)
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    with _PARSING:
        return read(stream)


def mapped_array(path: PathLike) -> NDArray[Any]:
    """A ``.npy`` file, mapped rather than read."""
    with _PARSING:
        return npy.open_memmap(path, mode="r")


class Layout(NamedTuple):
    """Where an array lies in its member of the archive."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    offset: int

    def values(self, member: bytes) -> NDArray[Any]:
        return np.ndarray(self.shape, self.dtype, member, self.offset, order="F" if self.fortran else "C")


def read_layout(member: zipfile.ZipInfo, start: bytes) -> Layout:
    """The header at the ``start`` of ``member``, checked against its size."""
    prefix = 10 if start[6:7] == b"\x01" else 12  # Later versions give the header's size in four bytes.
    offset = prefix + int.from_bytes(start[8:prefix], "little")
    shape, fortran, dtype = _parse_header(start[: min(offset, MAX_HEADER_BYTES)])
    claimed = math.prod(shape) * dtype.itemsize
    held = member.file_size - offset
    if dtype.hasobject:
        raise ValueError(
            f"{member.filename} must hold plain numbers or text, but is pickled or damaged. Save it as an array that "
            "is not of dtype object."
        )
    if claimed != held:
        raise ValueError(f"{member.filename} claims {claimed} bytes of {dtype}, but holds {held}. The file is damaged.")
    return Layout(shape, fortran, dtype, offset)


def read_array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """A whole member of a ``.npz``."""
    member = archive.getinfo(f"{name}.npy")
    if member.file_size > MAX_ARRAY_BYTES:
        raise ValueError(
            f"{name} may hold {MAX_ARRAY_BYTES} bytes, but claims {member.file_size}. The file is damaged."
        )
    with archive.open(member) as stream:
        start = stream.read(MAX_HEADER_BYTES)
        layout = read_layout(member, start)  # Checked before the rest is allocated.
        return layout.values(start + stream.read())


def blank_array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """Zeros with the shape and dtype of a member of a ``.npz``. They take no memory, and only the header is read."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as stream:
        layout = read_layout(member, stream.read(MAX_HEADER_BYTES))
    return np.broadcast_to(np.zeros((), layout.dtype), layout.shape)
