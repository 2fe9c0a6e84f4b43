"""A small reimplementation of two-stage inversion from predicted phase differences (arXiv 2505.24498)."""

from typing import Any

import torch
from torch import Tensor

from torch_stftpr import functional

from .base import GatedCNN, Reconstructor, log_features


class TwoStage(Reconstructor):
    """A network predicts the phase steps along time and frequency, and the package's synchroniser integrates them.

    The steps are learned with a von Mises loss, relative to those of a steady tone at the centre of its bin.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = GatedCNN(self.channels, 4, self.hparams.width, self.hparams.depth)

    @property
    def label(self) -> str:
        return f"two-stage ({self.channels} of 5 windows)"

    def steps(self, magnitude: Tensor) -> tuple[Tensor, Tensor]:
        """In turns, to the next frame and to the next bin, each ``(batch, freq, frame)``."""
        imag, real = self.network(log_features(magnitude[:, : self.channels])).chunk(2, 1)
        time, freq = (torch.atan2(imag, 1 + real) / (2 * torch.pi)).unbind(1)
        return time + self.spec.windows.turns[: time.shape[1], None].float(), freq + 0.5

    def forward(self, magnitude: Tensor, length: int) -> Tensor:
        (time, freq), amplitude = self.steps(magnitude), magnitude[:, 0].abs().mT
        power = (amplitude / (amplitude.amax((1, 2), keepdim=True) + 1e-12)).square() + 1e-12
        phase = functional.synchronise_adaptively(functional.edges_by_level(time.mT, freq.mT, power))
        return self.istft(functional.from_polar(amplitude, phase).mT, length)

    def loss(self, waveform: Tensor) -> Tensor:
        stft, total = self.stft(waveform), waveform.new_zeros(())
        for step, axis in zip(self.steps(self.observe(waveform)), (2, 1), strict=True):
            product = (stft.roll(-1, axis) * stft.conj()).narrow(axis, 0, stft.shape[axis] - 1)
            miss = 1 - torch.cos(2 * torch.pi * step.narrow(axis, 0, stft.shape[axis] - 1) - product.angle())
            weight = product.abs().sqrt()
            total = total + ((weight * miss).sum((1, 2)) / (weight.sum((1, 2)) + 1e-9)).mean()
        return total
