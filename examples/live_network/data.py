"""Batches of the vocoder's synthetic signals, each for one of many windows, hops and filterbanks.

The network sees only bins and frames. So a long window is trained on a slice of the band, at a lower rate and in a
short frame, which costs a fraction of the time.
"""

import random
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import lightning
import torch
from torch import Tensor
from torchaudio.functional import melscale_fbanks
from vocoder import sounds
from vocoder.chance import RATE
from vocoder.data import signal_pool
from vocoder.voices import voice

from torch_stftpr.solvers.bands import Bands
from torch_stftpr.solvers.grid import Grid
from torch_stftpr.solvers.live.network import context_of, was_trained_for
from torch_stftpr.solvers.live.step import Integrator
from torch_stftpr.solvers.settings import Settings
from torch_stftpr.solvers.tuned import TUNING

# Each kind of signal, and its share of all.
_KINDS = {voice: 0.62, sounds.music: 0.3, sounds.tones: 0.05, sounds.clicks: 0.03}
_WINDOWS = [torch.hann_window] * 10 + [
    torch.hamming_window,
    torch.hamming_window,
    torch.blackman_window,
    lambda n: torch.kaiser_window(n, True, 8),
    lambda n: torch.hann_window(n) ** 0.85,
    lambda n: torch.hann_window(n) ** 0.5,
]
_MILLISECONDS = [8, 12, 16, 20, 20, 20, 23, 25, 32, 32, 43, 46, 64, 64, 64, 93, 128]
_HOPS = [0.125, 0.17, 0.2, 0.33, 0.4, 0.5, 0.5, 0.5] + [0.25] * 9
# The rates at which a window of that duration may be met. The network is told its width in samples.
_RATES = [8000, 16000, 16000, 16000, 16000, 22050, 24000, 44100, 48000]


class Setting(NamedTuple):
    """One way to make a spectrogram or a mel, of a slice of the band that has this ``rate``."""

    rate: int
    window: Tensor
    context: Tensor
    integrator: Integrator


class Batch(NamedTuple):
    setting: Setting
    signal: Tensor  # (batch, span)
    stft: Tensor  # (batch, frame, freq)
    given: Tensor  # (batch, frame, freq): its amplitudes, or the guess at them from a mel


def _setting(draw: random.Random) -> Setting | None:
    is_mel = draw.random() < 0.25
    duration = draw.choice([25, 32, 46, 46, 64, 64, 64, 64, 93] if is_mel else _MILLISECONDS) / 1000
    rate = next(rate for rate in (16000, 8000, 4000, 2000) if rate * duration <= (520 if is_mel else 330))
    width = 2 * round(rate * duration / 2)
    n_fft = 2 * round(width / 2 * (draw.choice([1.28, 1.28, 1.6, 2, 2.56, 4]) if draw.random() < 0.2 else 1))
    hop = round(width * draw.choice(_HOPS + [0.25] * 20 * is_mel))
    options = {"power": 1}
    if is_mel:
        n_mels = draw.choice([40, 64, 80, 80, 80, 80, 128])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "At least one mel filterbank")
            n_bins = n_fft * RATE // rate // 2 + 1
            filters = melscale_fbanks(n_bins, 0, RATE / 2, n_mels, RATE, None, draw.choice(["slaney", "htk"]))
        options = {"power": draw.choice([1, 2]), "filterbank": filters[: n_fft // 2 + 1], "sample_rate": rate}
    settings = Settings(n_fft, hop, win_length=width, window_fn=draw.choice(_WINDOWS), **options)
    grid = Grid(settings, TUNING)
    bands = Bands(settings, TUNING.prior) if is_mel else None
    context = context_of(grid, bands, grid.width * draw.choice(_RATES) / rate).float()
    return Setting(rate, settings.window.float(), context, Integrator(grid, bands)) if was_trained_for(grid) else None


def _slice_of(signal: Tensor, rate: int, place: float) -> Tensor:
    """A band of the ``signal``, moved down to fill that ``rate``. ``place`` is 0 for the lowest, and 1 for the top."""
    spectrum = torch.fft.rfft(signal)
    length = len(signal) * rate // RATE
    first = int(place * (len(spectrum) - length // 2 - 1))
    return torch.fft.irfft(spectrum[first : first + length // 2 + 1], length)


class LiveData(lightning.LightningDataModule):
    """Endless batches from a pool of synthetic signals. No recording is used.

    Args:
        signals: in the pool, of three seconds each.
        settings: how many are drawn.
        batch_size: excerpts per step.
        n_frames: of each excerpt.
        seed: of the pool, the settings and the excerpts.
    """

    def __init__(
        self, signals: int = 900, settings: int = 400, batch_size: int = 5, n_frames: int = 26, seed: int = 0
    ) -> None:
        super().__init__()
        self.save_hyperparameters()

    def setup(self, stage: str) -> None:
        self.pool = signal_pool(_KINDS, self.hparams.signals, self.hparams.seed)
        self.draw = random.Random(self.hparams.seed)
        self.settings = list(filter(None, (_setting(self.draw) for _ in range(self.hparams.settings))))

    def batch(self) -> Batch:
        draw = self.draw
        setting = draw.choice(self.settings)
        framing, bands = setting.integrator.framing, setting.integrator.bands
        span = framing.span(self.hparams.n_frames)
        excerpts = []
        for _ in range(self.hparams.batch_size):
            is_lowest = bands is not None or draw.random() < 0.65
            whole = _slice_of(draw.choice(self.pool), setting.rate, 0 if is_lowest else draw.random() ** 2)
            excerpts.append((whole / whole.std().clamp_min(1e-9))[draw.randrange(len(whole) - span) :][:span])
        signal = torch.stack(excerpts)
        stft = torch.fft.rfft(framing.frames(signal) * setting.window)
        given = stft.abs()
        if bands is not None:
            given = setting.integrator.bins_of(bands.of_bins(given).flatten(0, 1)).view_as(given)
        return Batch(setting, signal, stft, given)

    def train_dataloader(self) -> Iterator[Batch]:
        return iter(self.batch, None)
