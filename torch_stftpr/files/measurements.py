"""The measurement file: a ``.npz`` that NumPy opens with no pickle, written and read a block of frames at a time."""

import copy
import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib import format as npy
from numpy.typing import NDArray
from torch import Tensor

from .. import _checks
from .._numerics import promote
from ..measurement import STFTMagnitude
from .paths import FileError, PathLike, check_limits, whole_file
from .settings import describe, shared_spec
from .signs import Table, find_signs

FORMAT_VERSION = 1
PRECISIONS = ("float32", "float16", "float64")
# The largest array that is read in one piece. Magnitudes in the order in which they are written here never are.
MAX_ARRAY_BYTES = 2**31
_MAX_HEADER_BYTES = 2**14
# Each frame in float16 is scaled to this peak, near the top of its range, so that quiet bins do not underflow.
_HALF_PEAK = 2.0**15


class Measurement(NamedTuple):
    """What a measurement file holds."""

    magnitude: Tensor  # (channel, window, freq, frame)
    spec: STFTMagnitude
    sample_rate: int
    length: int
    signs: Table | None  # for restore_signs


def write_frames(
    path: PathLike,
    blocks: Iterable[Tensor],
    spec: STFTMagnitude,
    sample_rate: int,
    shape: tuple[int, int],
    signs: Callable[[], Table | None],
    precision: str = "float32",
) -> None:
    """Write the blocks ``(channel, window, freq, frame)`` of a signal of ``shape``. ``signs`` is called after them."""
    (settings, samples), (channels, length) = describe(spec), shape
    sizes = {name: settings[name] for name in ("n_fft", "n_windows")}
    check_limits(path, channels=channels, length=length, sample_rate=sample_rate, **sizes)
    dtype = np.dtype(_checks.one_of("precision", precision, PRECISIONS))
    full = (channels, spec.windows.n_windows, spec.n_bins, spec.framing.n_frames(length))
    scales, count = [], 0
    with whole_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        with archive.open("magnitude.npy", "w", force_zip64=True) as member:
            # In Fortran order the frames follow one another, so that they can be streamed.
            npy.write_array_header_1_0(member, {"descr": dtype.str, "fortran_order": True, "shape": full})
            for block in blocks:
                if precision == "float16" and block.numel():
                    scales.append((block.abs().amax((1, 2)).float() / _HALF_PEAK).clamp_min(1e-37).cpu())
                    block = block / scales[-1].to(block.device)[:, None, None]
                frames = block.detach().permute(3, 2, 1, 0).to(getattr(torch, precision)).contiguous().cpu().numpy()
                if not np.isfinite(frames).all():
                    raise FileError(
                        path, f"magnitudes must be finite in {precision}, but some are not. Lower the level."
                    )
                member.write(frames.reshape(-1).data.cast("B"))
                count += len(frames)
        if count != full[-1]:
            raise FileError(path, f"{length} samples give {full[-1]} frames, but there are {count}. Check the length.")
        arrays = {
            "version": FORMAT_VERSION,
            "settings": json.dumps(settings),
            "sample_rate": sample_rate,
            "length": length,
        }
        optional = {"window": samples, "signs": signs(), "scale": torch.cat(scales, -1).detach() if scales else None}
        for name, value in (arrays | optional).items():
            if value is not None:
                with archive.open(f"{name}.npy", "w") as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)


def save_measurement(
    path: PathLike,
    magnitude: Tensor,
    spec: STFTMagnitude,
    sample_rate: int,
    length: int,
    *,
    waveform: Tensor | None = None,
    precision: str = "float32",
) -> None:
    """Write ``spec``'s magnitudes ``([channel,] window, freq, frame)``, and the signs of any ``waveform``."""
    _checks.magnitudes(magnitude, spec.framing.n_fft, spec.n_bins, spec.windows.n_windows)
    magnitude = promote(magnitude).reshape(-1, *magnitude.shape[-3:])
    shape = (len(magnitude), _checks.integer("length", length))
    if waveform is not None and (waveform.shape[-1], waveform.numel()) != (length, math.prod(shape)):
        raise ValueError(
            f"waveform must be the measured {shape}, but has shape {tuple(waveform.shape)}. Pass that one."
        )
    signs = None if waveform is None else find_signs([promote(waveform).reshape(shape)], spec)
    write_frames(path, [magnitude], spec, _checks.integer("sample_rate", sample_rate), shape, lambda: signs, precision)


@lru_cache(maxsize=64)
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Parsing costs more than reading a short file, and most headers recur."""
    stream = io.BytesIO(header)
    return (npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0)(stream)


class _Layout(NamedTuple):
    """Where an array lies in its member of the archive."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    offset: int

    def values(self, member: bytes) -> NDArray[Any]:
        return np.frombuffer(member, self.dtype, offset=self.offset).reshape(
            self.shape, order="F" if self.fortran else "C"
        )


def _layout(member: zipfile.ZipInfo, start: bytes) -> _Layout:
    """The header at the ``start`` of ``member``, checked against its size."""
    prefix = 10 if start[6:7] == b"\x01" else 12  # Later versions give the header's size in four bytes.
    offset = prefix + int.from_bytes(start[8:prefix], "little")
    shape, fortran, dtype = _parse_header(start[: min(offset, _MAX_HEADER_BYTES)])
    claimed, held = math.prod(shape) * dtype.itemsize, member.file_size - offset
    if claimed != held or dtype.hasobject:
        raise ValueError(f"{member.filename} claims {claimed} bytes of {dtype}, but holds {held}. The file is damaged.")
    return _Layout(shape, fortran, dtype, offset)


def _array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    member = archive.getinfo(f"{name}.npy")
    if member.file_size > MAX_ARRAY_BYTES:
        raise ValueError(
            f"{name} may hold {MAX_ARRAY_BYTES} bytes, but claims {member.file_size}. The file is damaged."
        )
    with archive.open(member) as stream:
        start = stream.read(_MAX_HEADER_BYTES)
        layout = _layout(member, start)  # Checked before the rest is allocated.
        return layout.values(start + stream.read())


class MeasurementReader:
    """A measurement file with a checked header. ``spec`` is shared between readers, and must not be changed.

    ``preload`` reads the whole file at once and keeps it, which is faster for a short one.
    """

    def __init__(self, path: PathLike, *, preload: bool = False) -> None:
        self.path, self._preload = path, preload
        self._kept: zipfile.ZipFile | None = None
        with self._archive() as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
            if "version" in names:
                self.version = int(_array(archive, "version").item())
                if not 1 <= self.version <= FORMAT_VERSION:
                    raise ValueError(
                        f"format version {self.version} is unknown to this release, which reads up to "
                        f"{FORMAT_VERSION}. Upgrade torch-stftpr."
                    )
            if missing := {"version", "settings", "sample_rate", "length", "magnitude"} - names:
                raise ValueError(f"not a measurement file: it lacks {', '.join(sorted(missing))}. Use stftpr measure.")
            text = _array(archive, "settings").item()
            self.settings = json.loads(text)
            self.sample_rate, self.length = (_array(archive, name).item() for name in ("sample_rate", "length"))
            with archive.open("magnitude.npy") as member:
                self._layout = _layout(archive.getinfo("magnitude.npy"), member.read(_MAX_HEADER_BYTES))
            self.shape, self.dtype = self._layout.shape, self._layout.dtype
            self.channels = self.shape[0]
            sizes = {name: self.settings[name] for name in ("n_fft", "n_windows")}
            check_limits(path, channels=self.channels, sample_rate=self.sample_rate, length=self.length, **sizes)
            samples, self.signs, self._scale = (
                _array(archive, name) if name in names else None for name in ("window", "signs", "scale")
            )
            samples = np.empty(0) if samples is None else samples
            self.spec = shared_spec(text, samples.tobytes(), samples.dtype.str)
            self._check_contents()

    def _check_contents(self) -> None:
        spec, signs = self.spec, self.signs
        shape = (self.channels, spec.windows.n_windows, spec.n_bins, spec.framing.n_frames(self.length))
        if self.shape != shape or self.dtype.kind != "f":
            raise ValueError(f"its settings give real magnitudes {shape}, but it holds {self.dtype} {self.shape}.")
        if not self._layout.fortran and math.prod(shape) * self.dtype.itemsize > MAX_ARRAY_BYTES:
            raise ValueError(
                f"magnitudes above {MAX_ARRAY_BYTES} bytes must be in Fortran order. Use save_measurement."
            )
        if self._scale is not None and self._scale.shape != (shape[0], shape[-1]):
            raise ValueError(f"scale must have the shape {shape[0], shape[-1]}, but has {self._scale.shape}.")
        if signs is not None:
            valid: object = signs.dtype.kind == "i" and signs.shape[1:] == (4,) and (signs[:, :3] >= 0).all()
            valid = valid and (signs[:, 1:3] < self.length).all() and set(signs[:, 0]) == set(range(self.channels))
            starts = (signs[signs[:, 0] == channel, 1] for channel in range(self.channels))
            if not valid or any(part[0] != 0 or (np.diff(part) < 0).any() for part in starts):
                raise ValueError("its signs do not fit its channels and length. Remove that array to invert without.")

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        try:
            if self._preload and self._kept is None:
                self._kept = zipfile.ZipFile(io.BytesIO(Path(self.path).read_bytes()))
            with zipfile.ZipFile(self.path) if self._kept is None else nullcontext(self._kept) as archive:
                yield archive
        except FileError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise FileError(self.path, f"not a whole .npz file ({error}). Copy or measure it again.") from error
        except (LookupError, TypeError) as error:
            raise FileError(self.path, f"its header is damaged ({error!r}). Measure it again.") from error
        except (OSError, ValueError) as error:
            raise FileError(self.path, error) from error

    def _stored_blocks(self, archive: zipfile.ZipFile, n_frames: int) -> Iterator[tuple[int, NDArray[Any]]]:
        *outer, total = self.shape
        if n_frames >= total or not self._layout.fortran:
            whole = self._layout.values(archive.read("magnitude.npy"))
            yield from ((start, whole[..., start : start + n_frames]) for start in range(0, total, n_frames))
            return
        with archive.open("magnitude.npy") as member:
            member.read(self._layout.offset)
            for start in range(0, total, n_frames):
                shape = (*outer, min(n_frames, total - start))
                data = member.read(math.prod(shape) * self.dtype.itemsize)
                yield start, np.frombuffer(data, self.dtype).reshape(shape, order="F")

    def _decode(self, start: int, stored: NDArray[Any], out: NDArray[Any]) -> None:
        np.copyto(out, stored)
        if self._scale is not None:
            out *= self._scale[:, None, None, start : start + out.shape[-1]]
        if not np.isfinite(out).all():
            raise ValueError("magnitudes must be finite, but some are NaN or infinite. Measure it again.")

    def blocks(self, n_frames: int) -> Iterator[Tensor]:
        """The magnitudes ``(channel, window, freq, frame)``, ``n_frames`` at a time, in at least float32."""
        with self._archive() as archive:
            for start, stored in self._stored_blocks(archive, n_frames):
                block = np.empty(stored.swapaxes(2, 3).shape, np.promote_types(self.dtype, np.float32)).swapaxes(2, 3)
                self._decode(start, stored, block)
                yield torch.from_numpy(block)

    def read_into(self, out: Tensor) -> None:
        """Fill ``out`` ``(channel, window, freq, frame)`` on the CPU with the magnitudes, then with zeros."""
        if out.shape[:-1] != self.shape[:-1] or out.shape[-1] < self.shape[-1]:
            raise ValueError(
                f"out must hold the magnitudes {self.shape}, but is {tuple(out.shape)}. Make it that size."
            )
        values, n_frames = out.numpy(), self.shape[-1]
        with self._archive() as archive:
            ((start, stored),) = self._stored_blocks(archive, n_frames)
            self._decode(start, stored, values[..., :n_frames])
        values[..., n_frames:] = 0


def load_measurement(path: PathLike) -> Measurement:
    """A whole measurement file. Raises ``FileError`` if it is damaged or of a newer version."""
    reader = MeasurementReader(path)
    _checks.fits_memory(str(path), 12 * math.prod(reader.shape), "Read it in blocks with MeasurementReader.")
    (magnitude,) = reader.blocks(reader.shape[-1])
    return Measurement(magnitude, copy.deepcopy(reader.spec), reader.sample_rate, reader.length, reader.signs)
