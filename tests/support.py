"""Synthetic signals, real recordings, and the measures that the tests share."""

import math
import os
import random
import subprocess
from functools import cache
from pathlib import Path

import pytest
import soundfile
import torch

import torch_stftpr as pr
from torch_stftpr.signals import synthetic_voice

ROOT = Path(__file__).parents[1]
AUDIO = Path(os.environ.get("STFTPR_TEST_AUDIO", ROOT.parent / "shared" / "audio"))


@cache
def recordings():
    """Name to (first channel, rate). Skips without the folder, and fails in CI."""
    paths = sorted(path for path in AUDIO.glob("*") if path.suffix in (".wav", ".flac"))
    if not paths:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no recordings in {AUDIO}; set STFTPR_TEST_AUDIO")
    loaded = {path.stem: soundfile.read(path, dtype="float32", always_2d=True) for path in paths}
    return {name: (torch.from_numpy(data[:, 0].copy()), rate) for name, (data, rate) in loaded.items()}


def speech():
    return [x for name, (x, _) in recordings().items() if name.startswith("speech")]


def clips(seconds):
    """Two clips from each recording that is long enough."""
    long = [(x, rate) for x, rate in recordings().values() if len(x) >= (2 + seconds) * rate]
    return [x[start * rate :][: seconds * rate] for x, rate in long for start in (0, 2)]


def noise(*shape, seed=0, dtype=torch.float32):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def noisy(magnitude, level, seed=0):
    return magnitude * (1 + level * noise(*magnitude.shape, seed=seed, dtype=magnitude.dtype))


@cache
def hard_signals():
    """Signals that cut the time-frequency grid apart, or hold nothing at DC and Nyquist."""
    t = torch.arange(16000, dtype=torch.float64) / 16000
    white = noise(16000, dtype=torch.float64)

    def tone(frequency, phase=0.3):
        return torch.sin(2 * math.pi * frequency * t + phase)

    def clicks(period):
        return (torch.arange(16000) % period == 100).double()

    def band(low, high):
        bins = torch.arange(8001)
        return torch.fft.irfft(torch.fft.rfft(white) * ((bins > low) & (bins < high)))

    signals = {
        "tone": tone(440),
        "tone on a bin": tone(1000),
        "two tones on bins": tone(1000) + tone(3000, 1),
        "close tones on bins": tone(1000) + tone(1250, 1),
        "fading tones": (tone(700) + tone(5000)) * torch.hann_window(16000, dtype=t.dtype),
        "square wave": tone(500).sign(),
        "constant": torch.ones_like(t),
        "sweep": torch.sin(2 * math.pi * (200 * t + 3000 * t * t)),
        "close clicks": clicks(517),
        "far clicks": clicks(1999),
        "tone and clicks": tone(1000) + clicks(1999),
        "tone bursts": tone(1000) * (7 * t % 1 < 0.5),
        "noise bursts": white * (13 * t % 1 < 0.55),
        "high-passed": band(1000, 7000),
        "two bands": band(1000, 2500) + band(4500, 7000),
    }
    return {name: x.float() for name, x in signals.items()}


def snr(x, y):
    return -20 * math.log10(max(pr.relative_error(x, y).max().item(), 1e-20))


def sc(x, y, n_fft=512, hop=128):
    window = torch.hann_window(n_fft, dtype=torch.float64)
    a, b = (torch.stft(v.double(), n_fft, hop, window=window, return_complex=True).abs() for v in (x, y))
    return 20 * math.log10(max(float(pr.spectral_convergence(a, b).max()), 1e-20))


def polarized(n_fft=512, hop=None, **options):
    return pr.STFTMagnitude(pr.PolarizedWindows(n_fft, hop), **options)


def excerpts(length):
    """``(5, length)``: a loud stretch of each recording."""
    return torch.stack([x[rate // 10 :][:length] for x, rate in recordings().values()])


def loud_cuts(length):
    """``(24, length)``: excerpts of the recordings whose first and last samples lie in a sound."""
    pieces = torch.cat([x.unfold(0, length, length // 4) for x, _ in recordings().values()])
    ends = torch.minimum(pieces[:, :256].std(-1), pieces[:, -256:].std(-1))
    return pieces[(ends / (pieces.std(-1) + 1e-3)).topk(24).indices]


def stereo_excerpt(name, length):
    recordings()
    return torch.from_numpy(soundfile.read(AUDIO / f"{name}.flac", length, 4410, dtype="float32")[0].T.copy())


def side_over_mid(x):
    """In dB, for two channels."""
    return 20 * math.log10((x[0] - x[1]).norm() / (x[0] + x[1]).norm())


def voice(length, seed=0, rate=16000):
    return synthetic_voice(length, rate, generator=torch.Generator().manual_seed(seed))


def random_chunks(x, largest, seed):
    draw, start = random.Random(seed), 0
    while start < x.shape[-1]:
        size = draw.randint(0, largest)
        yield x[..., start : start + size]
        start += size


def load_in_the_oldest_runtime(path):
    """By the Python that STFTPR_OLDEST_PYTHON names, as it does in CI."""
    if python := os.environ.get("STFTPR_OLDEST_PYTHON"):
        script = "import onnxruntime, sys; onnxruntime.InferenceSession(sys.argv[1])"
        subprocess.run([python, "-c", script, path], check=True, timeout=200)
