"""Finds the scale of each band (a power, a logarithm, or one with an offset) from a noise at twenty levels."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .extractor import noise, unexplained
from .probe import Probe, Response

# Each level has half the amplitude of the one before. A curve is fitted on the loudest few of those halvings.
_LEVELS = 20
_FITTED_HALVINGS = 4
# A halving counts as explained if it comes out within this share of a half.
_TOLERANCE = 0.01
# The exponents to try under a logarithm with an offset, and the rows on which to compare the curves.
_DEGREES = (1, 2, 0.5, 1.5, 3, 4)
_COMPARED_ROWS = 32
# A noise of this gain meets any ceiling.
_DEAFENING = 1e4


class Curve(NamedTuple):
    """With ``z = factor·value + offset``, a band's amplitude to the power ``degree`` is ``z``, ``eᶻ`` or ``eᶻ - 1``."""

    kind: str  # "power", "log" or "offset log", in that order
    degree: float
    factor: Tensor  # (row,)
    offset: Tensor  # (row,)

    def amplitude(self, values: Tensor) -> Tensor:
        """Convert feature ``values`` ``(..., row)`` to amplitudes, which double when the waveform does."""
        z = values * self.factor + self.offset
        raised = z if self.kind == "power" else z.exp() if self.kind == "log" else z.expm1()
        return raised.clamp_min(0) ** (1 / self.degree)

    def z(self, amplitude: Tensor) -> Tensor:
        """The ``z`` of the class's formula that gives this ``amplitude``."""
        raised = amplitude**self.degree
        return raised if self.kind == "power" else raised.log() if self.kind == "log" else raised.log1p()

    def of_rows(self, rows: Tensor) -> "Curve":
        """The curve of only these ``rows``."""
        return self._replace(factor=self.factor[rows], offset=self.offset[rows])


class Amplitudes(NamedTuple):
    """The amplitudes ``(sound, frame, row)`` of a response. One that lies beyond the two bounds is not known."""

    values: Tensor
    lowest: Tensor
    highest: Tensor

    def known(self) -> Tensor:
        """The ``values``, with NaN for those that were clipped or drowned."""
        return self.values.where((self.values > self.lowest) & (self.values < self.highest), math.nan)


class AmplitudeProbe(NamedTuple):
    """A ``Probe`` whose responses are converted to amplitudes, by the curve that was found for each row."""

    raw: Probe
    rows: Tensor  # those that answer to sound. An empty filter gives a constant
    curve: Curve  # of those
    ceiling: Tensor  # (row,): the amplitude at which each is clipped
    dither: Tensor  # (row,): the amplitude of the extractor's own noise

    def __call__(self, sounds: Tensor) -> Amplitudes:
        values, silence = map(self.curve.amplitude, self.raw(sounds, self.rows))
        return Amplitudes(values, 1.01 * silence + 4 * self.dither, 0.99 * self.ceiling)

    def rounding(self, amplitude: Tensor) -> Tensor:
        """The most by which the rounding of the features changes each ``amplitude`` ``(..., row)``, in nepers."""
        values = (self.curve.z(amplitude) - self.curve.offset) / self.curve.factor
        return (self.curve.amplitude(values + self.raw.step / 2) / amplitude).log()

    def thinned(self, count: int) -> "AmplitudeProbe":
        """The same probe for at most ``count`` of the rows."""
        kept = torch.arange(0, len(self.rows), -(-len(self.rows) // count))
        return AmplitudeProbe(
            self.raw, self.rows[kept], self.curve.of_rows(kept), self.ceiling[kept], self.dither[kept]
        )


class _Halvings(NamedTuple):
    """The feature values ``(halving, frame, row)`` before and after each halving of a noise's amplitude."""

    louder: Tensor
    softer: Tensor
    is_clear: Tensor  # of any floor and ceiling
    silence: Tensor  # (row,)
    step: float  # to multiples of which the values are rounded, or 0

    def of_rows(self, rows: Tensor) -> "_Halvings":
        louder, softer, is_clear, silence = (part[..., rows] for part in self[:4])
        return _Halvings(louder, softer, is_clear, silence, self.step)

    def typical(self, estimates: Tensor) -> Tensor:
        """For each row, the median of the ``estimates`` over its loudest halvings."""
        is_fitted = self.is_clear & (self.is_clear.cumsum(0) <= _FITTED_HALVINGS)
        return estimates.where(is_fitted, math.nan).flatten(0, 1).nanmedian(0).values

    def explained(self, curve: Curve) -> float:
        """The share of the halvings for which the ``curve`` gives half the amplitude."""
        slack = self.step / 2
        least = curve.amplitude(self.louder - slack) / curve.amplitude(self.softer + slack)
        most = curve.amplitude(self.louder + slack) / curve.amplitude(self.softer - slack)
        is_half = (least < 2 * (1 + _TOLERANCE)) & (most > 2 * (1 - _TOLERANCE))
        return float(is_half[self.is_clear].double().mean())


def _curve(halvings: _Halvings, kind: str, degree: float) -> Curve:
    """The curve of this ``kind`` that fits the ``halvings``. Only a logarithm with an offset is told its ``degree``."""
    louder = halvings.louder - halvings.silence
    softer = halvings.softer - halvings.silence
    if kind == "log":
        if halvings.step:  # The errors of rounding cancel in the sum over consecutive halvings.
            factor = math.log(2) / (louder - softer).where(halvings.is_clear, math.nan).nanmean((0, 1))
        else:
            factor = halvings.typical(math.log(2) / (louder - softer))
        return Curve(kind, 1, factor, -factor * halvings.typical(halvings.louder))
    if kind == "power":
        factor = 1 / halvings.typical(louder)
        degree = round(float(halvings.typical((louder / softer).log2()).nanmedian()), 5)
        return Curve(kind, degree if degree > 0 else 1, factor, -factor * halvings.silence)
    # Bisection for the factor t with expm1(t·louder) = 2^degree · expm1(t·softer).
    low = torch.zeros_like(louder)
    high = degree * math.log(2) / (louder - softer)
    for _ in range(24):
        middle = (low + high) / 2
        is_too_high = (middle * louder).expm1() > 2**degree * (middle * softer).expm1()
        low, high = low.where(is_too_high, middle), middle.where(is_too_high, high)
    factor = halvings.typical(high)
    return Curve(kind, degree, factor, -factor * halvings.silence)


def _best_curve(halvings: _Halvings) -> Curve:
    """The simplest curve that explains the ``halvings``, unless another explains clearly more of them."""
    some = halvings.of_rows(torch.arange(0, len(halvings.silence), -(-len(halvings.silence) // _COMPARED_ROWS)))

    def choices() -> Iterator[tuple[float, str, float]]:
        for kind, degree in (("log", 1), ("power", 1), *(("offset log", degree) for degree in _DEGREES)):
            yield some.explained(_curve(some, kind, degree)) - 0.02 * (kind == "offset log"), kind, degree

    share, kind, degree = max(choices())
    if not share > 0.1:
        raise unexplained("the values grow with the level of a sound as neither does. PCEN, deltas and chroma do that")
    return _curve(halvings, kind, degree)


def _ceiling(probe: Probe, size: int) -> Tensor | float:
    """The value at which each row is clipped, found with two very loud noises. It is infinite if there is none."""
    if probe.is_normalised:
        return math.inf
    try:
        values = probe(_DEAFENING * noise(2 * size, 10).view(2, -1)).values
    except ValueError:  # It takes no sound beyond ±1.
        return math.inf
    first, second = values[:, values.shape[1] // 2]
    return first.where(first == second, math.inf)


def find_curve(probe: Probe) -> AmplitudeProbe:
    """Find the rows that respond to sound, and their curve. Returns a probe that reads their amplitudes."""
    timing = probe.timing
    size = 2 * timing.margin + 2 * timing.hop
    gains = 0.5 ** torch.arange(_LEVELS + 1, dtype=torch.float64)
    gains[-1] = 0
    response = probe(gains[:, None] * noise(size, 11))
    response = Response(response.values[:, 2 * timing.margin // timing.hop :][:, :3], response.silence)
    quiet = response.values[-1]
    values = response.values[:-1]
    ceiling = torch.zeros_like(quiet[0]) + _ceiling(probe, size)
    floor = torch.maximum(response.silence[1:-1], quiet.amax(0))
    is_clear = (values[1:] - floor > 1e-5 * floor.abs()) & (values[:-1] < ceiling) & (values[:-1] > values[1:])
    (rows,) = is_clear[: _LEVELS // 2].flatten(0, 1).any(0).nonzero().unbind(1)
    growing = (values[0] > values[2]).all(0) | (values[0] == values[2]).all(0)
    if len(rows) < 2 or growing.double().mean() < 0.9:
        remedy = "For cepstra pass torchaudio's MFCC or LFCC itself; or else leave out the stage that does this."
        raise unexplained(f"only {int(growing.sum())} of the {len(growing)} rows grow with the sound's level", remedy)
    curve = _best_curve(_Halvings(values[:-1], values[1:], is_clear, quiet.mean(0), probe.step).of_rows(rows))
    dither = curve.amplitude(quiet.amax(0)[rows]) * (quiet.amax(0) > quiet.amin(0))[rows]
    return AmplitudeProbe(probe, rows, curve, curve.amplitude(ceiling[rows]), dither)
