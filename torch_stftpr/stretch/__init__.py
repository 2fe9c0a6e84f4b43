"""A change of speed or of pitch. ``.phase_vocoder`` has the method."""

from .pitch import PitchShift
from .speed import Stretch

__all__ = ["PitchShift", "Stretch"]
