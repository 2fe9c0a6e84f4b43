"""Reading measurement files."""

import copy
import io
import json
import math
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...core import checks
from ...core.plausibility import looks_logarithmic
from ...core.warning import warn
from ...stft.measurement import STFTMagnitude
from ..npy import MAX_ARRAY_BYTES, MAX_HEADER_BYTES, read_array, read_layout
from ..paths import FileError, PathLike, check_limits
from ..signs import Table
from .settings import declared_shape, shared_spec
from .writer import FORMAT_VERSION, HALF_PEAK

_PLAIN = "For a plain spectrogram, save it as a .npy and give its settings."


class Measurement(NamedTuple):
    """What a measurement file holds: ``magnitude``, ``spec``, ``sample_rate``, ``length`` and ``signs``.

    Attributes:
        magnitude: ``(channel, window, freq, frame)``.
        spec: the ``STFTMagnitude`` that measured it.
        sample_rate: the sample rate of the audio, in Hz.
        length: the number of its samples.
        signs: the table for ``restore_signs``, if the file has them.
    """

    magnitude: Tensor
    spec: STFTMagnitude
    sample_rate: int
    length: int
    signs: Table | None


def is_measurement(names: Collection[str]) -> bool:
    """Whether a ``.npz`` with arrays of these ``names`` is a measurement file, whole or not."""
    return "settings" in names


def _require(names: set[str], *needed: str) -> None:
    if missing := sorted(set(needed) - names):
        raise ValueError(
            f"not a whole measurement file: it lacks {', '.join(missing)}. Save every array that it had. {_PLAIN}"
        )


def _whole(array: NDArray[Any]) -> Any:
    """The one value of ``array``, as an int if it is a whole number."""
    value = array.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


class MeasurementReader:
    """A measurement file with a checked header. ``spec`` is shared between readers, and must not be changed.

    Args:
        path: the path of the file.
        preload: read the whole file at once and keep it, which is faster for a short one.
    """

    def __init__(self, path: PathLike, *, preload: bool = False) -> None:
        self.path = path
        self._preload = preload
        self._kept: zipfile.ZipFile | None = None
        with self._archive() as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
            if "version" in names:
                self.version = int(read_array(archive, "version").item())
                if not 1 <= self.version <= FORMAT_VERSION:
                    raise ValueError(
                        f"format version {self.version} is unknown to this release, which reads up to "
                        f"{FORMAT_VERSION}. Upgrade torch-stftpr."
                    )
            _require(names, "version", "settings", "sample_rate", "length", "magnitude")
            text = read_array(archive, "settings").item()
            self.settings = json.loads(text)
            self.sample_rate, self.length = (_whole(read_array(archive, name)) for name in ("sample_rate", "length"))
            with archive.open("magnitude.npy") as member:
                layout = read_layout(archive.getinfo("magnitude.npy"), member.read(MAX_HEADER_BYTES))
            self._layout = layout._replace(shape=(1, *layout.shape)) if len(layout.shape) == 3 else layout
            self.shape = self._layout.shape
            self.dtype = self._layout.dtype
            self.channels = self.shape[0] if len(self.shape) == 4 else 1
            sizes = {name: self.settings[name] for name in ("n_fft", "n_windows")}
            check_limits(path, channels=self.channels, sample_rate=self.sample_rate, length=self.length, **sizes)
            _require(names, *["window"] * (self.settings["family"] in ("polarized", "custom")))
            optional = {name: read_array(archive, name) for name in ("window", "signs", "scale") if name in names}
            self.signs = optional.get("signs")
            self._scale = np.atleast_2d(optional["scale"]) if "scale" in optional else None
            samples = optional.get("window", np.empty(0))
            self._check_contents(samples)
            self.spec = shared_spec(text, samples.tobytes(), samples.dtype.str)

    def _check_contents(self, samples: NDArray[Any]) -> None:
        signs = self.signs
        shape = (self.channels, *declared_shape(self.settings, self.length))
        if self.shape != shape or self.dtype.kind != "f":
            raise ValueError(f"its settings give real magnitudes {shape}, but it holds {self.dtype} {self.shape}.")
        if self.settings["family"] == "custom" and samples.size != shape[1] * self.settings["n_fft"]:
            raise ValueError(f"window must hold {shape[1]} windows of n_fft samples, but is {samples.shape}.")
        if self._scale is not None and self.dtype.itemsize != 2:
            raise ValueError(
                f"scale belongs to float16 magnitudes, but these are {self.dtype}. Remove the array scale, after "
                "multiplying the magnitudes by it if they still need that."
            )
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
            raise FileError(
                self.path, f"not a whole .npz file ({error}). Copy or measure it again. {_PLAIN}"
            ) from error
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
        if self._scale is None and self.dtype.itemsize == 2 and (out.max((1, 2)) == HALF_PEAK).mean() > 0.5:
            raise ValueError("its float16 magnitudes are scaled frame by frame, but it lacks scale. Save that too.")
        if start == 0 and looks_logarithmic(torch.from_numpy(out)):
            problem = "magnitudes should not be negative, but some are, and by much. If they are log or dB, undo that."
            warn(str(FileError(self.path, problem)))

    def blocks(self, n_frames: int) -> Iterator[Tensor]:
        """Yields the magnitudes ``(channel, window, freq, frame)``, ``n_frames`` at a time, in at least float32.

        Args:
            n_frames: the most frames in a block.
        """
        with self._archive() as archive:
            for start, stored in self._stored_blocks(archive, n_frames):
                block = np.empty(stored.swapaxes(2, 3).shape, np.promote_types(self.dtype, np.float32)).swapaxes(2, 3)
                self._decode(start, stored, block)
                yield torch.from_numpy(block)

    def read_into(self, out: Tensor) -> None:
        """Fills ``out`` ``(channel, window, freq, frame)`` on the CPU with the magnitudes, then with zeros.

        Args:
            out: with at least as many frames as the file.
        """
        if out.shape[:-1] != self.shape[:-1] or out.shape[-1] < self.shape[-1]:
            raise ValueError(
                f"out must hold the magnitudes {self.shape}, but is {tuple(out.shape)}. Make it that size."
            )
        values = out.numpy()
        n_frames = self.shape[-1]
        with self._archive() as archive:
            ((start, stored),) = self._stored_blocks(archive, n_frames)
            self._decode(start, stored, values[..., :n_frames])
        values[..., n_frames:] = 0


def load_measurement(path: PathLike) -> Measurement:
    """Returns a whole measurement file. Raises ``FileError`` if it is damaged or of a newer version.

    Args:
        path: the path of the file.
    """
    reader = MeasurementReader(path)
    checks.fits_memory(str(path), 12 * math.prod(reader.shape), "Read it in blocks with MeasurementReader.")
    (magnitude,) = reader.blocks(reader.shape[-1])
    return Measurement(magnitude, copy.deepcopy(reader.spec), reader.sample_rate, reader.length, reader.signs)
