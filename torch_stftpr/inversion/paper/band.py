"""The signal's lag products ``x[n+d]·conj(x[n])`` for the first few lags: a band of the rank-one matrix ``x·x*``."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..._runtime import CPU_BLOCK, on_host
from ...measurement import STFTMagnitude
from .lags import frame_correlations, from_spectrum, spectrum

# Magnitudes per piece of frames on the CPU, so that their squares in double precision stay in the cache.
_PIECE = 200_000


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
