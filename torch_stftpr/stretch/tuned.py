"""The tuned constants of a stretch. ``examples/tuning/stretching.py`` checks them."""

from typing import NamedTuple


class StretchTuning(NamedTuple):
    """How the turns are found, and which window a sound gets."""

    freq_variance: float = 5.0  # of a step along frequency, as a multiple of that of a step in time
    sparser: float = 0.8  # the long window is taken if its magnitudes sum to less than this share of the short one's
