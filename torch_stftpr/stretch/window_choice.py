"""Which window a sound needs.

A stretch detunes partials that its window does not resolve, since it takes their beating for an envelope. A long window
blurs speech and drums. The better window is the one under which the sound is sparser.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._numerics import squared


def spread(signal: Tensor, window: Tensor) -> Tensor:
    """``Σ|STFT|`` of each item ``(batch, channel, time)``, whose peak is near 1. Windows of any size compare by it."""
    size = len(window)
    frames = F.pad(signal, (size, size)).unfold(-1, size, size // 2)
    return squared(torch.fft.rfft(frames * F.normalize(window, dim=0))).sqrt_().sum((1, 2, 3))
