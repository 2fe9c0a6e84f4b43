"""Bandwidth extension (``full_band``): fills the band above a mel's filters with shifted copies of their top."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.module import TableModule
from ...core.numerics import fast_size, positive_square, unit_gain
from ..settings import Settings
from .short_frames import ShortFrames
from .tuned import HIGH_BAND, HighBandTuning

# Frames overlap this many times. A shift by a multiple of as many bins keeps the pulses and onsets of the copy.
_OVERLAP = 3
# The fewest bins below the filters' top.
_LEAST_BINS = 48
# As shares of that top: where the copied band begins, where the edge below the top does, and where the band ends.
_SOURCE, _EDGE, _END = 0.72, 0.91, 0.97
# The copy is made flat over this many bins.
_FLATTENED = 9
# If the geometric mean of its powers is below this share of their mean, the band holds only a tone and its leakage.
_TONAL = 0.003
# Nobody hears more, in Hz.
_HIGHEST = 20000.0


def filters_top(settings: Settings) -> float:
    """The frequency in Hz from which on no filter reaches."""
    filterbank, rate = settings.mel()
    return (int(filterbank.any(1).nonzero().max()) + 1) * rate / settings.n_fft


def has_room(settings: Settings) -> bool:
    """Whether there is a band above the filters."""
    return filters_top(settings) < _END * min(settings.mel()[1] / 2, _HIGHEST)


class HighBand(TableModule):
    """Extends a sound's bandwidth. The level follows the noise below the filters' top, so a tone adds nothing."""

    def __init__(self, settings: Settings, tuning: HighBandTuning = HIGH_BAND) -> None:
        super().__init__()
        rate = settings.mel()[1]
        top = filters_top(settings)
        hop = fast_size(round(rate * max(tuning.seconds, _LEAST_BINS / top) / _OVERLAP))
        with torch.device("cpu"):
            self.frames = ShortFrames(torch.hann_window(_OVERLAP * hop, dtype=torch.float64), hop)
            hertz = torch.fft.rfftfreq(_OVERLAP * hop, 1 / rate, dtype=torch.float64)
            top_bin = top / rate * _OVERLAP * hop
            width = _OVERLAP * round((_END - _SOURCE) * top_bin / _OVERLAP)
            self.start = round(_END * top_bin) - width
            self.first_new = int(top_bin) + 1
            bins = torch.arange(self.start, self.first_new)
            is_near = (bins - bins[:, None]).abs() <= _FLATTENED // 2
            means = torch.stack([bins < self.start + width, bins >= _EDGE * top_bin], 1).double()
            ratio = hertz[self.first_new :] / top
            gain = 10 ** ((tuning.offset_db + tuning.db_per_octave * ratio.log2()) / 20)
            rise = ((ratio - 1) / 0.02).clamp(0, 1)
            fall = ((1 - hertz[self.first_new :] / min(hertz[-1], _HIGHEST)) / 0.08).clamp(0, 1)
            self.register_table("flatten", is_near.double() / is_near.sum(0))
            self.register_table("means", means / means.sum(0))
            self.register_table("sources", (torch.arange(self.first_new, len(hertz)) - self.start) % width)
            self.register_table("gain", gain * rise * fall)

    def forward(self, sound: Tensor, first: int) -> Tensor:
        """Extend ``sound`` ``(batch, time)``, which begins at sample ``first``. Gradients hold the gains constant."""
        source = self.frames.stft(sound, first)[..., self.start : self.first_new]
        power = positive_square(source.detach() * unit_gain(sound)[..., None])
        size = (power @ self.table("flatten", sound)).sqrt()
        whole, edge = (size @ self.table("means", sound)).unbind(-1)
        # The edge is faint if the recording itself ended below the filters' top.
        level = torch.minimum(whole, 2 * edge)
        flatness = power.log().mean(-1).exp() / power.mean(-1)
        flat = source * ((level * (flatness / _TONAL).clamp_max(1))[..., None] / size)
        copies = flat.index_select(-1, self.table("sources", sound)) * self.table("gain", sound)
        return sound + self.frames.sound(F.pad(copies, (self.first_new, 0)), first, sound.shape[-1])
