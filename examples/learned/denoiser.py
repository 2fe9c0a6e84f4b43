"""A network that cleans corrupted magnitudes, trained through the inversion."""

from typing import Any, Literal

import torch
import torchaudio
from torch import Tensor

import torch_stftpr as pr

from .base import GatedCNN, Reconstructor, log_features


class Denoiser(Reconstructor):
    """Predicts a gain for each magnitude, then inverts.

    Args:
        inversion: the package's layer, or 32 iterations of Griffin-Lim on the cleaned window 0.
        objective: what is compared with the truth: the spectrogram or the waveform of the inversion's output, or
            the cleaned magnitudes themselves, which leaves the inversion out of training.
        noise: the largest relative deviation of the multiplicative noise. Each clip draws a share of it.
        n_iter: iterations of refinement of the layer.
    """

    def __init__(
        self,
        inversion: Literal["layer", "griffin_lim"] = "layer",
        objective: Literal["spectrogram", "waveform", "magnitudes"] = "spectrogram",
        noise: float = 0.3,
        n_iter: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.save_hyperparameters()
        self.network = GatedCNN(self.channels, self.channels, self.hparams.width, self.hparams.depth)
        if inversion == "layer" and self.channels == 1:
            raise ValueError("the layer inverts five windows, but polarized is false. Set it to true.")
        self.invert = pr.InverseSTFTMagnitude(self.spec, n_iter=n_iter)

    @property
    def label(self) -> str:
        return "denoiser + " + {"layer": "polarized", "griffin_lim": "Griffin-Lim 32"}[self.hparams.inversion]

    def observe(self, waveform: Tensor) -> Tensor:
        magnitude = self.spec(waveform)
        level = self.hparams.noise * torch.rand(len(waveform), 1, 1, 1, device=waveform.device).clamp_min(0.05)
        return magnitude * (1 + level * torch.randn_like(magnitude))

    def clean(self, magnitude: Tensor) -> Tensor:
        magnitude = magnitude[:, : self.channels].abs()
        return magnitude * self.network(log_features(magnitude)).tanh().exp()

    def forward(self, magnitude: Tensor, length: int) -> Tensor:
        if self.hparams.inversion == "layer":
            return self.invert(self.clean(magnitude), length)
        settings = self._stft_settings()
        return torchaudio.functional.griffinlim(
            self.clean(magnitude)[:, 0], **settings, win_length=settings["n_fft"], power=1, n_iter=32, momentum=0.99,
            length=length, rand_init=True,
        )  # fmt: skip

    def loss(self, waveform: Tensor) -> Tensor:
        noisy, truth = self.observe(waveform), self.spec(waveform)
        if self.hparams.objective == "magnitudes":
            error = pr.magnitude_distance(truth[:, : self.channels], self.clean(noisy))
        elif self.hparams.objective == "waveform":
            error = pr.relative_error(waveform, self(noisy, waveform.shape[-1]))
        else:
            error = pr.magnitude_distance(truth, self.spec(self(noisy, waveform.shape[-1])))
        return (error + 1e-3).log().mean()
