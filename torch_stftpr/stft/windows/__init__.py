"""Window families."""

from .custom import CustomWindows
from .family import Windows
from .gauss import FractionalGaussWindows
from .hermite import HermiteWindows
from .polarized import PolarizedWindows

__all__ = ["CustomWindows", "FractionalGaussWindows", "HermiteWindows", "PolarizedWindows", "Windows"]
