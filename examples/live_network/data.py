"""Patches of the vocoder's synthetic signals, at many windows, hops and filterbanks.

The network sees only bins and frames. So a long window is trained on a slice of the band, at a lower rate and in a
short frame, which costs a fraction of the time.
"""

import random
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor
from torchaudio.functional import melscale_fbanks
from vocoder import sounds
from vocoder.chance import RATE
from vocoder.data import signal_pool
from vocoder.voices import voice

from torch_stftpr.phase.edges import TAU
from torch_stftpr.solvers.bands import Bands
from torch_stftpr.solvers.grid import Grid
from torch_stftpr.solvers.live.network import PAST, bins_of, context_of, patch_columns, patches_of, was_trained_for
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
# A thousand patches are drawn from this many excerpts of this many frames.
_EXCERPTS = 3
_FRAMES = 26


class Setting(NamedTuple):
    """One way to make a spectrogram or a mel, of a slice of the band that has this ``rate``."""

    rate: int
    context: Tensor
    grid: Grid
    bands: Bands | None


class Patches(NamedTuple):
    """Bins with the amplitudes around them, and their true phase gradient. Each is drawn on its own."""

    patch: Tensor  # (bin, column, frame)
    context: Tensor  # (bin, value)
    in_time: Tensor  # (bin,)
    in_freq: Tensor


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
    return Setting(rate, context, grid, bands) if was_trained_for(grid) else None


def _slice_of(signal: Tensor, rate: int, place: float) -> Tensor:
    """A band of the ``signal``, moved down to fill that ``rate``. ``place`` is 0 for the lowest, and 1 for the top."""
    spectrum = torch.fft.rfft(signal)
    length = len(signal) * rate // RATE
    first = int(place * (len(spectrum) - length // 2 - 1))
    return torch.fft.irfft(spectrum[first : first + length // 2 + 1], length)


def _some_patches(pool: Tensor, setting: Setting, draw: random.Random) -> Patches:
    """A thousand bins of a few excerpts from the ``pool``. Loud ones are drawn more often."""
    rate, context, grid, bands = setting
    span = grid.framing.span(_FRAMES)
    excerpts = []
    for _ in range(_EXCERPTS):
        is_lowest = bands is not None or draw.random() < 0.65
        whole = _slice_of(draw.choice(pool), rate, 0 if is_lowest else draw.random() ** 2)
        excerpts.append((whole / whole.std().clamp_min(1e-9))[draw.randrange(len(whole) - span) :][:span])
    stft = grid.analysed(torch.stack(excerpts))
    given = stft.abs() if bands is None else bins_of(bands.of_bins(stft.abs()).flatten(0, 1), bands).view(stft.shape)
    patches = patches_of(F.pad(given, (0, 0, PAST, 0)).unfold(1, PAST + 1, 1), patch_columns(grid))
    steady = torch.exp(-1j * TAU * grid.table("turns", given))
    in_time = stft * stft.roll(1, 1).conj() * steady[0]
    in_freq = stft.roll(-1, 2) * stft.conj() * steady[1]
    weight = (in_time.abs() + in_freq.abs())[:, PAST:, :-1] ** 0.3 + 1e-9
    item, frame, row = torch.unravel_index(torch.multinomial(weight.flatten(), 1000, True), weight.shape)
    place = item, frame + PAST, row
    return Patches(patches[place], context[row], in_time[place].angle(), in_freq[place].angle())


class LiveData(lightning.LightningDataModule):
    """Endless batches from a pool of patches of synthetic signals. No recording is used.

    Args:
        signals: how many are made, of three seconds each.
        settings: how many are drawn.
        patches: in the pool, in thousands.
        batch_size: patches per step.
        seed: of the signals, the settings and the excerpts.
    """

    def __init__(
        self, signals: int = 900, settings: int = 400, patches: int = 2000, batch_size: int = 768, seed: int = 0
    ) -> None:
        super().__init__()
        self.save_hyperparameters()

    def setup(self, stage: str) -> None:
        signals = signal_pool(_KINDS, self.hparams.signals, self.hparams.seed)
        draw = random.Random(self.hparams.seed)
        settings = list(filter(None, (_setting(draw) for _ in range(self.hparams.settings))))
        drawn = [_some_patches(signals, draw.choice(settings), draw) for _ in range(self.hparams.patches)]
        self.pool = Patches(*map(torch.cat, zip(*drawn, strict=True)))

    def batch(self) -> Patches:
        rows = torch.randint(len(self.pool.patch), (self.hparams.batch_size,))
        return Patches(*(part[rows] for part in self.pool))

    def train_dataloader(self) -> Iterator[Patches]:
        return iter(self.batch, None)
