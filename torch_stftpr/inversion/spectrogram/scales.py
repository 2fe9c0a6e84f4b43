"""The scales on which magnitudes may come, and the signs that a wrong one was named."""

import math
import warnings

from torch import Tensor

from ... import _checks
from ..._numerics import modulus
from ..._runtime import on_host

SCALES = ("linear", "log", "log10", "db")
# Even white noise spans twice as many decibels. Values that were normalised to ±4, or to variance 1, span fewer.
_LEAST_DECIBELS = 10


def to_amplitude(values: Tensor, scale: str, power: float) -> Tensor:
    """``values`` on a linear scale and at power 1. Decibels are those of the power, whatever the ``power``."""
    if scale == "linear":
        return modulus(values, 1 / power)
    exponent = {"log": 1 / power, "log10": math.log(10) / power, "db": math.log(10) / 20}[scale]
    return (values * exponent).exp()


def warn_of_wrong_scale(values: Tensor, scale: str) -> None:
    """Warn if ``values`` do not look as if they were on that ``scale``, unless the look would wait for a device."""
    if scale == "linear":
        _checks.not_logarithmic(values, 'If so, pass scale="log", "log10" or "db".')
    elif scale == "db" and on_host(values) and values.numel():
        problem = squeezed_decibels(values)
        if problem:
            warnings.warn(problem, stacklevel=2)


def squeezed_decibels(values: Tensor) -> str:
    """What is wrong with ``values`` if they span too little to be decibels; or else nothing."""
    lowest, highest = values.detach().aminmax()
    span = float(highest - lowest)
    if not 0 < span < _LEAST_DECIBELS:
        return ""
    return (
        f"decibels of a sound span tens of dB, but these span only {span:.2g}. Were they normalised, such as to 0…1? "
        "If so, undo that first, or use a recipe."
    )
