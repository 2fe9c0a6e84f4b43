"""Mel to waveform: a network predicts magnitudes, and the package finds their phases."""

from typing import Any

import torch
import torch.nn.functional as F
import torchaudio
from torch import Tensor, nn

import torch_stftpr as pr

from .base import Reconstructor

N_MELS = 80
# Relative to a clip's loudest band: magnitudes below this hardly count.
_FLOOR = 3e-4


def mel_transform(sample_rate: int, n_fft: int, hop_length: int) -> torchaudio.transforms.MelSpectrogram:
    bands = {"n_mels": N_MELS, "power": 1, "norm": "slaney", "mel_scale": "slaney"}
    return torchaudio.transforms.MelSpectrogram(sample_rate, n_fft, hop_length=hop_length, **bands)


class GatedCNN1d(nn.Module):
    """Residual gated convolutions over time. The last layer starts at zero."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Conv1d(inputs, width, 5, padding=2)
        self.layers = nn.ModuleList(nn.Conv1d(width, 2 * width, 3, padding=1) for _ in range(depth))
        self.last = nn.Conv1d(width, outputs, 1)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.first(features)
        for layer in self.layers:
            hidden = hidden + F.glu(layer(hidden), 1)
        return self.last(hidden).float()


class Vocoder(Reconstructor):
    """Predicts one log-magnitude spectrogram from a mel or, if ``polarized``, all five.

    Window 0 goes through ``SpectrogramInversion``. With five windows, the result is then refined against all of
    them, with little weight on the mixes, of which the network is less sure.

    Args:
        through_layer: add a loss on the spectrogram of the layer's output to the loss on the predicted magnitudes.
    """

    def __init__(self, through_layer: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.save_hyperparameters()
        if through_layer and self.channels == 1:
            raise ValueError("the layer inverts five windows, but polarized is false. Set it to true.")
        n_fft, hop = self.hparams.n_fft, self.hparams.hop_length
        self.mel = mel_transform(self.hparams.sample_rate, n_fft, hop)
        self.network = GatedCNN1d(N_MELS + 2, self.channels * self.spec.n_bins, self.hparams.width, self.hparams.depth)
        self.layer = pr.InverseSTFTMagnitude(self.spec, n_iter=1)
        self.refine = pr.InverseSTFTMagnitude(self.spec, n_iter=8, weights=[1, 0.05, 0.05, 0.05, 0.05])
        self.invert = pr.SpectrogramInversion(n_fft, 32, hop_length=hop, power=1)

    @property
    def label(self) -> str:
        return ("one window", "five windows", "five, loss through the layer")[
            self.hparams.polarized + self.hparams.through_layer
        ]

    def observe(self, waveform: Tensor) -> Tensor:
        with torch.autocast(waveform.device.type, enabled=False):
            return self.mel(waveform)

    def predict(self, mel: Tensor) -> tuple[Tensor, Tensor]:
        """The magnitudes ``(batch, 1 or 5, freq, frame)``, as corrections to the interpolated mel, and their floor."""
        filters = self.mel.mel_scale.fb
        bands = mel / filters.sum(0).clamp_min(1e-9)[:, None]
        floor = _FLOOR * bands.amax((1, 2), keepdim=True) + 1e-9
        level = (bands / floor + 1).log()
        mean = level.mean(1, keepdim=True)
        features = torch.cat([level - mean, mean / 2 - 1, (mean - mean.roll(1, -1)) * 2], 1)
        values = self.network(features).unflatten(1, (self.channels, -1))
        spread = F.pad(filters[1:-1].T[None], (1, 1), "replicate")[0].T
        first = ((spread / spread.sum(1, keepdim=True).clamp_min(1e-9)) @ (bands + floor / 10)).float().log() + values[
            :, 0
        ]
        return torch.cat([first[:, None], first[:, None] + values[:, 1:]], 1).exp(), floor[:, None]

    def forward(self, mel: Tensor, length: int) -> Tensor:
        magnitude, _ = self.predict(mel)
        sound = self.invert(magnitude[:, 0], length)
        return self.refine(magnitude, start=sound) if self.channels == 5 else sound

    def loss(self, waveform: Tensor) -> Tensor:
        (magnitude, floor), truth = self.predict(self.observe(waveform)), self.spec(waveform)

        def distance(estimate: Tensor) -> Tensor:
            """Between the logarithms, with window 0 counting as much as all the others together."""
            errors = ((estimate + floor) / (truth[:, : estimate.shape[1]] + floor)).log().abs()
            return errors[:, 0].mean() + (errors[:, 1:].mean() if estimate.shape[1] > 1 else 0)

        if not self.hparams.through_layer:
            return distance(magnitude)
        # On a quarter of the batch, since the layer costs several times as much as this small network.
        count = -(-len(waveform) // 4)
        found = self.spec(self.layer(magnitude[:count], waveform.shape[-1]))[:, 0]
        return (
            distance(magnitude)
            + 0.2 * ((found + floor[:count, 0]) / (truth[:count, 0] + floor[:count, 0])).log().abs().mean()
        )
