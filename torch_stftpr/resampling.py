"""A change of the sample rate by a fraction, with a windowed sinc."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ._module import TableModule

# The sinc's zero crossings on each side, the shape of its Kaiser window, and its cutoff as a share of the lower
# Nyquist frequency. They give a response that is flat up to 90 % of that, and aliases below -60 dB.
_CROSSINGS = 32
_KAISER_BETA = 6.0
_CUTOFF = 0.955


class Resampler(TableModule):
    """``(batch, time)`` at the rate ``source`` to at least as many seconds at the rate ``target``, with no delay.

    torchaudio's ``Resample`` would put its filter in the ``state_dict``, where ``.half()`` rounds it for good.
    """

    def __init__(self, source: int, target: int) -> None:
        super().__init__()
        self.source = source // math.gcd(source, target)
        self.target = target // math.gcd(source, target)
        cutoff = _CUTOFF * min(1, self.target / self.source)
        self.reach = math.ceil(_CROSSINGS / cutoff)
        # One filter for each of the ``target`` samples that take the place of ``source`` samples.
        taps = torch.arange(-self.reach, self.source + self.reach, dtype=torch.float64, device="cpu")
        places = torch.arange(self.target, dtype=torch.float64, device="cpu") * self.source / self.target
        crossings = (taps - places[:, None]) * cutoff
        inside = (1 - (crossings / _CROSSINGS).square()).clamp_min(0)
        window = (_KAISER_BETA * inside.sqrt()).i0() * (inside > 0) / taps.new_tensor(_KAISER_BETA).i0()
        self.register_table("filters", (cutoff * crossings.sinc() * window)[:, None])

    def forward(self, signal: Tensor) -> Tensor:
        if self.source == self.target:
            return signal
        padded = F.pad(signal, (self.reach, self.source + self.reach))
        return F.conv1d(padded[:, None], self.table("filters", signal), stride=self.source).mT.flatten(1)

    def extra_repr(self) -> str:
        return f"source={self.source}, target={self.target}"
