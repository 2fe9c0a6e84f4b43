"""What the vocoder's options do to the sound that its solver has made."""

from torch import Tensor

from ..._module import TableModule
from .high_band import HighBand
from .roughness import Roughness


class Finish(TableModule):
    """Gives the noise back, and then fills the high band. Either part may be missing."""

    def __init__(self, roughness: Roughness | None, high_band: HighBand | None) -> None:
        super().__init__()
        self.roughness = roughness
        self.high_band = high_band
        # The samples on each side of one that its result depends on.
        self.reach = sum(part.frames.framing.n_fft for part in (roughness, high_band) if part is not None)

    def votes(self, amplitude: Tensor, peak: Tensor) -> Tensor:
        """``Roughness.votes``. Those of several parts of a mel add up."""
        return amplitude.new_zeros(()) if self.roughness is None else self.roughness.votes(amplitude, peak)

    def forward(self, sound: Tensor, first: int, votes: Tensor) -> Tensor:
        """``sound`` ``(batch, time)`` begins at sample ``first`` of the whole, whose mel gave these ``votes``."""
        sound = sound if self.roughness is None else self.roughness(sound, first, votes)
        return sound if self.high_band is None else self.high_band(sound, first)
