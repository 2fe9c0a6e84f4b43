"""Finds an extractor's FFT size, power and filters, by least squares on its response to noise."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...pipeline.waveform_stages import Deemphasis
from .curve import AmplitudeProbe
from .extractor import noise, unexplained
from .window import Window

# The frames that compare two candidates, and those for each bin that the filters are fitted on.
_FEW_FRAMES = 300
_FRAMES_PER_BIN = 1.5
# The rows that compare them lie at these shares of the order by frequency.
_COMPARED = (0.04, 0.08, 0.15, 0.3)
# Only a filter of several bins shows the power. So one is added whose band is about so many bins of the window wide.
_WIDE = 12
# A misfit in nepers that is only rounding.
_EXACT = 2e-4
# An FFT is at most this many windows long.
_MOST_PADDING = 8
# How many zeros the window may have had before and after it, in the frame whose mean was taken out.
_MEAN_MARGINS = (None, (0, 0), (1, 0), (1, 1))
# Of the mean of the Gram matrix's diagonal: what is added to it for all bins at once, and for those of one filter.
_FIRST_RIDGE = 1e-7
_RIDGE = 1e-11


class Analysis(NamedTuple):
    """A guess at an extractor's STFT, which takes a waveform to the spectra that its filters are applied to."""

    window: Window
    n_fft: int
    power: float
    mean_margins: tuple[int, int] | None = None  # if the mean of each frame is taken out

    def framed(self) -> Window:
        """The window, without any faint tails that do not fit in the FFT."""
        samples = self.window.samples
        if len(samples) <= self.n_fft:
            return self.window
        first = int(samples.square().unfold(0, self.n_fft, 1).sum(1).argmax())
        return Window(samples[first:][: self.n_fft], self.window.start + first, self.window.emphasis)

    def frames(self, sound: Tensor, places: Tensor) -> Tensor:
        """The windowed frames of ``sound`` at these multiples of the hop, ``(..., place, sample)``."""
        window = self.framed()
        size = len(window.samples)
        raw = sound.unfold(-1, size + 2, 1)[..., places + window.start - 1, :]
        frames = raw[..., 1:-1] - window.emphasis * raw[..., :-2]
        if self.mean_margins:
            before, after = self.mean_margins
            frames = frames - (1 - window.emphasis) * raw[..., 1 - before : size + 1 + after].mean(-1, keepdim=True)
        return frames * window.samples

    def spectra(self, frames: Tensor) -> Tensor:
        """The magnitudes ``(frame, bin)`` of the ``frames``, at this analysis's power."""
        return torch.fft.rfft(frames, self.n_fft).abs() ** self.power


class _Trial(NamedTuple):
    """Test noises, and the amplitudes ``(frame, row)`` of the response in the frames at some ``places`` of each."""

    sounds: Tensor
    places: Tensor
    response: Tensor

    def frames(self, analysis: Analysis, count: int | None = None) -> Tensor:
        n_sounds = None if count is None else -(-count // len(self.places))
        return analysis.frames(self.sounds[:n_sounds], self.places).flatten(0, 1)[:count]


def _trial(probe: AmplitudeProbe, window: Window, n_frames: int) -> _Trial:
    """Probe with noise that is white after the pre-emphasis, and too soft to be clipped."""
    timing = probe.raw.timing
    size = probe.raw.longest // timing.hop * timing.hop
    stride = max(len(window.samples) // (5 * timing.hop), 1)
    frames = torch.arange(timing.margin // timing.hop, (size + timing.margin) // timing.hop, stride)[1:-1]
    n_sounds = -(-n_frames // len(frames))
    sounds = Deemphasis(window.emphasis)(noise(n_sounds * size, 12).view(n_sounds, -1))
    sounds = 0.5 * sounds / sounds.abs().max()
    for gain in (1, 0.2, 0.04):
        response = probe(gain * sounds)
        if (response.values >= response.highest).double().mean() < 1e-4:
            break
    padded = F.pad(gain * sounds, (2 * timing.margin, 2 * timing.margin))
    places = (frames + timing.lead) * timing.hop + timing.margin
    return _Trial(padded, places, response.values[:, frames].flatten(0, 1))


def _non_negative(gram: Tensor, cross: Tensor, bins: Tensor) -> tuple[Tensor, Tensor]:
    """Least squares on those ``bins`` that then have a positive weight. Returns them, and their weights."""
    while len(bins):
        own = gram[bins[:, None], bins]
        own.diagonal().mul_(1 + _RIDGE)
        weights = torch.cholesky_solve(cross[bins, None], torch.linalg.cholesky_ex(own).L)[:, 0]
        if weights.min() > -1e-6 * weights.max():
            return bins, weights.clamp_min(0)
        # The most negative go first. A neighbour may be negative only to make up for them.
        bins = bins[weights > weights.min() / 3] if weights.max() > 0 else bins[:0]
    return bins, cross[:0]


class _Band(NamedTuple):
    """A row, and a range of frequencies that holds its filter, in cycles per sample."""

    row: int
    low: float
    high: float


def _bands(trial: _Trial, window: Window) -> list[_Band]:
    """The range of frequencies of each row, lowest first: the bins whose power correlates with the row."""
    coarse = Analysis(window, 2 * len(window.samples), 2)
    spectra = coarse.spectra(trial.frames(coarse, 2 * _FEW_FRAMES))
    response = trial.response[: len(spectra)].square()
    likeness = F.normalize(spectra - spectra.mean(0), dim=0).T @ F.normalize(response - response.mean(0), dim=0)
    peaks, centres = likeness.max(0)
    reaches = 1.2 * (likeness > 0.5 * peaks).sum(0) + 3
    ends = torch.stack([centres - reaches, centres + reaches], 1) / coarse.n_fft
    return [_Band(row, *ends[row].tolist()) for row in centres.argsort().tolist()]


def _comparison(trial: _Trial, window: Window, bands: Sequence[_Band]) -> Callable[[Analysis], float]:
    """A quick measure of an analysis: the misfit of a few ``bands``, each fitted on its own bins."""

    @cache
    def frames(n_samples: int, mean_margins: tuple[int, int] | None) -> Tensor:
        return trial.frames(Analysis(window, n_samples, 2, mean_margins), _FEW_FRAMES)

    def misfit(analysis: Analysis) -> float:
        stft = torch.fft.rfft(frames(min(analysis.n_fft, len(window.samples)), analysis.mean_margins), analysis.n_fft)
        errors = []
        for row, low, high in bands:
            design = stft[:, max(int(low * analysis.n_fft), 0) : int(high * analysis.n_fft) + 2].abs() ** analysis.power
            wanted = trial.response[: len(design), row] ** analysis.power
            bins, weights = _non_negative(design.T @ design, design.T @ wanted, torch.arange(design.shape[1]))
            errors.append((design[:, bins] @ weights / wanted).log().abs().nan_to_num(9, 9).median() / analysis.power)
        return float(torch.stack(errors).mean())

    return misfit


def _simplest(candidates: Iterable[Analysis], misfit: Callable[[Analysis], float]) -> Analysis:
    """The first of the ``candidates`` whose misfit is about as small as the smallest."""
    misfits = []
    for candidate in candidates:
        misfits.append((misfit(candidate), candidate))
        if misfits[-1][0] < _EXACT / 10:
            return candidate
    least = min(error for error, _ in misfits)
    return next(candidate for error, candidate in misfits if error <= 1.3 * least + _EXACT / 10)


def _narrowed(values: Sequence[float], error: Callable[[float], float], digits: int) -> float:
    """The best of the ``values``, refined between its neighbours to that many decimal ``digits``."""
    while True:
        best = min(range(len(values)), key=lambda index: error(values[index]))
        low = values[max(best - 1, 0)]
        high = values[min(best + 1, len(values) - 1)]
        finer = sorted({round(low + (high - low) * step / 6, digits) for step in range(7)} | {values[best]})
        if set(finer) <= set(values):
            return values[best]
        values = finer


def _of_any_kind(usual: Analysis, shortest: int, misfit: Callable[[Analysis], float]) -> Analysis:
    """Search all powers and FFT sizes. A multiple of the true size fits too, so the smallest is taken."""
    power = _narrowed([step / 4 for step in range(1, 17)], lambda power: misfit(usual._replace(power=power)), 2)
    best = usual._replace(power=power)
    if misfit(best) > _EXACT:
        # A large FFT fits roughly whatever the true one is, so each stretch of sizes is searched on its own.
        grids = [sorted({round(shortest * 1.02 ** (first + step)) for step in range(9)}) for first in range(0, 48, 8)]
        sizes = (
            _narrowed(grid, lambda n_fft: misfit(usual._replace(power=power, n_fft=int(n_fft))), 0) for grid in grids
        )
        best = _simplest((best._replace(n_fft=int(n_fft)) for n_fft in sizes), misfit)
    parts = [best.n_fft // count for count in range(best.n_fft // shortest, 0, -1) if best.n_fft % count == 0]
    return _simplest((best._replace(n_fft=n_fft) for n_fft in parts), misfit)


def _best_analysis(window: Window, n_rows: int, trial: _Trial) -> Analysis:
    """The analysis that fits the ``trial`` best. Usual sizes and powers are tried first."""
    size = len(window.samples)
    bands = _bands(trial, window)
    wide = min(bands, key=lambda band: abs((band.high - band.low) * size - _WIDE))
    misfit = cache(_comparison(trial, window, [*(bands[int(share * len(bands))] for share in _COMPARED), wide]))
    energy = window.samples.square().sort().values.cumsum(0)
    shortest = int((energy > 1e-5 * energy[-1]).sum())
    sizes = {2**exponent for exponent in range(1, 20)} | {2 * n_rows - 2, 2 * n_rows - 1, 2 * n_rows, n_rows}
    sizes |= {size, size + 1, size + 2, 20 * -(-size // 20)}
    usual = sorted((n for n in sizes if shortest <= n <= _MOST_PADDING * size), key=lambda n: (n & (n - 1) > 0, n))
    best = _simplest((Analysis(window, n, power) for n, power in product(usual, (2, 1))), misfit)
    # Only the lowest rows show whether each frame's mean was taken out.
    best = _simplest((best._replace(mean_margins=m) for m in _MEAN_MARGINS), _comparison(trial, window, bands[:2]))
    other = best
    for _ in range(2):
        other = _of_any_kind(other, shortest, misfit) if misfit(other) > _EXACT else other
    return other if misfit(other) < misfit(best) / 3 else best


def _filterbank(spectra: Tensor, wanted: Tensor) -> Tensor:
    """Fit the filters ``(bin, row)``: on all bins to find where each lies, and then on those bins alone."""
    gram = spectra.T @ spectra
    cross = spectra.T @ wanted
    ridge = _FIRST_RIDGE * gram.diagonal().mean() * torch.eye(len(gram), dtype=gram.dtype)
    coarse = torch.cholesky_solve(cross, torch.linalg.cholesky(gram + ridge))
    is_inside = coarse >= torch.maximum(-2 * coarse.amin(0), 1e-5 * coarse.amax(0)).minimum(coarse.amax(0) / 2)
    is_near = F.max_pool1d(is_inside.T.double(), 5, 1, 2) > 0
    filterbank = torch.zeros_like(coarse)
    for row, near in enumerate(is_near):
        bins, weights = _non_negative(gram, cross[:, row], near.nonzero()[:, 0])
        filterbank[bins, row] = weights
    return filterbank * (filterbank > 1e-4 * filterbank.amax(0))


def find_filters(probe: AmplitudeProbe, window: Window) -> tuple[Analysis, Tensor]:
    """The analysis, and the filters ``(bin, row)`` that take its spectra to the amplitudes at its power."""
    trial = _trial(probe, window, 2 * _FEW_FRAMES)
    if not trial.response.isfinite().all():
        raise unexplained("some rows grow with the level of a sound as neither does")
    analysis = _best_analysis(window, probe.raw.n_rows, trial)
    trial = _trial(probe, window, max(round(_FRAMES_PER_BIN * analysis.n_fft / 2), 2 * _FEW_FRAMES))
    return analysis, _filterbank(analysis.spectra(trial.frames(analysis)), trial.response**analysis.power)
