"""The short frames of a waveform on which the post-filter works."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.module import TableModule
from ...stft.framing import Framing, fit


class ShortFrames(TableModule):
    """Frames under a ``window`` that lie at fixed places of the whole sound, however that is cut into pieces.

    The squares of windows ``hop`` apart must add up to a constant.
    """

    def __init__(self, window: Tensor, hop: int) -> None:
        super().__init__()
        self.framing = Framing(len(window), hop, "none")
        self.register_table("window", window)
        self.register_table("synthesis", window * (hop / window.square().sum()))

    def _lead(self, first: int) -> int:
        return self.framing.n_fft - self.framing.hop_length + first % self.framing.hop_length

    def stft(self, sound: Tensor, first: int) -> Tensor:
        """The STFT ``(batch, frame, bin)`` of a ``sound`` ``(batch, time)`` that begins at sample ``first``."""
        padded = F.pad(sound, (self._lead(first), self.framing.n_fft - 1))
        return torch.fft.rfft(self.framing.frames(padded) * self.table("window", sound))

    def sound(self, stft: Tensor, first: int, length: int) -> Tensor:
        """The inverse of ``stft``, which must be real at DC and Nyquist."""
        frames = torch.fft.irfft(stft, self.framing.n_fft)
        return fit(self.framing.overlap_add(frames, self.table("synthesis", frames))[:, self._lead(first) :], length)
