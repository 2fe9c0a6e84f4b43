"""Window families."""

from .base import Windows
from .custom import CustomWindows
from .gauss import FractionalGaussWindows
from .hermite import HermiteWindows
from .polarized import PolarizedWindows

__all__ = ["CustomWindows", "FractionalGaussWindows", "HermiteWindows", "PolarizedWindows", "Windows"]
