"""Front ends drawn at random, and computed from their definition."""

import random
from typing import NamedTuple

import librosa
import numpy as np
import scipy.signal

WINDOWS = ["hann", "hann", "hamming", "blackman", "bartlett", "boxcar", "cosine", ("kaiser", 7), ("tukey", 0.5)]
SCALES = {
    "linear": lambda m: 3 * m,
    "root": lambda m: m**0.3 - 1,
    "log": lambda m: np.log(np.maximum(m, 1e-9)),
    "offset": lambda m: np.log10(m + 1e-3),
    "log1p": lambda m: np.log1p(10 * m),
    "decibels": lambda m: librosa.power_to_db(m, top_db=90),
}


class Drawn(NamedTuple):
    """Calling it returns the features of a NumPy waveform."""

    rate: int
    n_fft: int
    size: int
    hop: int
    window: object
    left: int
    emphasis: float
    power: float
    n_mels: int  # or 0 for a spectrogram
    top: float
    scale: str
    has_row_gains: bool
    frames_first: bool

    def __call__(self, x):
        padded = np.pad(scipy.signal.lfilter([1, -self.emphasis], [1], x), self.left)
        frames = np.lib.stride_tricks.sliding_window_view(padded, self.size)[:: self.hop]
        spectra = abs(np.fft.rfft(frames * scipy.signal.get_window(self.window, self.size), self.n_fft)) ** self.power
        if self.n_mels:
            filters = librosa.filters.mel(sr=self.rate, n_fft=self.n_fft, n_mels=self.n_mels, fmax=self.top * self.rate)
            spectra = spectra @ filters.T
        values = SCALES[self.scale](spectra)
        if self.has_row_gains:
            rows = np.arange(values.shape[1])
            values = values * (1.5 + np.sin(rows)) + np.cos(3 * rows)
        return (values if self.frames_first else values.T).astype(np.float32)


def drawn(seed):
    draw = random.Random(seed)
    n_fft = draw.choice([256, 400, 512, 512, 1024, 1024, 2048, draw.randint(200, 1500)])
    size = draw.choice([n_fft, n_fft, draw.randint(n_fft // 2, n_fft)])
    return Drawn(
        rate=draw.choice([8000, 16000, 16000, 22050, 44100]),
        n_fft=n_fft,
        size=size,
        hop=draw.choice([size // 4, draw.randint(size // 8, size // 2)]),
        window=draw.choice(WINDOWS),
        left=draw.choice([0, size // 2, draw.randint(0, size)]),
        emphasis=draw.choice([0, 0, 0.97, round(draw.uniform(0.5, 0.99), 3)]),
        power=draw.choice([1, 1, 2, 2, 1.5]),
        n_mels=draw.choice([0, 40, 64, 80, 128]),
        top=draw.choice([0.5, 0.5, 0.36]),
        scale=draw.choice(list(SCALES)),
        has_row_gains=draw.random() < 0.3,
        frames_first=draw.random() < 0.5,
    )
