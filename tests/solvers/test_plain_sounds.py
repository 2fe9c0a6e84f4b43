"""Beeps, steps and noises, with few bands or many, keep their level and their peak in both inversions of a mel."""

import math

import pytest
import torch
import torch.nn.functional as F
from common import highest_line
from support import noise, speech
from torchaudio.transforms import MelSpectrogram

import torch_stftpr as pr

pytestmark = pytest.mark.filterwarnings("ignore:At least one mel filterbank")
kinds = pytest.mark.parametrize("kind", [pr.MelSpectrogramInversion, pr.MelVocoder])
SLANEY = {"norm": "slaney", "mel_scale": "slaney"}
TIME = torch.arange(4800)


def beep(hertz, fade):
    envelope = (torch.minimum(TIME, 4800 - TIME) / fade).clamp_max(1)
    return F.pad(0.3 * envelope * (2 * math.pi * hertz / 16000 * TIME).sin(), (1600, 1601))


def sounds():
    white = 0.1 * noise(8001)
    pink = torch.fft.irfft(torch.fft.rfft(white) * 20 / torch.arange(4001).clamp_min(50).sqrt(), 8001)
    step = torch.where(torch.arange(8001) < 4000, 0.03, 1)
    tone = 0.3 * (torch.arange(8001) * 0.31).sin()
    beeps = {f"{hertz} Hz, {fade}": beep(hertz, fade) for hertz in (220, 440, 600, 1000, 3100) for fade in (1, 160)}
    steps = {"tone up": tone * step, "tone down": tone * step.flip(0), "noise up": white * step}
    return beeps | steps | {"white": white, "pink": pink, "burst": F.pad(white[:2001], (3000, 3000))}


@kinds
@pytest.mark.parametrize("n_mels", [23, 40, 80, 128])
@pytest.mark.parametrize(("n_fft", "hop"), [(400, 160), (512, 128), (1024, 256)])
@pytest.mark.parametrize("options", [{}, SLANEY | {"power": 1}], ids=["htk", "slaney"])
def test_level_and_peak_hold(kind, n_mels, n_fft, hop, options):
    mel = MelSpectrogram(16000, n_fft, hop_length=hop, n_mels=n_mels, **options)
    x = torch.stack(list(sounds().values()))
    y = kind(mel)(mel(x), 8001)
    given, found = ((mel(sound).sum((1, 2))) ** (1 / mel.power) for sound in (x, y))
    tolerance = 2.5 if kind is pr.MelVocoder else 1  # Its few iterations cannot settle a pure tone at a large hop.
    assert (20 * (found / given).log10()).abs().max() <= tolerance
    # Wide bands cannot tell a tone from a narrow noise. That has twice the peak, and at power 1 less energy.
    levels = 20 * (y.norm(dim=1) / x.norm(dim=1)).log10()
    assert levels.max() <= 2 and levels.min() >= (-tolerance if mel.power == 2 else -9)
    peaks = y.abs() / x.abs().amax(1, keepdim=True)
    # The reflection of a tone has a cusp at the first sample, which comes back as a spike.
    assert peaks.max() <= 3 and peaks[:, 16:].max() <= (2 if n_mels >= 80 else 3)


@kinds
@pytest.mark.parametrize(("n_fft", "n_mels"), [(512, 23), (1024, 23), (2048, 20), (2048, 40)])
def test_few_bands_add_no_rumble(kind, n_fft, n_mels):
    x = speech()[0][16000:48001]
    x = x - x.mean()
    mel = MelSpectrogram(16000, n_fft, hop_length=n_fft // 4, n_mels=n_mels)
    y = kind(mel)(mel(x), len(x))
    power = torch.fft.rfft(y).abs().square()
    assert power[:80].sum() <= 0.1 * power.sum() and abs(20 * math.log10(y.norm() / x.norm())) <= 1


@kinds
@pytest.mark.parametrize(("n_fft", "hop", "n_mels"), [(512, 160, 40), (400, 160, 80), (640, 160, 64), (1024, 256, 80)])
def test_steady_noise_gets_no_comb(kind, n_fft, hop, n_mels):
    mel = MelSpectrogram(16000, n_fft, hop_length=hop, n_mels=n_mels)
    assert highest_line(kind(mel), mel) <= 3
