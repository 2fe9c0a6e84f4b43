"""Synthetic signals, for trying things out without a recording."""

import math

import torch
from torch import Tensor


def synthetic_voice(length: int, sample_rate: int = 16000, *, generator: torch.Generator | None = None) -> Tensor:
    """Returns a synthetic voice in float32: syllables of a gliding tone with a moving formant, over faint noise.

    Args:
        length: the number of samples.
        sample_rate: the sample rate, in Hz.
        generator: the source of the random numbers.
    """
    t = torch.arange(length, dtype=torch.float64) / sample_rate

    def wander(rate: float) -> Tensor:
        speed, phase = torch.rand(2, generator=generator, dtype=t.dtype)
        return torch.sin(2 * math.pi * (rate * (0.5 + speed) * t + phase))

    pitch = 160 + 50 * wander(0.1) + 25 * wander(2)
    harmonics = torch.arange(1, max(2, min(25, sample_rate // 500)))[:, None]
    loudness = 0.3 / harmonics + torch.exp(-(((harmonics * pitch - 1100 - 700 * wander(3)) / 300) ** 2)) * 0.2
    tone = (loudness * torch.sin(2 * math.pi * harmonics * pitch.cumsum(0) / sample_rate)).sum(0)
    noise = torch.randn(length, generator=generator, dtype=t.dtype)
    return (tone * (0.55 + 0.45 * wander(4)) ** 2 * 0.7 + 0.002 * noise).float()


def paper_times() -> Tensor:
    """The grid of ``chirp`` and ``mixture``: 1024 samples on ``[-16, 16)``, so that ``dt`` is 1/32."""
    return (torch.arange(1024, dtype=torch.float64) - 512) / 32


def chirp() -> Tensor:
    """Returns a real linear chirp under a Gaussian envelope, which is too wide for one Gaussian window."""
    t = paper_times()
    return torch.exp(-math.pi * (t / 6) ** 2) * torch.cos(2 * math.pi * (1.5 * t + 0.2 * t * t))


def mixture() -> Tensor:
    """Returns five narrow Gaussians so far apart that one Gaussian window cannot relate their signs."""
    t = paper_times()
    centres = t.new_tensor([-6, -3, 0, 3, 6])
    heights = t.new_tensor([0.6, -0.7, 1, 0.7, -0.6])
    return heights @ (4**0.25 * torch.exp(-4 * math.pi * (t - centres[:, None]) ** 2))
