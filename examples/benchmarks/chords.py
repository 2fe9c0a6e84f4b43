"""Steady notes, and how well they stay in tune."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_C_MAJOR = (261.63, 329.63, 392.0)
# Each chord's sample rate, and its notes in Hz.
CHORDS = ((16000, _C_MAJOR), (22050, _C_MAJOR), (44100, tuple(note / 2 for note in _C_MAJOR)))


def chord(notes: Sequence[float], rate: int, seconds: float = 3) -> Tensor:
    time = torch.arange(int(seconds * rate), dtype=torch.float64) / rate
    return sum((2 * math.pi * note * time).sin() for note in notes).float() * 0.3


def in_tune(sound: Tensor, rate: int, notes: Sequence[float]) -> float:
    """The share of the energy within 25 cents of one of the ``notes``."""
    middle = sound[rate // 4 : -rate // 4].cpu().double()
    power = torch.fft.rfft(middle * torch.blackman_window(len(middle)), 4 * len(middle)).abs().square()
    cents = 1200 * (torch.fft.rfftfreq(4 * len(middle), 1 / rate)[:, None] / torch.tensor(notes)).log2()
    return float(power[(cents.abs() < 25).any(1)].sum() / power.sum())


def spectrum_error(original: Tensor, sound: Tensor, rate: int) -> float:
    """The relative distance in dB between the mean spectra of two sounds, at a resolution of 4 Hz."""
    window = torch.hann_window(rate // 4)
    spectra = [torch.stft(x.cpu(), rate // 4, window=window, return_complex=True) for x in (original, sound)]
    wanted, found = (spectrum.abs().square().mean(-1).sqrt() for spectrum in spectra)
    return 20 * math.log10((found - wanted).norm() / wanted.norm())
