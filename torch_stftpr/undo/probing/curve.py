"""The scale of each band, from one noise at twenty levels: a power, a logarithm, or one with an offset under it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .extractor import noise, unexplained
from .listener import Heard, Listener

# Each level has half the amplitude of the one before. A curve is fitted on the loudest few steps between them.
_LEVELS = 20
_FITTED_STEPS = 4
# A step counts as explained if it comes out within this share of a half.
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
        """Numbers that double when the sound does, for ``values`` ``(..., row)``."""
        z = values * self.factor + self.offset
        raised = z if self.kind == "power" else z.exp() if self.kind == "log" else z.expm1()
        return raised.clamp_min(0) ** (1 / self.degree)

    def z(self, amplitude: Tensor) -> Tensor:
        """The ``z`` of an ``amplitude``."""
        raised = amplitude**self.degree
        return raised if self.kind == "power" else raised.log() if self.kind == "log" else raised.log1p()

    def of_rows(self, rows: Tensor) -> "Curve":
        """The curve of only these ``rows``."""
        return self._replace(factor=self.factor[rows], offset=self.offset[rows])


class Amplitudes(NamedTuple):
    """Those of the rows that answer to sound, ``(sound, frame, row)``. Beyond its two bounds one is not known."""

    values: Tensor
    lowest: Tensor
    highest: Tensor

    def known(self) -> Tensor:
        """The ``values``, with NaN for those that were clipped or drowned."""
        return self.values.where((self.values > self.lowest) & (self.values < self.highest), math.nan)


class Ear(NamedTuple):
    """A ``listener`` that hears amplitudes."""

    listener: Listener
    rows: Tensor  # those that answer to sound. An empty filter gives a constant
    curve: Curve  # of those
    ceiling: Tensor  # (row,): the amplitude at which each is clipped
    dither: Tensor  # (row,): the amplitude of the extractor's own noise

    def __call__(self, sounds: Tensor) -> Amplitudes:
        values, silence = map(self.curve.amplitude, self.listener(sounds, self.rows))
        return Amplitudes(values, 1.01 * silence + 4 * self.dither, 0.99 * self.ceiling)

    def thinned(self, count: int) -> "Ear":
        """One that hears at most ``count`` of the rows."""
        kept = torch.arange(0, len(self.rows), -(-len(self.rows) // count))
        return Ear(self.listener, self.rows[kept], self.curve.of_rows(kept), self.ceiling[kept], self.dither[kept])


class _Steps(NamedTuple):
    """The values ``(step, frame, row)`` before and after each halving of the noise."""

    louder: Tensor
    softer: Tensor
    is_clear: Tensor  # of any floor and ceiling
    silence: Tensor  # (row,)

    def of_rows(self, rows: Tensor) -> "_Steps":
        return _Steps(*(part[..., rows] for part in self))

    def typical(self, estimates: Tensor) -> Tensor:
        """For each row, the median over its loudest steps."""
        is_fitted = self.is_clear & (self.is_clear.cumsum(0) <= _FITTED_STEPS)
        return estimates.where(is_fitted, math.nan).flatten(0, 1).nanmedian(0).values

    def explained(self, curve: Curve) -> float:
        """The share of the steps that halve the amplitude."""
        ratio = curve.amplitude(self.louder) / curve.amplitude(self.softer)
        return float(((ratio / 2 - 1).abs() < _TOLERANCE)[self.is_clear].double().mean())


def _curve(steps: _Steps, kind: str, degree: float) -> Curve:
    """The curve of this ``kind`` that fits the ``steps``. Only a logarithm with an offset is told its ``degree``."""
    louder = steps.louder - steps.silence
    softer = steps.softer - steps.silence
    if kind == "log":
        factor = steps.typical(math.log(2) / (louder - softer))
        return Curve(kind, 1, factor, -factor * steps.typical(steps.louder))
    if kind == "power":
        factor = 1 / steps.typical(louder)
        degree = round(float(steps.typical((louder / softer).log2()).nanmedian()), 5)
        return Curve(kind, degree if degree > 0 else 1, factor, -factor * steps.silence)
    # Bisection for the factor t with expm1(t·louder) = 2^degree · expm1(t·softer).
    low = torch.zeros_like(louder)
    high = degree * math.log(2) / (louder - softer)
    for _ in range(24):
        middle = (low + high) / 2
        is_too_high = (middle * louder).expm1() > 2**degree * (middle * softer).expm1()
        low, high = low.where(is_too_high, middle), middle.where(is_too_high, high)
    factor = steps.typical(high)
    return Curve(kind, degree, factor, -factor * steps.silence)


def _best_curve(steps: _Steps) -> Curve:
    """The simplest curve, unless another explains clearly more."""
    some = steps.of_rows(torch.arange(0, len(steps.silence), -(-len(steps.silence) // _COMPARED_ROWS)))

    def choices() -> Iterator[tuple[float, str, float]]:
        for kind, degree in (("log", 1), ("power", 1), *(("offset log", degree) for degree in _DEGREES)):
            yield some.explained(_curve(some, kind, degree)) - 0.02 * (kind == "offset log"), kind, degree

    share, kind, degree = max(choices())
    if not share > 0.1:
        raise unexplained("the values grow with the level of a sound as neither does. PCEN, deltas and chroma do that")
    return _curve(steps, kind, degree)


def _ceiling(listener: Listener, size: int) -> Tensor | float:
    """The value of each row at which two different deafening noises are both clipped; or else infinity."""
    if listener.is_normalised:
        return math.inf
    try:
        values = listener(_DEAFENING * noise(2 * size, 10).view(2, -1)).values
    except ValueError:  # It takes no sound beyond ±1.
        return math.inf
    first, second = values[:, values.shape[1] // 2]
    return first.where(first == second, math.inf)


def find_curve(listener: Listener) -> Ear:
    """The rows that answer to sound, with their curve."""
    timing = listener.timing
    size = 2 * timing.margin + 2 * timing.hop
    gains = 0.5 ** torch.arange(_LEVELS + 1, dtype=torch.float64)
    gains[-1] = 0
    heard = listener(gains[:, None] * noise(size, 11))
    heard = Heard(heard.values[:, 2 * timing.margin // timing.hop :][:, :3], heard.silence)
    quiet = heard.values[-1]
    values = heard.values[:-1]
    ceiling = torch.zeros_like(quiet[0]) + _ceiling(listener, size)
    floor = torch.maximum(heard.silence[1:-1], quiet.amax(0))
    is_clear = (values[1:] - floor > 1e-5 * floor.abs()) & (values[:-1] < ceiling) & (values[:-1] > values[1:])
    (rows,) = is_clear[: _LEVELS // 2].flatten(0, 1).any(0).nonzero().unbind(1)
    growing = (values[0] > values[2]).all(0) | (values[0] == values[2]).all(0)
    if len(rows) < 2 or growing.double().mean() < 0.9:
        remedy = "For cepstra pass torchaudio's MFCC or LFCC itself; or else leave out the step that does this."
        raise unexplained(f"only {int(growing.sum())} of the {len(growing)} rows grow with the sound's level", remedy)
    curve = _best_curve(_Steps(values[:-1], values[1:], is_clear, quiet.mean(0)).of_rows(rows))
    dither = curve.amplitude(quiet.amax(0)[rows]) * (quiet.amax(0) > quiet.amin(0))[rows]
    return Ear(listener, rows, curve, curve.amplitude(ceiling[rows]), dither)
