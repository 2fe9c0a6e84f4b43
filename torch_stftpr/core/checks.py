"""Argument checks. Each message gives the rule, the value received and the remedy."""

import math
import operator
import os
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import SymInt, Tensor

# For each sample of a frame: the bytes of a module's tables while they are built, and of the fit for one window.
_TABLE_BYTES = 500
_FIT_BYTES = 25_000
# That fit draws from its edges, and torch draws from at most 2²⁴.
_LONGEST_SPECTROGRAM = 419_430


@cache
def _installed() -> int:
    """The bytes of memory of the machine, or of the container if that has fewer."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**40
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def _in_use() -> list[int]:
    """The bytes of this process that are resident, mapped, and data. They count as 0 where the system does not say."""
    try:
        mapped, resident, _, _, _, data, _ = map(int, Path("/proc/self/statm").read_text().split())
    except (OSError, ValueError):
        return [0, 0, 0]
    return [pages * os.sysconf("SC_PAGE_SIZE") for pages in (resident, mapped, data)]


def _available() -> int:
    """The bytes that this process can still get: of the machine's memory, and within its own limits."""
    limits = [_installed()]
    with suppress(ImportError):  # Windows has no such limits.
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return max(min(limit - used for limit, used in zip(limits, _in_use(), strict=False) if limit > 0), 0)


def fits_memory(what: str, n_bytes: float, remedy: str) -> None:
    """Refuse at once what needs more memory than is left, rather than be killed later."""
    if not torch.compiler.is_compiling() and n_bytes > (left := _available()):
        raise ValueError(
            f"{what} must fit in memory, but needs about {n_bytes / 2**30:,.1f} GiB, where {left / 2**30:.1f} GiB are "
            f"left. {remedy}"
        )


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """``value`` as an int of at least ``minimum``."""
    try:
        number: Any = value if isinstance(value, (int, SymInt)) else operator.index(value)
    except TypeError:
        number = minimum - 1
    if number < minimum or isinstance(value, bool):
        raise ValueError(f"{name} must be an integer, but is {value!r}. Pass a whole number of at least {minimum}.")
    return number


def count(name: str, value: Any) -> int:
    """``value`` as an int of at least 0."""
    return integer(name, value, 0)


def positive(name: str, value: Any) -> float:
    """``value`` as a finite float above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, but is {value!r}. Pass a number above 0.")
    return number


def optional_integer(name: str, value: Any) -> int | None:
    """``value`` as an int of at least 1, or None."""
    return None if value is None else integer(name, value)


def switch(name: str, value: Any) -> Any:
    """``value``, unless it is a string: ``"false"`` would count as true."""
    if isinstance(value, str):
        raise ValueError(f"{name} must be True or False, but is the text {value!r}. Pass one of those.")
    return value


def optional_flag(name: str, value: Any) -> bool | None:
    """``value``, if it is True, False or None."""
    if value not in (True, False, None):
        raise ValueError(f"{name} must be True, False or None, but is {value!r}. Pass one of those.")
    return value


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """``value``, if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be a known choice, but is {value!r}. Use one of {', '.join(choices)}.")
    return value


def choice(*choices: str) -> Callable[[str, str], str]:
    """A validator that accepts only these ``choices``."""
    return partial(one_of, choices=choices)


def frame_size(name: str, value: Any, minimum: int = 2) -> int:
    """``value`` as the samples in a frame, if the tables for so many can fit."""
    size = integer(name, value, minimum)
    fits_memory(f"{name}={size}", _TABLE_BYTES * size, "Use a shorter frame: 256 to 4096 samples are usual.")
    return size


def spectrogram_size(name: str, value: Any) -> int:
    """``value`` as the ``n_fft`` of a one-window inversion, if the fit of its stencil has enough memory."""
    size = integer(name, value, 2)
    remedy = "Use a shorter frame: 256 to 4096 samples are usual."
    fits_memory(f"{name}={size}", _FIT_BYTES * size, remedy)
    if size > _LONGEST_SPECTROGRAM:
        raise ValueError(f"{name} must be at most {_LONGEST_SPECTROGRAM}, but is {size}. {remedy}")
    return size


def floating(name: str, value: Any, layout: str, n_axes: int) -> None:
    """Require a real or complex floating-point tensor whose last ``n_axes`` axes exist and are not empty."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, but is a {type(value).__name__}. Convert it with torch.as_tensor.")
    if not (value.is_floating_point() or value.is_complex()):
        raise ValueError(f"{name} must be floating point, but is {value.dtype}. Convert it with .float().")
    if value.ndim < n_axes:
        raise ValueError(f"{name} must have the layout {layout}, but has shape {tuple(value.shape)}. Add an axis.")
    if 0 in value.shape[-n_axes:]:
        raise ValueError(
            f"{name} must not be empty, but has shape {tuple(value.shape)} in the layout {layout}. "
            "Pass at least one sample or frame."
        )


def measurement(value: Any, kind: type) -> None:
    """Require an ``STFTMagnitude``, which is passed as ``kind``."""
    if not isinstance(value, kind):
        raise TypeError(
            f"spec must be an STFTMagnitude, but is a {type(value).__name__}. Pass STFTMagnitude(windows). For "
            "torchaudio's Spectrogram use SpectrogramInversion, and for its MelSpectrogram MelSpectrogramInversion."
        )


def real_array(name: str, value: Tensor, layout: str, n_axes: int) -> None:
    """Require real magnitudes in ``layout``."""
    if isinstance(value, Tensor) and value.ndim == 2 < n_axes:
        raise ValueError(
            f"{name} must have the layout {layout}, but has shape {tuple(value.shape)}. For one ordinary spectrogram "
            "use SpectrogramInversion, and for a mel spectrogram MelSpectrogramInversion."
        )
    floating(name, value, layout, n_axes)
    if value.is_complex():
        raise ValueError(f"{name} must be real, but is {value.dtype}. Pass its .abs(), or invert it with torch.istft.")


def stereo_channels(value: Tensor, n_axes: int) -> int:
    """The size of the axis before the last ``n_axes``, which holds the audio channels."""
    if value.ndim <= n_axes:
        raise ValueError(
            f"with stereo=True the input must have an axis of channels, but has shape {tuple(value.shape)}. Stack the "
            "channels, or drop stereo=True."
        )
    return value.shape[-n_axes - 1]


def magnitudes(value: Tensor, n_fft: int, n_bins: int, n_windows: int | None = None) -> None:
    """Require real magnitudes of ``n_bins`` bins, with a window axis unless ``n_windows`` is None."""
    layout = "(..., freq, frame)" if n_windows is None else "(..., window, freq, frame)"
    real_array("magnitude", value, layout, 2 if n_windows is None else 3)
    bins, frames = value.shape[-2:]
    if bins != n_bins:
        remedy = "did you swap the last two axes?" if frames == n_bins else "measure with the same n_fft and onesided."
        raise ValueError(
            f"magnitude has {frames} frames of {bins} bins, but n_fft={n_fft} gives {n_bins} bins. The layout is "
            f"{layout}; {remedy}" + (" For a mel spectrogram use MelSpectrogramInversion." if bins < n_bins else "")
        )
    if n_windows is not None and value.shape[-3] != n_windows:
        raise ValueError(
            f"magnitude has {value.shape[-3]} windows, but the measurement has {n_windows}. The layout is {layout}; "
            "pass the output of the same STFTMagnitude, or use SpectrogramInversion for one ordinary spectrogram."
        )
