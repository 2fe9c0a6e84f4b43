"""A change of the sample rate by a fraction, with a windowed sinc."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import checks
from .waveform_stage import WaveformStage

# The sinc's zero crossings on each side, the shape of its Kaiser window, and its cutoff as a share of the lower
# Nyquist frequency. They give a response that is flat up to 90 % of that, and aliases below -60 dB.
_CROSSINGS = 32
_KAISER_BETA = 6.0
_CUTOFF = 0.955


class Resampler(WaveformStage):
    """Resamples ``(batch, time)`` from the rate ``source`` to ``target``, with no delay and at least the same duration.

    torchaudio's ``Resample`` would put its filter in the ``state_dict``, where ``.half()`` rounds it for good.
    """

    def __init__(self, source: int, target: int) -> None:
        super().__init__()
        self.source = source // math.gcd(source, target)
        self.target = target // math.gcd(source, target)
        cutoff = _CUTOFF * min(1, self.target / self.source)
        self.reach = math.ceil(_CROSSINGS / cutoff)
        remedy = "Use rates that have a larger common divisor."
        checks.fits_memory(
            f"the filter from {source} to {target} Hz", 48 * self.target * (self.source + 2 * self.reach), remedy
        )
        # One filter for each of the ``target`` samples that take the place of ``source`` samples.
        taps = torch.arange(-self.reach, self.source + self.reach, dtype=torch.float64, device="cpu")
        places = torch.arange(self.target, dtype=torch.float64, device="cpu") * self.source / self.target
        crossings = (taps - places[:, None]) * cutoff
        inside = (1 - (crossings / _CROSSINGS).square()).clamp_min(0)
        window = (_KAISER_BETA * inside.sqrt()).i0() * (inside > 0) / taps.new_tensor(_KAISER_BETA).i0()
        self.register_table("filters", (cutoff * crossings.sinc() * window)[:, None])

    @property
    def lag(self) -> int:
        return self.source + self.reach

    def needs(self, length: Any) -> Any:
        return (length * self.source + self.target - 1) // self.target

    def gives(self, length: int) -> int:
        return max(length * self.target // self.source, 1)

    def forward(self, signal: Tensor) -> Tensor:
        if self.source == self.target:
            return signal
        return self._filtered(F.pad(signal, (self.reach, self.lag)))

    def advance(self, block: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """Resample the next block. The ``state`` holds the samples that the next filters still read."""
        if self.source == self.target:
            return block, block[:, :0]
        samples = F.pad(block, (self.reach, 0)) if state is None else torch.cat([state, block], -1)
        count = max(samples.shape[-1] - 2 * self.reach, 0) // self.source
        return self._filtered(samples) if count else samples[:, :0], samples[:, count * self.source :].clone()

    def _filtered(self, padded: Tensor) -> Tensor:
        return F.conv1d(padded[:, None], self.table("filters", padded), stride=self.source).mT.flatten(1)

    def extra_repr(self) -> str:
        return f"source={self.source}, target={self.target}"
