"""From mel bands back to bins, by multiplicative steps that keep a spectrum positive.

A pseudo-inverse would not do: filterbanks such as Whisper's are singular, and it then blows up on the least noise.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

# Relative to a mel's peak: what is added to its values, so that silence has a ratio and a gradient.
FLOOR = 1e-12


class Bands(NamedTuple):
    """A filterbank without its empty filters."""

    kept: Tensor  # (band,): the mel of each band
    sums: Tensor  # (band,): of each filter, by which its value is divided
    mean: Tensor  # (freq, band): the filters at sum 1
    spread: Tensor  # (band, freq): the share of each band in a bin, which is 1 in all, or 0 where no filter reaches


def checked_filterbank(filterbank: Any, n_fft: int) -> Tensor:
    """A tensor or an array, ``(freq, mel)`` or ``(mel, freq)``, as the first in double precision on the CPU."""
    values = torch.as_tensor(filterbank, device="cpu").detach()
    n_bins = n_fft // 2 + 1
    if values.ndim != 2 or n_bins not in values.shape or values.is_complex():
        raise ValueError(
            f"filterbank must be real and (freq, mel) or (mel, freq), with {n_bins} bins for n_fft={n_fft}, but is "
            f"{values.dtype} {tuple(values.shape)}. Pass the n_fft that it was made for."
        )
    if not (values.isfinite().all() and values.any() and values.min() >= -1e-6 * values.max()):
        raise ValueError(
            f"filterbank must be finite, not negative and not all zero, but ranges over {float(values.min()):.3g}…"
            f"{float(values.max()):.3g}. Pass the weights by which the spectrogram was multiplied."
        )
    return (values if len(values) == n_bins else values.T).double().clamp_min(0)


def bands(filterbank: Tensor) -> Bands:
    """The ``Bands`` of a checked filterbank."""
    (kept,) = filterbank.any(0).nonzero().unbind(1)
    filters = filterbank[:, kept]
    spread = (filters / filters.amax(0)).T.contiguous()
    for end, inner in ((0, 1), (-1, -2)):  # Triangles vanish at DC and Nyquist, though a sound does not.
        spread[:, end] = spread[:, end] if spread[:, end].sum() > 1e-3 else spread[:, inner]
    return Bands(kept, filters.sum(0), filters / filters.sum(0), spread / spread.sum(0).clamp_min(1e-300))


def band_gain(spectrum: Tensor, mel: Tensor, mean: Tensor, spread: Tensor, exponent: float = 1) -> Tensor:
    """``(mel / (spectrum·mean))·spread``: the factor that moves ``spectrum`` towards ``mel`` (Richardson-Lucy).

    For a power of the spectrum, the ratios are raised to that ``exponent``.
    """
    ratio = mel / (spectrum @ mean + FLOOR)
    return (ratio if exponent == 1 else ratio**exponent) @ spread
