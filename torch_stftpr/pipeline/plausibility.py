"""Checks whether features can be on the scale that was named, and from the tool that a recipe undoes."""

import math
from typing import NamedTuple

from torch import Tensor

from ..core import checks
from ..core.runtime import on_host
from ..core.warning import warn

# About this many frames of an item are looked at. With fewer than the second number, a band's mean says nothing.
_SAMPLED_FRAMES = 200
_TELLING_FRAMES = 20
# An acoustic model overshoots a little. So only this share of values, this far out of range, counts.
_STRAY_SHARE = 0.2
_OVERSHOOT = 0.06
# The share of the bands that must be centred on zero for features to count as standardised.
_CENTRED_SHARE = 0.9
# Even white noise spans twice as many decibels. Values that were normalised to ±4, or to variance 1, span fewer.
_LEAST_DECIBELS = 10


def warn_of_wrong_scale(values: Tensor, scale: str) -> None:
    """Warn if ``values`` do not seem to be on that ``scale``. On a GPU they are not checked, since that would wait."""
    if scale == "linear":
        checks.not_logarithmic(values, 'If so, pass scale="log", "log10" or "db".')
    elif scale == "db" and on_host(values) and values.numel():
        problem = squeezed_decibels(values)
        if problem:
            warn(problem)


def squeezed_decibels(values: Tensor) -> str:
    """A message if ``values`` span too little to be decibels. Otherwise it is empty."""
    lowest, highest = values.detach().aminmax()
    span = float(highest - lowest)
    if not 0 < span < _LEAST_DECIBELS:
        return ""
    return (
        f"decibels of a sound span tens of dB, but these span only {span:.2g}. Were they normalised, such as to 0…1? "
        "If so, undo that first, or use a recipe."
    )


class Expected(NamedTuple):
    """The range and the statistics of the features that a ``tool`` can make."""

    tool: str
    lowest: float = -math.inf
    highest: float = math.inf
    span: float = math.inf  # from the lowest to the highest value of one item
    centred: float = 0.0  # few of its bands have a mean within this many deviations of zero

    def warn_unless_met(self, values: Tensor) -> None:
        """Warn of features ``(..., row, frame)`` on the CPU that the tool cannot have made."""
        sample = values[..., :: -(-values.shape[-1] // _SAMPLED_FRAMES)].float()
        sample = sample.reshape(-1, *sample.shape[-2:])
        # Padding is the same in all bands, or is not a number.
        is_sound = sample.amax(1, keepdim=True) > sample.amin(1, keepdim=True)
        problem = self._out_of_range(sample, is_sound) or self._standardised(sample.where(is_sound, math.nan), is_sound)
        if problem:
            warn(
                f"these features do not look like those of {self.tool}: {problem}, so the sound will be wrong. Undo "
                "any normalisation first, or give inverse_of the function that made them."
            )

    def _out_of_range(self, sample: Tensor, is_sound: Tensor) -> str:
        margin = _OVERSHOOT * (self.highest - self.lowest) if math.isfinite(self.highest - self.lowest) else 1.0
        strays = ((sample < self.lowest - margin) | (sample > self.highest + margin)) & is_sound
        if strays.sum() > _STRAY_SHARE * is_sound.sum() * sample.shape[1]:
            return f"its values lie in {self.lowest:.3g}…{self.highest:.3g}, and many of these do not"
        spans = sample.where(is_sound, -math.inf).amax((1, 2)) - sample.where(is_sound, math.inf).amin((1, 2))
        if (spans > 1.5 * self.span).any():
            return f"its values span at most {self.span:g}, and these span more"
        return ""

    def _standardised(self, sample: Tensor, is_sound: Tensor) -> str:
        mean = sample.nanmean(-1, keepdim=True)
        deviation = (sample - mean).square().nanmean(-1, keepdim=True).sqrt()
        centred = (mean.abs() < self.centred * deviation).float().mean((1, 2))
        if ((centred >= _CENTRED_SHARE) & (is_sound.sum((1, 2)) >= _TELLING_FRAMES)).any():
            return "each band has a mean near zero, as if it was standardised"
        return ""
