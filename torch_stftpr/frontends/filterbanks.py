"""The mel filters of other tools, as ``(freq, mel)`` in double precision."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core import checks
from ..core.numerics import triangles

Array = NDArray[np.float64]

# Slaney's scale is linear up to 1 kHz, which is 15 of its mels. Above, 27 mels are a factor of 6.4.
_KNEE_HZ = 1000.0
_KNEE = 15.0
_LOG_STEP = math.log(6.4) / 27


def _to_mel(hertz: Array, htk: bool) -> Array:
    if htk:
        return np.log1p(hertz / 700)
    return np.minimum(hertz / _KNEE_HZ, 1) * _KNEE + np.log(np.maximum(hertz / _KNEE_HZ, 1)) / _LOG_STEP


def _to_hertz(mel: Array, htk: bool) -> Array:
    if htk:
        return 700 * np.expm1(mel)
    return _KNEE_HZ * np.minimum(mel / _KNEE, 1) * np.exp(np.maximum(mel - _KNEE, 0) * _LOG_STEP)


def _corners(n_mels: int, low: float, high: float, htk: bool) -> Array:
    """The ``n_mels + 2`` corners of the triangles, in Hz."""
    if not 0 <= low < high:
        raise ValueError(f"the filters must rise from at least 0 Hz, but go from {low:g} to {high:g}. Check both ends.")
    first, last = _to_mel(np.array([low, high], float), htk)
    return _to_hertz(np.linspace(first, last, checks.integer("the number of mels", n_mels) + 2), htk)


def _triangles(bins: Array, corners: Array) -> Array:
    return triangles(torch.from_numpy(bins), torch.from_numpy(corners)).numpy()


def mel_filters(
    sample_rate: float,
    n_fft: int,
    n_mels: int,
    low: float = 0,
    high: float | None = None,
    htk: bool = False,
    norm: str | float | None = "slaney",
) -> Tensor:
    """librosa's filters, whose triangles are straight in Hz. ``norm`` is Slaney's, or the order of a norm."""
    corners = _corners(n_mels, low, checks.positive("the sample rate", sample_rate) / 2 if high is None else high, htk)
    filters = _triangles(
        np.fft.rfftfreq(checks.spectrogram_size("n_fft", n_fft), 1 / sample_rate).astype(float), corners
    )
    if isinstance(norm, str):
        checks.one_of("norm", norm, ["slaney"])
        filters = filters * 2 / (corners[2:] - corners[:-2])
    elif norm is not None:
        filters = filters / np.linalg.norm(filters, norm, axis=0).clip(1e-300)
    return torch.from_numpy(filters)


def kaldi_filters(
    sample_rate: float, n_fft: int, n_mels: int, low: float, high: float, vtln: tuple[float, float, float]
) -> Tensor:
    """Kaldi's filters, whose triangles are straight in mels. ``vtln`` is the warp factor, and its two cutoffs."""
    corners = _corners(n_mels, low, high, htk=True)
    warp, first, last = vtln
    if warp != 1:  # Between the cutoffs each frequency is divided by the factor. Both ends of the band stay.
        first = first * max(1, warp)
        last = last * min(1, warp)
        if not low < first < last < high:
            raise ValueError(
                f"the warped cutoffs must lie within {low:g}…{high:g} Hz, but are {first:g} and {last:g}. Check "
                "vtln_low, vtln_high and vtln_warp."
            )
        corners = np.interp(corners, [low, first, last, high], [low, first / warp, last / warp, high])
    bins = np.fft.rfftfreq(checks.spectrogram_size("n_fft", n_fft), 1 / sample_rate).astype(float)
    filters = _triangles(_to_mel(bins, htk=True), _to_mel(corners, htk=True))
    filters[-1] = 0  # Kaldi leaves out Nyquist.
    return torch.from_numpy(filters)
