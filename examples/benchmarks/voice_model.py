"""A voice that can be made at any speed and pitch, so that a stretch has a truth to be compared with."""

import math
from functools import cache

import torch
from torch import Tensor

RATE, SECONDS = 16000, 3
# The middle, the swing and the bandwidth of each formant, in Hz.
_FORMANTS = ((520, 220, 90), (1500, 550, 120), (2600, 250, 170), (3600, 150, 250))


@cache
def modelled_voice(seed: int, speed: float = 1, pitch: float = 1) -> Tensor:
    """Syllables with a gliding pitch and moving formants. ``pitch`` scales every frequency."""
    generator = torch.Generator().manual_seed(seed)
    time = torch.arange(round(SECONDS * RATE / speed), dtype=torch.float64) * speed / RATE

    def wander(hertz: float) -> Tensor:
        speeds, phases = torch.rand(2, 3, 1, generator=generator, dtype=time.dtype)
        return (2 * math.pi * (hertz * (0.4 + speeds) * time + phases)).sin().sum(0) / 2

    fundamental = (100 + 120 * float(torch.rand((), generator=generator))) * (0.2 * wander(2) + 0.04 * wander(7)).exp()
    numbers = torch.arange(1, 49)[:, None]
    frequency = numbers * fundamental
    response = (1 - frequency / 5500).clamp(0, 0.2) / (1 + 1j * frequency / 400)
    for middle, swing, bandwidth in _FORMANTS:
        centre = middle + swing * wander(4)
        response = response * centre**2 / (centre**2 - frequency**2 + 1j * bandwidth * frequency)
    cycles = pitch * fundamental.cumsum(0) / RATE
    sound = (response * torch.exp(2j * math.pi * numbers * cycles)).real.sum(0) * (7 * wander(5) + 1).sigmoid()
    return (0.5 * sound / sound.abs().max() + 3e-4 * torch.randn(len(time), generator=generator)).float()


def click_share(sound: Tensor) -> float:
    """The largest share of the energy that lies within 3 ms."""
    energy = sound.double().square()
    return float(energy.unfold(0, 3 * RATE // 1000, 1).sum(-1).max() / energy.sum())
