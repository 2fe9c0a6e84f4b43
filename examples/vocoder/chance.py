"""Random numbers and curves for the synthetic signals."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d

Array = NDArray[np.floating]

RATE, LENGTH = 16000, 49152
# Slow curves, such as a pitch, have one value for each millisecond.
PER_MS = RATE // 1000
MILLISECONDS = LENGTH // PER_MS


class Chance(np.random.Generator):
    """A generator with a few more kinds of draw."""

    def __init__(self, seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def happens(self, probability: float) -> bool:
        return self.random() < probability

    def scale(self, low: float, high: float, size: int | None = None) -> float | Array:
        """Uniform on a logarithmic axis."""
        return np.exp(self.uniform(np.log(low), np.log(high), size))

    def noise(self, length: int = LENGTH) -> Array:
        return self.standard_normal(length)

    def wander(self, period: float) -> Array:
        """A slow curve of about variance 1, which changes within ``period`` ms."""
        knots = self.noise(int(MILLISECONDS / period) + 3)
        line = np.interp(np.arange(MILLISECONDS) / period + self.random(), np.arange(len(knots)), knots)
        return 1.3 * smoothed(line, 0.7 * period)


def smoothed(curve: Array, span: float) -> Array:
    """A slow ``curve``, averaged over ``span`` ms along its last axis."""
    window = np.hanning(int(span) + 3)
    return convolve1d(np.asarray(curve, float), window / window.sum(), mode="nearest")


def per_sample(curve: Array) -> Array:
    return np.interp(np.arange(LENGTH) / PER_MS, np.arange(len(curve)), curve)


def normalised(signal: Array) -> Array:
    return signal / (signal.std() + 1e-9)
