"""Approximate inversions of the magnitudes of one window: an ordinary spectrogram, or a mel spectrogram."""

from .linear import SpectrogramInversion
from .mel import MelSpectrogramInversion

__all__ = ["MelSpectrogramInversion", "SpectrogramInversion"]
