"""The network's weights and its two losses: on the phase gradient, and on the sound after many steps."""

import math
from pathlib import Path

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor
from vocoder.model import random_weights, write_weights

from torch_stftpr.core.numerics import squared
from torch_stftpr.solvers.live.network import PAST, Gradient, layer_shapes, modulation, run_network
from torch_stftpr.solvers.live.step import Ballot

from .data import Batch

# For this share of the steps the loss is on the phase gradient, which finds the way. The rest train through the stream.
_FIRST_SHARE = 0.3
_WARM_UP_STEPS = 100
# The sound is judged at its own window, and at windows of these many seconds.
_JUDGES = 0.032, 0.012


def _gradient_loss(gradient: Gradient, batch: Batch) -> Tensor:
    """Minus the log-likelihood of the true differences, under a Laplace law whose scale is one over the confidence."""
    integrator = batch.setting.integrator
    stft = batch.stft * torch.exp(-1j * integrator.table("to_start", batch.given))
    in_time = stft * stft.roll(1, 1).conj() * torch.exp(-1j * integrator.table("steady", batch.given))
    in_freq = stft.roll(-1, 2) * stft.conj()
    loss = 0
    for product, angle, sure in zip((in_time, in_freq), gradient[:2], gradient[2:], strict=True):
        product, angle, sure = (x[:, PAST:, :-1] for x in (product, angle, sure))
        weight = product.abs() ** 0.3
        miss = 2 * ((angle - product.angle()) / 2).sin().abs() + 0.01
        loss = loss + ((sure.exp() * miss - sure) * weight).sum() / (weight.sum() + 1)
    return loss


def _sound_loss(sound: Tensor, signal: Tensor, window: Tensor) -> Tensor:
    """The mean over the items of the relative distance between the roots of two spectrograms."""
    found, wanted = (
        squared(torch.fft.rfft(x.unfold(-1, len(window), len(window) // 4) * window), 1e-6) ** 0.25
        for x in (sound, signal)
    )
    return ((found - wanted).square().mean((1, 2)) / (wanted.square().mean((1, 2)) + 0.05) + 1e-5).sqrt().mean()


class LiveNetwork(lightning.LightningModule):
    """Trains the weights of a stream with no look-ahead, and writes them after each epoch.

    Args:
        output: the safetensors file to write.
        learning_rate: Adam's highest.
    """

    def __init__(self, output: Path = Path("results/live.safetensors"), learning_rate: float = 0.005) -> None:
        super().__init__()
        self.output = output
        self.learning_rate = learning_rate
        self.weights = random_weights(layer_shapes())
        self.weights["output_bias"].data[:2] = 1  # Training begins at the phase gradient of a steady tone.

    def training_step(self, batch: Batch) -> Tensor:
        setting = batch.setting
        integrator = setting.integrator
        framing = integrator.framing
        patches = integrator.patches(F.pad(batch.given, (0, 0, PAST, 0)).unfold(1, PAST + 1, 1))
        shifts = modulation(self.weights, setting.context)
        if self.global_step < _FIRST_SHARE * self.trainer.max_steps:
            loss = _gradient_loss(run_network(self.weights, shifts, patches), batch)
            self.log("gradient", loss)
            return loss

        phases = [torch.zeros_like(batch.given[:, 0])]
        for parts in zip(*(part.unbind(1) for part in integrator.ballot(self.weights, shifts, patches)), strict=True):
            phases.append(integrator.elected(Ballot(*parts), phases[-1]))
        sound = framing.overlap_add(integrator.windowed(batch.given, torch.stack(phases[1:], 1)))
        whole = slice(framing.n_fft // 2 + PAST * framing.hop_length, framing.hop_length - framing.n_fft)
        sound, signal = sound[:, whole], batch.signal[:, whole]
        windows = [setting.window, *(torch.hann_window(round(seconds * setting.rate)) for seconds in _JUDGES)]
        losses = [_sound_loss(sound, signal, window.to(sound)) for window in windows if len(window) < sound.shape[1]]
        loss = 10 * torch.stack(losses).mean()
        self.log("sound", loss)
        return loss

    def configure_optimizers(self) -> dict[str, object]:
        def factor(step: int) -> float:
            return min((step + 1) / _WARM_UP_STEPS, math.cos(math.pi / 2 * step / self.trainer.max_steps) ** 2)

        optimiser = torch.optim.Adam(self.parameters(), self.learning_rate, (0.9, 0.98), fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, _: int) -> Batch:
        """An integrator's tables follow its input by themselves."""
        setting = batch.setting._replace(context=batch.setting.context.to(device))
        return Batch(setting, *(tensor.to(device) for tensor in batch[1:]))

    def on_train_start(self) -> None:
        torch.set_flush_denormal(True)  # The votes that have faded would be slow.

    def on_train_epoch_end(self) -> None:
        write_weights(self.weights, self.output)

    def on_train_end(self) -> None:
        torch.set_flush_denormal(False)
