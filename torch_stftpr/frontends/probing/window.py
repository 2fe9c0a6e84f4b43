"""Finds an extractor's window and pre-emphasis, from its response to a click at every place within a hop."""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .curve import AmplitudeProbe
from .extractor import unexplained

# The window is the median over about this many rows, and ends where it falls below this share of its peak.
_ROWS = 48
_FAINTEST = 3e-5
# Clicks of this height lift the window's tails over any floor.
_LOUD = 300.0
# Rounded features are read at each of these gains, so that their errors average out.
_GAINS = tuple(0.945**count for count in range(12))
# The coefficients of pre-emphasis that are tried first.
_COEFFICIENTS = (*(tenth / 10 for tenth in range(-9, 9)), 0.85, *(hundredth / 100 for hundredth in range(88, 100)))


@dataclass(frozen=True, eq=False)
class Window:
    """A window that was found. Frame ``t`` is its ``samples`` times the emphasised signal from ``t·hop + start``."""

    samples: Tensor
    start: int
    emphasis: float


def _clicks(places: Tensor, emphasis: Tensor | float, size: int) -> Tensor:
    """The sounds ``(place, time)`` that a pre-emphasis turns into a click at each of the ``places``."""
    age = torch.arange(size) - places[:, None]
    return torch.as_tensor(emphasis, dtype=torch.float64) ** age.clamp_min(0) * (age >= 0)


def _heights(probe: AmplitudeProbe, clicks: Tensor) -> Tensor:
    """``(sample, row)``: the amplitudes of ``clicks`` at each place in a hop, in the order of the window's samples."""
    thinned = probe.thinned(_ROWS)
    gains = _GAINS if probe.raw.step else (1,)
    heights = torch.stack([thinned(gain * clicks).known() / gain for gain in gains]).nanmean(0)
    return heights.flip(1).transpose(0, 1).flatten(0, 1)


def _measured(probe: AmplitudeProbe, emphasis: float) -> Window:
    timing = probe.raw.timing
    size = timing.hop + 2 * timing.margin
    clicks = _clicks(torch.arange(timing.hop), emphasis, size)
    heights = _heights(probe, clicks)
    if not probe.raw.is_normalised:
        with suppress(ValueError):  # It may take no sound beyond ±1.
            loud = _heights(probe, _LOUD * clicks) / _LOUD
            if not (loud / heights).log().abs().nanmedian() > 0.1:
                heights = heights.where(loud.isnan(), loud)
    peak = heights.nan_to_num(0).median(1).values.argmax()
    samples = (heights / heights[peak]).nanmedian(1).values.nan_to_num(0, 0)
    samples = samples * (heights.isfinite().sum(1) > 0.5 * heights[peak].isfinite().sum())
    (inside,) = (samples > _FAINTEST).nonzero().unbind(1)
    if len(inside) < 2:
        raise unexplained("a click leaves no trace in the features")
    # Kaldi emphasises each frame alone, which looks like a faint tail before a window that begins with a step.
    step = int((samples > 0.04).nonzero()[0])
    first = step if samples[step - 1] < samples[step] / 10 else int(inside[0])
    start = first - (size + timing.margin - timing.hop) - timing.lead * timing.hop
    return Window(samples[first : int(inside[-1]) + 1] / samples.max(), start, emphasis)


def _misfits(probe: AmplitudeProbe, window: Window, coefficients: Tensor) -> Tensor:
    """How much the spectrum of a click depends on its place in the window. After the true emphasis it does not.

    A rectangular window shows a wrong emphasis only at its last sample, where it cuts off what follows the click.
    """
    timing = probe.raw.timing
    (upper,) = (window.samples > 0.5).nonzero().unbind(1)
    places = torch.stack([upper[0] + 1, upper[len(upper) // 2], upper[-1]]) + window.start
    places = places + timing.lead * timing.hop + timing.margin
    clicks = _clicks(places.repeat(len(coefficients)), coefficients.repeat_interleave(3)[:, None], 2 * timing.margin)
    amplitude = probe(clicks).known()[:, 2 * timing.margin // timing.hop].unflatten(0, (-1, 3))
    change = amplitude.log().diff(dim=1)
    change = (change - change.nanmedian(2, keepdim=True).values).abs()
    if probe.raw.step:  # A smaller change says nothing, since it is a difference of differences of rounded values.
        change = change.maximum(probe.rounding(amplitude[:, 1:]))
    # The root keeps the lowest rows from deciding: a tool may take each frame's mean out of them.
    return change.sqrt().nanmean((1, 2)).nan_to_num(math.inf)


def _emphasis(probe: AmplitudeProbe, window: Window) -> float:
    """Search for the pre-emphasis on ever finer grids. A rounder one stays, unless another is clearly better."""
    best = 0.0
    candidates = torch.tensor(_COEFFICIENTS, dtype=torch.float64)
    for step in (0.01, 0.001, 0.0001):
        misfits = _misfits(probe, window, F.pad(candidates, (1, 0), value=best))
        if misfits.min() < 0.8 * misfits[0]:
            best = round(float(candidates[misfits.argmin() - 1]), 4)
        candidates = (best + step * torch.arange(-7, 8, dtype=torch.float64)).clamp(-0.995, 0.995)
    return best


def find_window(probe: AmplitudeProbe) -> Window:
    """Find the extractor's window and its pre-emphasis."""
    rough = _measured(probe, 0)
    emphasis = _emphasis(probe, rough)
    return _measured(probe, emphasis) if emphasis else rough
