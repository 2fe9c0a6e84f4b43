"""Speech enhancement: one network, and five ways from its output to the waveform."""

from typing import Any, Literal

import torch
from torch import Tensor

import torch_stftpr as pr

from .base import GatedCNN, Reconstructor, log_features

_OUTPUTS = {"mask": 1, "complex_mask": 2, "layer": 5, "reference": 1, "sources": 2}
_LABELS = {"complex_mask": "complex mask", "layer": "five magnitudes"}


def si_sdr(reference: Tensor, estimate: Tensor) -> Tensor:
    """The scale-invariant signal-to-distortion ratio of each item, in dB."""
    target = (
        reference * (reference * estimate).sum(-1, keepdim=True) / (reference.square().sum(-1, keepdim=True) + 1e-9)
    )
    return 10 * ((target.square().sum(-1) + 1e-9) / ((estimate - target).square().sum(-1) + 1e-9)).log10()


class Enhancer(Reconstructor):
    """Removes noise or music from speech. The network always sees the five magnitudes of the mixture.

    Args:
        output: a mask, with the mixture's phase; a complex mask; a mask and four gains for the other windows,
            through the polarized inversion; a mask, with the mixture as ``reference``; or masks for the speech and
            the noise, through ``SourceInversion``.
        n_iter: iterations of the polarized inversion, from the masked mixture.
    """

    def __init__(
        self,
        output: Literal["mask", "complex_mask", "layer", "reference", "sources"] = "layer",
        n_iter: int = 4,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.save_hyperparameters()
        self.network = GatedCNN(5, _OUTPUTS[output], self.hparams.width, self.hparams.depth, dilated=True)
        self.invert = pr.InverseSTFTMagnitude(self.spec, n_iter=n_iter)
        self.one_window = pr.SpectrogramInversion(self.hparams.n_fft, hop_length=self.hparams.hop_length, power=1)
        self.separate = pr.SourceInversion(self.one_window)

    @property
    def label(self) -> str:
        return _LABELS.get(self.hparams.output, self.hparams.output)

    def forward(self, mixture: Tensor) -> Tensor:
        """``(batch, time)`` to the speech in it."""
        values, stft = self.network(log_features(self.spec(mixture))), self.stft(mixture)
        if self.hparams.output == "reference":
            return self.one_window(stft.abs() * 1.2 * values[:, 0].sigmoid(), reference=mixture)
        if self.hparams.output == "sources":
            return self.separate(stft.abs()[:, None] * 1.2 * values.sigmoid(), mixture)[:, 0]
        masked = stft * 1.2 * values[:, 0].sigmoid()
        if self.hparams.output == "complex_mask":
            masked = masked * torch.exp(1j * values[:, 1])
        start = self.istft(masked, mixture.shape[-1])
        if self.hparams.output != "layer":
            return start
        mixes = self.spec(start)[:, 1:] * values[:, 1:].tanh().exp()
        return self.invert(torch.cat([masked.abs()[:, None], mixes], 1), start=start)

    def loss(self, batch: Tensor) -> Tensor:
        """Minus the SNR in dB, for pairs ``(batch, 2, time)`` of speech and its mixture."""
        if batch.ndim != 3:
            raise ValueError(
                "an enhancer trains on mixtures, but the data has none. Set --data.noise to made or a folder."
            )
        speech, mixture = batch.unbind(1)
        floor = 1e-3 * mixture.square().sum(-1) + 1e-9
        return (
            10
            * (((self(mixture) - speech).square().sum(-1) + floor) / (speech.square().sum(-1) + floor)).log10().mean()
        )

    def validation_step(self, batch: Tensor) -> None:
        self.log("si_sdr", si_sdr(batch[:, 0], self(batch[:, 1])).mean(), prog_bar=True, sync_dist=True)

    test_step = validation_step
