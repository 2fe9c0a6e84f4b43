"""A small reimplementation of Deep Griffin-Lim iteration (arXiv 1903.03971)."""

from typing import Any

import torch
from torch import Tensor

from .base import GatedCNN, Reconstructor, log_features


class DeepGriffinLim(Reconstructor):
    """Griffin-Lim in which one network, shared by all iterations, removes the residual error after each.

    It is trained as a denoiser: one iteration from a noisy STFT should give the clean one. Untrained, it is plain
    Griffin-Lim. Unlike the published network it sees phases relative to the current estimate's, which a network
    this small cannot learn to do in minutes.

    Args:
        n_iter: iterations at inference.
    """

    def __init__(self, n_iter: int = 32, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.save_hyperparameters()
        self.network = GatedCNN(self.channels + 10, 2, self.hparams.width, self.hparams.depth)

    @property
    def label(self) -> str:
        return f"Deep Griffin-Lim {self.hparams.n_iter} ({self.channels} of 5 windows)"

    def iterate(self, stft: Tensor, magnitude: Tensor, features: Tensor, length: int) -> Tensor:
        amplitude = magnitude[:, 0].abs()
        projected = amplitude * stft.sgn()
        consistent = self.stft(self.istft(projected, length))
        phase = consistent.sgn()
        frame = phase.conj() / (amplitude + consistent.abs() + 1e-12)
        carrier = self.spec.windows.carrier[: stft.shape[1], None].to(stft.dtype)
        steps = [phase.roll(-1, 2) * phase.conj() * carrier, phase.roll(-1, 1) * phase.conj()]
        views = torch.stack([stft.sgn() * phase.conj(), projected * frame, consistent * frame, *steps], 1)
        residual = self.network(torch.cat([features, views.real, views.imag], 1))
        return consistent - torch.complex(*residual.unbind(1)) * phase * amplitude

    def forward(self, magnitude: Tensor, length: int) -> Tensor:
        features = log_features(magnitude[:, : self.channels])
        turns = torch.rand(magnitude[:, 0].shape, generator=torch.Generator().manual_seed(0)).to(magnitude.device)
        stft = torch.exp(2j * torch.pi * turns)
        for _ in range(self.hparams.n_iter):
            stft = self.iterate(stft, magnitude, features, length)
        return self.istft(magnitude[:, 0].abs() * stft.sgn(), length)

    def loss(self, waveform: Tensor) -> Tensor:
        magnitude, clean = self.observe(waveform), self.stft(waveform)
        # Noise in proportion to each coefficient, from 6 dB above it to 18 dB below.
        level = 2 ** (1 - 4 * torch.rand(len(clean), 1, 1, device=clean.device))
        noisy = clean + level * clean.abs() * torch.randn_like(clean)
        output = self.iterate(noisy, magnitude, log_features(magnitude[:, : self.channels]), waveform.shape[-1])
        error = torch.view_as_real(output - clean).abs().sum((1, 2, 3))
        return (error / (level.flatten() * clean.abs().sum((1, 2)) + 1e-6)).mean()
