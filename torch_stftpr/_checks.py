"""Argument checks. Each message gives the rule, the value received and the remedy."""

import math
import operator
import os
from collections.abc import Collection
from typing import Any

from torch import Tensor


class CoverageWarning(UserWarning):
    """The windows leave part of the signal undetermined, so the inversion will be inaccurate."""


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """``value`` as an int of at least ``minimum``."""
    try:
        number = value if isinstance(value, int) else operator.index(value)
    except TypeError:
        number = minimum - 1
    if number < minimum or isinstance(value, bool):
        raise ValueError(f"{name} must be an integer, but is {value!r}. Pass a whole number of at least {minimum}.")
    return number


def positive(name: str, value: Any) -> float:
    """``value`` as a finite float above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, but is {value!r}. Pass a number above 0.")
    return number


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """``value``, if it is among ``choices``."""
    if value not in choices:
        raise ValueError(f"{name} must be a known choice, but is {value!r}. Use one of {', '.join(choices)}.")
    return value


def fits_memory(what: str, n_bytes: float, remedy: str) -> None:
    """Refuse at once what needs more than the machine's memory, rather than be killed later."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**40
    if n_bytes > total:
        raise ValueError(
            f"{what} must fit in memory, but needs about {n_bytes / 2**30:,.1f} GiB of this machine's "
            f"{total / 2**30:.1f} GiB. {remedy}"
        )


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


def magnitudes(value: Tensor, n_fft: int, n_bins: int, n_windows: int | None = None) -> None:
    """Require real magnitudes of ``n_bins`` bins, with a window axis unless ``n_windows`` is None."""
    layout = "(..., freq, frame)" if n_windows is None else "(..., window, freq, frame)"
    floating("magnitude", value, layout, 2 if n_windows is None else 3)
    if value.is_complex():
        raise ValueError(f"magnitude must be real, but is {value.dtype}. Pass its .abs().")
    bins, frames = value.shape[-2:]
    if bins != n_bins:
        remedy = "did you swap the last two axes?" if frames == n_bins else "measure with the same n_fft and onesided."
        raise ValueError(
            f"magnitude has {frames} frames of {bins} bins, but n_fft={n_fft} gives {n_bins} bins. "
            f"The layout is {layout}; {remedy}"
        )
    if n_windows is not None and value.shape[-3] != n_windows:
        raise ValueError(
            f"magnitude has {value.shape[-3]} windows, but the measurement has {n_windows}. The layout is {layout}; "
            "pass the output of the same STFTMagnitude, or use SpectrogramInversion for one ordinary spectrogram."
        )
