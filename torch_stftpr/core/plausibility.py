"""Every check for implausible input: values on another scale than was named, or not from the tool of a recipe.

Each check reads values, so it runs only on the CPU. On a GPU it would wait for the device.
"""

import math
from typing import NamedTuple

from torch import Tensor

from .runtime import on_host
from .warning import ScaleWarning, warn

# About this many frames of an item are looked at: for its scale, and for its tool.
_SCALE_FRAMES = 16
_TOOL_FRAMES = 200
# With fewer frames than this, a band's mean says nothing.
_TELLING_FRAMES = 20
# Logarithms are told from noisy magnitudes by values below this share of minus their peak.
_NOISE = 0.2
# Even white noise spans twice as many decibels. Values that were normalised to ±4, or to variance 1, span fewer.
_LEAST_DECIBELS = 10
# log1p crowds the quiet values between 0 and the first number. A plain logarithm never has this share there.
_CROWDED_BELOW = 0.1
_CROWDED_SHARE = 0.25
# The median of decibels that were mapped to 0…1 lies above this. That of a sound's magnitudes lies far below.
_GREY = 0.15
# An acoustic model overshoots a little. So only this share of values, this far out of range, counts.
_STRAY_SHARE = 0.2
_OVERSHOOT = 0.06
# The share of the bands that must be centred on zero for features to count as standardised.
_CENTRED_SHARE = 0.9


def _sampled(values: Tensor, n_frames: int) -> Tensor:
    return values.detach()[..., :: -(-values.shape[-1] // n_frames)]


def looks_logarithmic(magnitude: Tensor) -> bool:
    """Whether some item ``(..., freq, frame)`` reaches further below zero than noise would."""
    sample = _sampled(magnitude, _SCALE_FRAMES).mT
    return bool(sample.min() < 0 and (sample.amin((-2, -1)) < -_NOISE * sample.amax((-2, -1))).any())


def warn_of_logarithms(magnitude: Tensor, remedy: str) -> None:
    """Warn if ``magnitude`` seems to hold logarithms."""
    if on_host(magnitude) and magnitude.numel() and looks_logarithmic(magnitude):
        problem = "magnitudes should not be negative, but some are, and by much. Are they log or dB values?"
        warn(f"{problem} {remedy}", ScaleWarning)


def rescaled(values: Tensor, scale: str) -> str:
    """A message if ``values`` on that ``scale`` seem to have been shifted or squeezed since. Otherwise it is empty."""
    lowest = float(values.detach().amin())
    if scale == "db" and 0 < (span := float(values.detach().amax()) - lowest) < _LEAST_DECIBELS:
        return (
            f"decibels of a sound span tens of dB, but these span only {span:.2g}. Were they normalised, such as to "
            "0…1? If so, undo that first, or use a recipe."
        )
    sample = _sampled(values, _SCALE_FRAMES)
    is_grey = scale == "linear" and lowest == 0 and (highest := float(values.detach().amax())) in (1, 255)
    if is_grey and sample.median() > _GREY * highest:
        return (
            f"most magnitudes of a sound lie far below their peak, but these fill 0…{highest:g} as grey levels do. "
            "Are they decibels that were mapped to that range? If so, undo that first."
        )
    is_positive = scale in ("log", "log10") and lowest >= 0
    if is_positive and ((sample > 0) & (sample < _CROWDED_BELOW)).float().mean() > _CROWDED_SHARE:
        return (
            "logarithms of magnitudes spread to both sides of 0, but these crowd just above it. Are they log1p? If "
            'so, pass their expm1 with scale="linear".'
        )
    return ""


def warn_of_wrong_scale(values: Tensor, scale: str) -> None:
    """Warn if ``values`` ``(..., row, frame)`` do not seem to be on that ``scale``."""
    if scale == "linear":
        warn_of_logarithms(values, 'If so, pass scale="log", "log10" or "db".')
    if on_host(values) and values.numel() and (problem := rescaled(values, scale)):
        warn(problem, ScaleWarning)


class Expected(NamedTuple):
    """The range and the statistics of the features that a ``tool`` can make."""

    tool: str
    lowest: float = -math.inf
    highest: float = math.inf
    span: float = math.inf  # from the lowest to the highest value of one item
    centred: float = 0.0  # few of its bands have a mean within this many deviations of zero
    loudest: float = math.inf  # the mean over the bands of one frame, for any sound within ±1

    def warn_unless_met(self, values: Tensor) -> None:
        """Warn of features ``(..., row, frame)`` on the CPU that the tool cannot have made."""
        sample = _sampled(values, _TOOL_FRAMES).float()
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
        if ((sample.mean(1, keepdim=True) > self.loudest) & is_sound).sum() > _STRAY_SHARE * is_sound.sum():
            return "many of these frames are louder than any sound within ±1"
        return ""

    def _standardised(self, sample: Tensor, is_sound: Tensor) -> str:
        mean = sample.nanmean(-1, keepdim=True)
        deviation = (sample - mean).square().nanmean(-1, keepdim=True).sqrt()
        centred = (mean.abs() < self.centred * deviation).float().mean((1, 2))
        if ((centred >= _CENTRED_SHARE) & (is_sound.sum((1, 2)) >= _TELLING_FRAMES)).any():
            return "each band has a mean near zero, as if it was standardised"
        return ""
