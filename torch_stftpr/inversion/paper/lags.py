"""At hop 1, squared magnitudes are the signal's lag products ``x[n+d]·conj(x[n])``, filtered by the window's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...transform import bin_counts

# Above this many lags an FFT is cheaper than a matrix product.
_MATRIX_LAGS = 48


def lag_products(signal: Tensor, n_lags: int, cyclic: bool = True) -> Tensor:
    """``(..., time)`` to ``signal[n+d]·conj(signal[n])`` as ``(..., lag, time)``."""
    return shifts(signal, n_lags, cyclic) * signal.conj()[..., None, :]


def shifts(signal: Tensor, n_lags: int, cyclic: bool = True) -> Tensor:
    """``(..., time)`` to ``signal[n+d]`` as ``(..., lag, time)``."""
    extended = torch.cat([signal, signal[..., : n_lags - 1]], -1) if cyclic else F.pad(signal, (0, n_lags - 1))
    return extended.unfold(-1, signal.shape[-1], 1)


def spectrum(x: Tensor, size: int, real: bool) -> Tensor:
    """The DFT of ``size`` points along the last axis; its first half if ``real``."""
    return torch.fft.rfft(x, size) if real else torch.fft.fft(x, size)


def from_spectrum(x: Tensor, size: int, real: bool) -> Tensor:
    """The inverse of ``spectrum``."""
    return torch.fft.irfft(x, size) if real else torch.fft.ifft(x, size)


class Filters(NamedTuple):
    """Filters along the frames, for each window and lag."""

    taps: Tensor  # (window or 1, ..., lag, tap)
    delays: Tensor  # of each tap, in frames

    def response(self, size: int, real: bool) -> Tensor:
        """Their ``spectrum`` on a circle of ``size`` frames."""
        places = (self.delays % size).expand_as(self.taps)
        circle = self.taps.new_zeros(*self.taps.shape[:-1], size).scatter_add(-1, places, self.taps)
        return spectrum(circle, size, real)


def window_responses(windows: Tensor, n_lags: int, size: int, cyclic: bool, real: bool) -> Tensor:
    """``(..., lag, q)``: the filters by which ``windows`` blur lag products, their conjugate ambiguity functions.

    They come from the sampled windows, since the closed forms can be off by more than their own size on a coarse grid.
    """
    return spectrum(lag_products(windows, n_lags, cyclic), size, real).conj()


def frame_correlations(pieces: Sequence[Tensor], n_fft: int, n_lags: int, onesided: bool, real: bool) -> list[Tensor]:
    """Each frame's autocorrelation ``r[d] = Σ_k amplitude[k]²·exp(2πi·kd/n_fft) / n_fft``.

    Pieces of amplitudes ``(batch, frame, freq)`` become pieces ``(batch, lag, frame)``.
    Unless ``real``, a one-sided spectrum yields half the sum, to be added to the conjugate of its partner's half.
    Double precision matters: the DFT over time that follows spreads the rounding of loud passages into quiet ones.
    """
    bins = torch.arange(pieces[0].shape[-1], dtype=torch.float64, device=pieces[0].device)
    counts = bin_counts(n_fft, bins) / (1 if real else 2) if onesided else torch.ones_like(bins)
    if n_lags > _MATRIX_LAGS:
        sums = [torch.fft.ifft(piece.double().square() * counts, n_fft)[..., :n_lags].mT for piece in pieces]
        return [x.real for x in sums] if real else sums
    angles = torch.outer(torch.arange(n_lags, dtype=bins.dtype, device=bins.device), bins) * (2 * math.pi / n_fft)
    matrix = (angles.cos() if real else torch.cat([angles.cos(), angles.sin()])) * (counts / n_fft)
    sums = [matrix @ piece.double().square().mT for piece in pieces]
    return sums if real else [torch.complex(*x.chunk(2, 1)) for x in sums]
