"""Batches of synthetic signals, each for one of many mel settings."""

import random
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import lightning
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torchaudio.functional import melscale_fbanks

from torch_stftpr.solvers.bands import Bands
from torch_stftpr.solvers.grid import Grid
from torch_stftpr.solvers.mel import MelSolver
from torch_stftpr.solvers.settings import Settings
from torch_stftpr.solvers.vocoder.prediction import Predictor

from . import sounds
from .chance import LENGTH, RATE, Chance, normalised
from .voices import voice

# Each kind of signal, and its share of all.
_KINDS = {
    voice: 0.68,
    sounds.music: 0.21,
    sounds.tones: 0.02,
    sounds.beeps: 0.035,
    sounds.noises: 0.03,
    sounds.clicks: 0.025,
}
_WINDOWS = [torch.hann_window] * 7 + [
    torch.hamming_window,
    torch.blackman_window,
    lambda n: torch.hann_window(n) ** 0.85,
]
_RANDOM_SETTINGS = 220


class Setting(NamedTuple):
    """One way to make a mel."""

    grid: Grid
    bands: Bands
    predictor: Predictor


class Batch(NamedTuple):
    """Signals at a level at which the peak of ``given`` is at most 1, as the vocoder would scale it."""

    setting: Setting
    signal: Tensor  # (batch, span)
    stft: Tensor  # (batch, frame, freq)
    mel: Tensor  # (batch, frame, band)
    given: Tensor  # that mel, perhaps with noise or blurred


def _setting(
    width: int, hop: int, n_mels: int, power: int, kind: str, top: float = 8000, low: float = 0, **options: object
) -> Setting:
    """Signals at 16 kHz stand for all rates: only durations matter, and the filters above 8 kHz are left out."""
    n_fft = options.pop("n_fft", width)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "At least one mel filterbank")
        filters = melscale_fbanks(n_fft + 1, low, top, n_mels, 2 * RATE, None, kind)[: n_fft // 2 + 1]
    filters = filters[:, filters.sum(0) > 1e-3]
    solver = MelSolver(
        Settings(n_fft, hop, power=power, win_length=width, filterbank=filters, sample_rate=RATE, **options)
    )
    return Setting(solver.grid, solver.bands, Predictor(solver.grid, solver.bands))


def _random_setting(draw: random.Random) -> Setting:
    width = 8 * round(draw.choice([20, 25, 32, 32, 36, 43, 46, 46, 50, 58, 64, 64, 93, 128]) * draw.uniform(1.9, 2.1))
    return _setting(
        width,
        hop=round(width * draw.choice([0.25] * 7 + [0.125, 0.2, 0.33, 0.4, 0.5])),
        n_mels=draw.choice([40, 64, 80, 80, 80, 80, 100, 128, draw.randint(30, 160), draw.randint(16, 40)]),
        power=draw.choice([1, 2]),
        kind=draw.choice(["slaney", "htk"]),
        top=draw.choice([4000, 7600, 8000, 8000, 8000, 11025, 12000, 16000]),
        low=draw.choice([0, 0, 0, 20, 55]),
        n_fft=2 * round(width / 2 * (draw.uniform(1, 2.6) if width < 900 and draw.random() < 0.3 else 1)),
        window_fn=draw.choice(_WINDOWS),
    )


def _settings(draw: random.Random) -> list[Setting]:
    """The most common settings many times, and random ones once each."""
    common = [
        (_setting(1024, 256, 80, 1, "slaney"), 150),
        (_setting(744, 186, 80, 1, "slaney"), 56),  # 1024/256 at 22.05 kHz
        (_setting(744, 186, 80, 1, "slaney", top=11025), 26),
        (_setting(684, 171, 100, 1, "htk", top=12000), 30),  # 1024/256 at 24 kHz
        (_setting(1024, 256, 80, 2, "htk"), 36),
        (_setting(1488, 372, 80, 2, "htk", top=11025), 8),  # 2048/512 at 22.05 kHz
        (_setting(2048, 512, 80, 2, "htk"), 8),
        (_setting(400, 160, 80, 2, "slaney"), 32),
        (_setting(400, 160, 80, 2, "htk"), 8),
        (_setting(400, 160, 80, 2, "htk", low=20, n_fft=512, window_fn=_WINDOWS[-1]), 10),
        (_setting(400, 160, 23, 2, "htk", low=20, n_fft=512, window_fn=_WINDOWS[-1]), 4),
        (_setting(512, 160, 40, 2, "htk"), 6),
    ]
    return [setting for setting, count in common for _ in range(count)] + [
        _random_setting(draw) for _ in range(_RANDOM_SETTINGS)
    ]


def _made(chance: Chance, kind: object) -> np.ndarray:
    signal = kind(chance)
    is_bare = kind in (sounds.tones, sounds.beeps, sounds.noises, sounds.clicks) and chance.happens(0.6)
    return normalised(signal if is_bare else sounds.recorded(chance, signal)).astype(np.float32)


def signal_pool(shares: dict[Callable, float], count: int, seed: int) -> Tensor:
    """``count`` synthetic signals of three seconds, by generators that each make their share."""
    chance = Chance(seed)
    kinds = chance.choice(list(shares), count, p=list(shares.values()))
    return torch.from_numpy(np.stack([_made(chance, kind) for kind in kinds]))


def _blurred(level: Tensor, draw: random.Random) -> Tensor:
    """Log amplitudes ``(frame, band)`` as an acoustic model predicts them: smoothed, and slowly off."""
    time, band = draw.uniform(0.05, 0.33), draw.uniform(0, 0.22)
    kernel = torch.outer(torch.tensor([time, 1 - 2 * time, time]), torch.tensor([band, 1 - 2 * band, band]))
    level = F.conv2d(F.pad(level[None, None], (1, 1, 1, 1), "replicate"), kernel[None, None])
    knots = torch.randn(1, 1, level.shape[2] // 8 + 2, level.shape[3] // 8 + 2)
    return (level + draw.uniform(0, 0.16) * F.interpolate(knots, level.shape[2:], mode="bicubic"))[0, 0]


def _spoiled(mel: Tensor, power: float, noisy: float, blurred: float, draw: random.Random) -> Tensor:
    choice = draw.random()
    if choice < noisy:
        return mel * (draw.uniform(0.03, 0.14) * power * torch.randn_like(mel)).exp()
    if choice < noisy + blurred:
        level = (mel + 1e-5**power * mel.max() + 1e-30).log() / power
        return (_blurred(level, draw) * power).exp()
    return mel


class MadeData(lightning.LightningDataModule):
    """Endless batches from a pool of synthetic signals. No recording is used.

    Args:
        signals: in the pool, of three seconds each.
        batch_size: excerpts per step.
        n_frames: of each excerpt.
        seed: of the pool, the settings and the excerpts.
        noisy: the share of the excerpts whose mel is noisy.
        blurred: the share whose mel is blurred.
    """

    def __init__(
        self,
        signals: int = 4000,
        batch_size: int = 8,
        n_frames: int = 22,
        seed: int = 0,
        noisy: float = 0.09,
        blurred: float = 0.12,
    ) -> None:
        super().__init__()
        self.signals = signals
        self.batch_size = batch_size
        self.n_frames = n_frames
        self.seed = seed
        self.noisy = noisy
        self.blurred = blurred

    def setup(self, stage: str) -> None:
        self.pool = signal_pool(_KINDS, self.signals, self.seed)
        self.draw = random.Random(self.seed)
        self.settings = _settings(self.draw)

    def batch(self) -> Batch:
        draw = self.draw
        setting = draw.choice(self.settings)
        grid, bands, _ = setting
        span = grid.framing.span(self.n_frames)
        excerpts = [draw.choice(self.pool)[draw.randrange(LENGTH - span) :][:span] for _ in range(self.batch_size)]
        signal = torch.stack(excerpts)
        stft = torch.fft.rfft(grid.framing.frames(signal) * grid.table("window", signal))
        mel = bands.per_band(stft.abs() ** bands.power)
        given = torch.stack([_spoiled(item, bands.power, self.noisy, self.blurred, draw) for item in mel])
        # An excerpt may be a quiet part of a louder whole.
        peak = (given.amax((1, 2), keepdim=True) ** (1 / bands.power)).clamp_min(10)
        gain = (-2.5 * torch.rand_like(peak).square()).exp() / peak
        return Batch(setting, signal * gain[:, 0], stft * gain, mel * gain**bands.power, given * gain**bands.power)

    def train_dataloader(self) -> Iterator[Batch]:
        return iter(self.batch, None)
