"""The post-filter that the vocoder's options apply to the waveform of its solver."""

import torch
from torch import Tensor

from ...core.module import TableModule
from .high_band import HighBand
from .noise_restoration import NoiseRestoration

# The share of its counts that a stream keeps from one frame to the next.
_MEMORY = 0.99


class PostFilter(TableModule):
    """Restores the noise, and then extends the bandwidth. Either part may be missing."""

    def __init__(self, noise: NoiseRestoration | None, high_band: HighBand | None) -> None:
        super().__init__()
        self.noise = noise
        self.high_band = high_band
        # The samples on each side of one that its result depends on.
        self.reach = sum(part.frames.framing.n_fft for part in (noise, high_band) if part is not None)

    def counts(self, amplitude: Tensor, peak: Tensor) -> Tensor:
        """Counts of the smooth and of all values in a mel. Those of separate chunks can be summed."""
        return amplitude.new_zeros(()) if self.noise is None else self.noise.counts(amplitude, peak)

    def forward(self, sound: Tensor, first: int, counts: Tensor) -> Tensor:
        """Filter ``sound`` ``(batch, time)``, which begins at sample ``first``, and whose mel gave these ``counts``."""
        sound = sound if self.noise is None else self.noise(sound, first, counts)
        return sound if self.high_band is None else self.high_band(sound, first)


class PostFilterStream:
    """A ``post_filter`` on a stream. It reads ahead in the look-ahead buffer, and so adds no delay."""

    def __init__(self, post_filter: PostFilter, like: Tensor) -> None:
        self.post_filter = post_filter
        self.last = like[:, :0]  # the two frames that the count of the next one needs
        self.peak = like.new_zeros(len(like), 1, 1)
        self.counts = like.new_zeros(len(like), 2)
        self.past = like.new_zeros(len(like), 0)  # the last samples that were committed
        self.position = 0  # of the first of those

    def observe(self, amplitude: Tensor) -> None:
        """Update the counts of smooth values with the frames that have just entered the buffer."""
        frames = torch.cat([self.last, amplitude], 1)
        self.last = frames[:, -2:]
        self.peak = self.peak.maximum(amplitude.amax((1, 2), keepdim=True))
        self.counts = self.counts * _MEMORY ** amplitude.shape[1] + self.post_filter.counts(frames, self.peak)

    def filtered(self, samples: Tensor, ahead: Tensor) -> Tensor:
        """The next ``samples``, filtered. Those ``ahead`` of them need not be final."""
        sound = torch.cat([self.past, samples], 1)
        result = self.post_filter(torch.cat([sound, ahead], 1), self.position, self.counts)
        result = result[:, self.past.shape[1] : sound.shape[1]]
        self.past = sound[:, -self.post_filter.reach :]
        self.position += sound.shape[1] - self.past.shape[1]
        return result
