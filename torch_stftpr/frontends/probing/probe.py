"""Calls an extractor on many short test signals at once, and takes out any per-utterance CMVN."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...stft.framing import fit
from .extractor import noise, unexplained
from .timing import Timing

# Features with more distinct values than this count as unrounded.
_MOST_LEVELS = 1024


class Response(NamedTuple):
    """An extractor's features for test signals. Frame ``j`` is centred about ``j·hop - margin`` samples in."""

    values: Tensor  # (sound, frame, row)
    silence: Tensor  # (sound, 1, row): a silent frame of the same call, and so any floor that follows its peak


def line_through(x: Tensor, y: Tensor, is_used: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of ``(frame, row)``, the factor and the offset that take ``x`` closest to ``y``. Or else NaN."""
    count = is_used.sum(0)
    x_mean, y_mean = (values.where(is_used, 0).sum(0) / count for values in (x, y))
    x = (x - x_mean).where(is_used, 0)
    y = (y - y_mean).where(is_used, 0)
    factor = (x * y).sum(0) / x.square().sum(0)
    return factor, y_mean - factor * x_mean


def _rounding(values: Tensor) -> float:
    """The step to which ``values`` were rounded, as the grey levels of a picture are. It is 0 if they were not."""
    levels = values.unique()
    return float(levels.diff().median()) if 1 < len(levels) <= min(_MOST_LEVELS, values.numel() / 8) else 0.0


class Probe:
    """Measures an extractor's responses. Each call begins with the same noise, which shows any normalisation."""

    def __init__(self, timing: Timing) -> None:
        self.timing = timing
        size = max(8 * timing.hop, 2 * timing.margin)
        swell = noise(size, 8) * torch.logspace(-1, 0, size, dtype=torch.float64)
        self._swell = F.pad(swell, (timing.margin + max(-timing.lead, 0) * timing.hop, timing.margin))
        self._room = timing.length - len(self._swell)
        self.longest = self._room - 2 * timing.margin  # the samples of a sound that fits in a call
        if self.longest < 4 * timing.margin + timing.hop:
            raise unexplained(f"a frame spans {2 * timing.margin} samples, of at most {timing.length} in a call")
        quiet = self._call(noise(self._room, 9) / 1000)
        self.n_rows = quiet.shape[1]
        self._reference = self._of_swell(quiet)
        whole = self._call(2 * noise(self._room, 9))
        self.step = _rounding(whole)
        loud, is_clear = self._of_swell(whole)
        change = (loud - self._reference[0]).abs() / loud.diff(dim=0).abs().mean(0)
        self.is_normalised = bool(change[is_clear & self._reference[1]].nanmedian() > 0.02)

    def __call__(self, sounds: Tensor, rows: Tensor | slice = slice(None)) -> Response:
        """The response of those ``rows`` to each of the ``sounds`` ``(sound, time)``, of a whole number of hops."""
        timing = self.timing
        slots = F.pad(sounds, (timing.margin, timing.margin))
        n_frames = slots.shape[1] // timing.hop
        first = len(self._swell) // timing.hop + timing.lead
        values = []
        silences = []
        for group in slots.split(self._room // slots.shape[1]):
            frames = self._as_in_reference(self._call(group.flatten()))[first:][: len(group) * n_frames, rows]
            if len(frames) < len(group) * n_frames:
                raise unexplained("the features end well before the sound does")
            values.append(frames.view(len(group), n_frames, -1))
            silences.append(frames[:1].expand(len(group), 1, -1))
        return Response(torch.cat(values), torch.cat(silences))

    def _call(self, sound: Tensor) -> Tensor:
        return self.timing.call(fit(torch.cat([self._swell, sound]), self.timing.length + 2 * self.timing.margin))

    def _of_swell(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The frames of the leading noise, and which of their values are well clear of any floor."""
        end = len(self._swell) // self.timing.hop + self.timing.lead
        swell = frames[:end]
        return swell, swell - frames[end] > 0.02 * (swell.amax(0) - frames[end])

    def _as_in_reference(self, frames: Tensor) -> Tensor:
        if not self.is_normalised:
            return frames
        swell, is_clear = self._of_swell(frames)
        reference, was_clear = self._reference
        factor, offset = line_through(swell, reference, is_clear & was_clear)
        return frames * factor.nan_to_num(1) + offset.nan_to_num(0)
