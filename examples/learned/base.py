"""What the learned models share: the measurement, a small network, the optimiser and the validation."""

from typing import Any

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_stftpr as pr


class GatedCNN(nn.Module):
    """Residual gated convolutions over frequency and time. The last layer starts at zero.

    If ``dilated``, each layer reaches twice as far as the one before.
    """

    def __init__(self, inputs: int, outputs: int, width: int, depth: int, dilated: bool = False) -> None:
        super().__init__()
        self.first = nn.Conv2d(inputs, width, 3, padding=1)
        reaches = (2**index if dilated else 1 for index in range(depth))
        self.layers = nn.ModuleList(nn.Conv2d(width, 2 * width, 3, padding=r, dilation=r) for r in reaches)
        self.last = nn.Conv2d(width, outputs, 1)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.first(features.contiguous(memory_format=torch.channels_last))
        for layer in self.layers:
            value, gate = layer(hidden).chunk(2, 1)
            hidden = hidden + value * F.silu(gate)
        return self.last(hidden).float()


def log_features(magnitude: Tensor) -> Tensor:
    """``(batch, window, freq, frame)`` on a log scale, whatever the level. Later windows are relative to the first."""
    level = (magnitude.abs() / (magnitude[:, :1].abs().amax((2, 3), keepdim=True) + 1e-12) + 1e-5).log()
    return torch.cat([level[:, :1] / 2 + 2.5, level[:, 1:] - level[:, :1]], 1)


class Reconstructor(lightning.LightningModule):
    """A model from polarized magnitudes ``(batch, 5, freq, frame)`` to a waveform. It may use only window 0.

    Args:
        polarized: whether the network sees all five windows.
        n_fft: the size of the STFT.
        hop_length: its hop.
        sample_rate: the rate of the training data, kept in the checkpoint.
        width: channels of the network.
        depth: its gated layers.
        learning_rate: Adam's first rate.
        half_life: steps after which the rate has halved.
    """

    def __init__(
        self,
        polarized: bool = False,
        n_fft: int = 256,
        hop_length: int = 64,
        sample_rate: int = 8000,
        width: int = 16,
        depth: int = 4,
        learning_rate: float = 2e-3,
        half_life: int = 1500,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.channels = 5 if polarized else 1
        self.spec = pr.STFTMagnitude(pr.PolarizedWindows(n_fft, hop_length))

    @property
    def label(self) -> str:
        """The model's name in a comparison."""
        raise NotImplementedError

    def loss(self, waveform: Tensor) -> Tensor:
        raise NotImplementedError

    def observe(self, waveform: Tensor) -> Tensor:
        """The magnitudes that the model is given for ``waveform``."""
        return self.spec(waveform)

    def stft(self, waveform: Tensor) -> Tensor:
        return torch.stft(waveform, **self._stft_settings(), return_complex=True)

    def istft(self, stft: Tensor, length: int) -> Tensor:
        return torch.istft(stft, **self._stft_settings(), length=length)

    def _stft_settings(self) -> dict[str, Any]:
        windows = self.spec.windows
        return {"n_fft": windows.n_fft, "hop_length": windows.hop_length, "window": windows.window.float()}

    def training_step(self, waveform: Tensor) -> Tensor:
        loss = self.loss(waveform)
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def validation_step(self, waveform: Tensor) -> None:
        restored = self(self.observe(waveform), waveform.shape[-1])
        error = pr.spectral_convergence(self.stft(waveform).abs(), self.stft(restored).abs())
        self.log("sc_db", 20 * error.clamp_min(1e-10).log10().mean(), prog_bar=True, sync_dist=True)

    test_step = validation_step

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.hparams.learning_rate)
        decay = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5 ** (1 / self.hparams.half_life))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["model"] = type(self).__name__

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_settings(checkpoint, self.hparams)


def check_settings(checkpoint: dict[str, Any], wanted: Any) -> None:
    """Refuse a checkpoint that was trained for another STFT than the mapping ``wanted`` describes."""
    for name in ("n_fft", "hop_length", "sample_rate"):
        trained = checkpoint["hyper_parameters"][name]
        if trained != wanted[name]:
            raise ValueError(
                f"a checkpoint must match the STFT settings, but it was trained with {name}={trained} and this run has "
                f"{wanted[name]}. Pass the same value, or train again."
            )
