"""At hop 1, squared magnitudes are the signal's lag products ``x[n+d]·conj(x[n])``, filtered by the window's."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.runtime import CPU_BLOCK, on_host
from ...stft.measurement import STFTMagnitude
from ...stft.transform import bin_counts

# Above this many lags an FFT is cheaper than a matrix product.
_MATRIX_LAGS = 48
# Magnitudes per piece of frames on the CPU, so that their squares in double precision stay in the cache.
_PIECE = 200_000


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
        """The frequency response of the filters on a circle of ``size`` frames."""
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


def lag_band(spec: STFTMagnitude, amplitude: Tensor, weights: Tensor, size: int, partners: Tensor | None) -> Tensor:
    """``IDFT(Σ_j weights_j · DFT(r_j))`` along ``size`` frames, as ``(batch, lag, size)``.

    ``r_j`` is window ``j``'s ``frame_correlations``. The ``weights`` are ``(window, lag, q)``, or with an axis of
    items before the lags. One row of them serves the sum of all windows.
    Complex windows in a one-sided measurement need their ``partners``, which hold the negative frequencies.
    """
    n_items, _, n_frames, _ = amplitude.shape
    n_lags = weights.shape[-2]
    real = spec.onesided and partners is None
    rows = _correlations(spec, amplitude, n_lags, real)
    if len(weights) == 1 or partners is not None:
        stacked = torch.stack([torch.cat(pieces, -1) for pieces in rows])
        stacked = stacked if partners is None else stacked + stacked.index_select(0, partners).conj()
        stacked = stacked.sum(0, keepdim=True) if len(weights) == 1 else stacked
        rows = [[row] for row in stacked.unbind()]

    # The CPU takes a few lags at a time, so that no large temporary has to be paged in.
    lags = max(2, CPU_BLOCK // (n_items * size)) if on_host(amplitude) else n_lags
    totals: list[Tensor] = []
    for pieces, weight in zip(rows, weights.unbind(), strict=True):
        pieces = [*pieces, pieces[0].new_zeros(n_items, n_lags, size - n_frames)]
        groups = zip(weight.split(lags, -2), *(piece.split(lags, 1) for piece in pieces), strict=True)
        terms = (spectrum(torch.cat(parts, -1), size, real) * factor for factor, *parts in groups)
        totals = [total.add_(term) for total, term in zip(totals, terms, strict=True)] if totals else list(terms)
    bands = (from_spectrum(totals.pop(0), size, real) for _ in range(len(totals)))
    return torch.cat([(x.real if spec.onesided else x).roll(-spec.framing.left, -1) for x in bands], 1)


def _correlations(spec: STFTMagnitude, amplitude: Tensor, n_lags: int, real: bool) -> Iterable[list[Tensor]]:
    """The ``frame_correlations`` of one window after another: on the CPU in pieces, and else in one."""
    n_items, _, n_frames, n_bins = amplitude.shape
    frames = max(256, _PIECE // (n_items * n_bins)) if on_host(amplitude) else n_frames
    for window in amplitude.unbind(1):
        yield frame_correlations(window.split(frames, 1), spec.framing.n_fft, n_lags, spec.onesided, real)
