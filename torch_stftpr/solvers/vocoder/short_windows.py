"""Band powers under windows that are shorter than the mel's. They place the energy within a frame."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.module import TableModule
from ...core.numerics import squared, triangles
from ...stft.framing import Framing, fit
from ..grid import Grid

# The bands are one bin wide at first, and then this share of their frequency.
_RELATIVE_WIDTH = 1 / 16
# Added to band powers, whose peak is near 1.
_FLOOR = 1e-10
# One iteration raises a band's power by at most this factor, since a weak band holds mostly errors.
_MOST_GAIN = 16.0


def _bands(n_bins: int) -> Tensor:
    """Bands ``(bin, band)`` that sum to 1 in each bin."""
    centres = [-1.0, 0.0]
    while centres[-2] < n_bins - 1:
        centres.append(centres[-1] + max(1, centres[-1] * _RELATIVE_WIDTH))
    return triangles(torch.arange(n_bins), torch.tensor(centres, dtype=torch.float64))


class ShortWindow(TableModule):
    """``count`` short frames around the centre of each frame of ``grid``, each ``count`` times shorter than that.

    Their window is a Hann window with the energy of the long one. Bands below the bin ``lowest`` are never changed.
    """

    def __init__(self, grid: Grid, count: int, lowest: int) -> None:
        super().__init__()
        framing = grid.framing
        self.count = count
        size = framing.n_fft // count
        self.inner = Framing(size, max(round(framing.hop_length / count), 1), "none")
        self.outer = Framing(self.inner.span(count), framing.hop_length, "none")
        self.offset = (framing.n_fft - self.outer.n_fft) // 2
        length = min(round(grid.width / count), size)
        with torch.device("cpu"):
            window = fit(F.pad(torch.hann_window(length, dtype=torch.float64), ((size - length) // 2, 0)), size)
            window = window * (grid.constant("window").norm() / window.norm())
            bands = _bands(size // 2 + 1)
            self.register_table("window", window)
            self.register_table("synthesis", window * (framing.hop_length / count / window.square().sum()))
            self.register_table("bands", bands)
            self.register_table("spread", (bands.T * (torch.arange(len(bands)) >= lowest)).contiguous())

    def stft(self, padded: Tensor, n_frames: int) -> Tensor:
        """The short frames' STFT ``(batch, frame, count, bin)`` of signals ``(batch, span)``."""
        groups = self.outer.frames(padded[:, self.offset :])[:, :n_frames]
        return torch.fft.rfft(self.inner.frames(groups) * self.table("window", padded))

    def band_powers(self, powers: Tensor) -> Tensor:
        """The powers of the bins ``(..., bin)`` to those of the bands."""
        bands = self.table("bands", powers)
        return fit(powers, bands.shape[0]) @ bands + _FLOOR

    def impose(self, padded: Tensor, wanted: Tensor, strength: float, mask: Tensor | None) -> Tensor:
        """``padded``, moved towards the ``wanted`` band powers: all the way at ``strength`` 1."""
        stft = self.stft(padded, wanted.shape[1])
        ratio = (wanted / self.band_powers(squared(stft))).clamp_max(_MOST_GAIN)
        change = ratio ** (strength / 2) - 1
        if mask is not None:
            change = change * mask[..., None]
        frames = torch.fft.irfft(stft * (change @ self.table("spread", padded)), self.inner.n_fft)
        sums = self.outer.overlap_add(self.inner.overlap_add(frames, self.table("synthesis", padded)))
        return padded + fit(F.pad(sums, (self.offset, 0)), padded.shape[-1])
