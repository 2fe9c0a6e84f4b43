"""The tuned constants at hop 1. ``examples/tuning/hop_one.py`` varies each."""

from typing import NamedTuple


class HopOneTuning(NamedTuple):
    """Which lags are read by default, and how the guide to the signs is made."""

    noise_limit: float = 2.0  # a lag is left out if its division amplifies noise this many times more than the first
    guide_lags: int = 28  # the most lags of the guide
    mending_rounds: int = 4  # in which its signs are flipped where the products across a place disagree
    damping: float = 0.01  # of its division for windows with gaps. More smears an onset, and less lets noise through
    # The power that the guide's filters expect around a lag product in a pause.
    before: float = 30.0  # the factor by which it is higher before
    after: float = 300.0  # and after, since sounds start more abruptly than they stop
    distance: float = 9.0  # the samples from the product's two factors to the middle of each slope
    slope: float = 2.0  # the samples in which it changes by e
    # The noise that they expect on a frame's autocorrelation, as a share of its energy.
    least_noise: float = 0.007  # of the first design. Each further one is for twice as much
    noise_per_mismatch: float = 5.0  # the noise to design for, over the blocks' mismatch per unit of amplification
    # A lag of which a filter finds only a share is weighted by a power of that share.
    distrust: float = 1.25  # that power, for each doubling of the noise
