"""Writing measurement files."""

import json
import math
import zipfile
from collections.abc import Callable, Iterable

import numpy as np
import torch
from numpy.lib import format as npy
from torch import Tensor

from ...core import checks
from ...core.numerics import promote
from ...stft.measurement import STFTMagnitude
from ..paths import FileError, PathLike, check_limits
from ..signs import Table, find_signs
from ..whole import whole_file
from .settings import describe

FORMAT_VERSION = 1
PRECISIONS = ("float32", "float16", "float64")
# Each frame in float16 is scaled to this peak, near the top of its range, so that quiet bins do not underflow.
HALF_PEAK = 2.0**15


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
    settings, samples = describe(spec)
    channels, length = shape
    sizes = {name: settings[name] for name in ("n_fft", "n_windows")}
    check_limits(path, channels=channels, length=length, sample_rate=sample_rate, **sizes)
    dtype = np.dtype(checks.one_of("precision", precision, PRECISIONS))
    full = (channels, spec.windows.n_windows, spec.n_bins, spec.framing.n_frames(length))
    scales = []
    count = 0
    with whole_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        with archive.open("magnitude.npy", "w", force_zip64=True) as member:
            # In Fortran order the frames follow one another, so that they can be streamed.
            npy.write_array_header_1_0(member, {"descr": dtype.str, "fortran_order": True, "shape": full})
            for block in blocks:
                if precision == "float16" and block.numel():
                    scales.append((block.abs().amax((1, 2)).float() / HALF_PEAK).clamp_min(1e-37).cpu())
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
        header = dict(version=FORMAT_VERSION, settings=json.dumps(settings), sample_rate=sample_rate, length=length)
        optional = {"window": samples, "signs": signs(), "scale": torch.cat(scales, -1).detach() if scales else None}
        for name, value in (header | optional).items():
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
    """Writes ``spec``'s magnitudes ``([channel,] window, freq, frame)``, and the signs of any ``waveform``.

    Args:
        path: the path of the file.
        magnitude: the measurement ``(..., window, freq, frame)``.
        spec: the ``STFTMagnitude`` that measured.
        sample_rate: the sample rate, in Hz.
        length: the samples of the signal that was measured.
        waveform: that signal, if its signs are to be stored.
        precision: ``"float16"``, ``"float32"`` or ``"float64"``.
    """
    checks.magnitudes(magnitude, spec.framing.n_fft, spec.n_bins, spec.windows.n_windows)
    magnitude = promote(magnitude).reshape(-1, *magnitude.shape[-3:])
    shape = (len(magnitude), checks.integer("length", length))
    if waveform is not None and (waveform.shape[-1], waveform.numel()) != (length, math.prod(shape)):
        raise ValueError(
            f"waveform must be the measured {shape}, but has shape {tuple(waveform.shape)}. Pass that one."
        )
    signs = None if waveform is None else find_signs([promote(waveform).reshape(shape)], spec)
    write_frames(path, [magnitude], spec, checks.integer("sample_rate", sample_rate), shape, lambda: signs, precision)
