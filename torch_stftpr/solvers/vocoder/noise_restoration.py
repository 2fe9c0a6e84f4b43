"""Noise restoration (``predicted``): gives back the noise that an acoustic model has smoothed away.

A model predicts the mean of a noisy band, and a solver can meet so smooth a mel only with steady tones. So the upper
band of the sound is exchanged for noise with the same short-time magnitudes, as far as the mel is smoother than a true
one would be.
"""

import torch
from torch import Tensor

from ...core.module import TableModule
from ...core.numerics import fast_size, positive_square, unit_gain
from ...stft.transform import analyse, with_real_ends
from ..bands import Bands
from ..grid import Grid
from .short_frames import ShortFrames
from .tuned import NOISE, NoiseTuning

# The noise repeats after this many short frames, and its own texture is measured on this many of the mel's.
_PERIOD = 256
_NOISE_FRAMES = 200
# Bands this far below the peak, in nepers, are empty. A bend below this share of noise's is that of a floor.
_EMPTY = 8.0
_FLAT = 1e-3
# Keeps the logarithm of silence finite.
_TINY = 1e-12


def _bends(level: Tensor) -> Tensor:
    """The size of the second difference in both time and band, for the inner values of ``(batch, frame, band)``."""
    along = level[:, 2:] + level[:, :-2] - 2 * level[:, 1:-1]
    return (along[..., 2:] + along[..., :-2] - 2 * along[..., 1:-1]).abs()


def _noise(length: int, seed: int) -> Tensor:
    return torch.randn(1, length, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


class NoiseRestoration(TableModule):
    """Measures how smooth a mel is, by ``counts``, and makes its sound that much noisier when it is called."""

    def __init__(self, grid: Grid, bands: Bands, tuning: NoiseTuning = NOISE) -> None:
        super().__init__()
        self.tuning = tuning
        self.upper = bands.constant("mean").shape[1] // 2
        hop = fast_size(max(round(bands.sample_rate * tuning.seconds / 2), 2))
        with torch.device("cpu"):
            stft = analyse(_noise(grid.framing.span(_NOISE_FRAMES), 0), grid.constant("window"), grid.framing, True)
            level = (stft.abs() ** bands.power @ bands.constant("mean")).log() / bands.power
            self.register_table("noise_bends", _bends(level[..., self.upper :])[0].median(0).values)
            window = torch.hann_window(2 * hop, dtype=torch.float64).sqrt()
            self.frames = ShortFrames(window, hop)
            hiss = self.frames.stft(_noise(_PERIOD * hop, 1).repeat(1, 2), 0)[0, 1 : _PERIOD + 1] / window.norm()
            self.register_table("hiss", torch.view_as_real(with_real_ends(hiss, 2 * hop)))
            hertz = torch.fft.rfftfreq(2 * hop, 1 / bands.sample_rate, dtype=torch.float64)
            ramp = (hertz - tuning.lowest) / (tuning.whole - tuning.lowest)
            self.register_table("ramp", ramp.clamp(0, 1))

    def counts(self, amplitude: Tensor, peak: Tensor) -> Tensor:
        """Counts ``(batch, 2)`` of the smooth and of all values in a mel. Those of separate chunks can be summed.

        Its ``peak`` is ``(batch, 1, 1)``. Frames of zeros, which pad a batch, have no say.
        """
        level = (amplitude[..., self.upper :].detach() / (peak + (peak == 0)) + _TINY).log()
        bends = _bends(level) / self.table("noise_bends", level)
        lowest = torch.minimum(level[:, 1:-1], torch.minimum(level[:, 2:], level[:, :-2]))[..., 1:-1]
        is_heard = (lowest > -_EMPTY) & (bends > _FLAT)
        smooth = (1.5 - bends / self.tuning.bend).clamp(0, 1)
        return torch.stack([smooth * is_heard, is_heard.to(smooth.dtype)], 1).sum((2, 3))

    def forward(self, sound: Tensor, first: int, counts: Tensor) -> Tensor:
        """Add noise to ``sound`` ``(batch, time)``, which begins at sample ``first``. Gradients hold the phases."""
        tuning = self.tuning
        smooth_share = counts[:, :1] / (counts[:, 1:] + 1)
        gate = ((smooth_share - tuning.shut) / (tuning.open - tuning.shut)).clamp(0, 1)
        share = (gate * self.table("ramp", sound))[:, None]
        stft = self.frames.stft(sound, first)
        places = (torch.arange(stft.shape[1], device=sound.device) + first // self.frames.framing.hop_length) % _PERIOD
        hiss = torch.view_as_complex(self.table("hiss", sound).index_select(0, places))
        held = stft.detach() * unit_gain(sound)[..., None]
        size = (stft.real * held.real + stft.imag * held.imag) * positive_square(held).rsqrt()
        change = stft * ((1 - share).sqrt() - 1) + hiss * (size * (tuning.gain * share.sqrt()))
        return sound + self.frames.sound(change, first, sound.shape[-1])
