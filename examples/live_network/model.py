"""The network's weights, and its loss on the true phase gradient."""

import math
from pathlib import Path

import lightning
import torch
from torch import Tensor
from vocoder.model import random_weights, write_weights

from torch_stftpr.solvers.live.network import layer_shapes, modulation, run_network

from .data import Patches

_WARM_UP_STEPS = 100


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

    def training_step(self, truth: Patches) -> Tensor:
        """Minus the log-likelihood of the true differences, under a Laplace law whose scale is 1 / confidence."""
        found = run_network(self.weights, modulation(self.weights, truth.context), truth.patch)
        errors = torch.stack([found.in_time - truth.in_time, found.in_freq - truth.in_freq])
        sure = torch.stack([found.sure_in_time, found.sure_in_freq])
        loss = (sure.exp() * (2 * (errors / 2).sin().abs() + 0.01) - sure).mean(1).sum()
        self.log("loss", loss)
        return loss

    def configure_optimizers(self) -> dict[str, object]:
        def factor(step: int) -> float:
            return min((step + 1) / _WARM_UP_STEPS, math.cos(math.pi / 2 * step / self.trainer.max_steps) ** 2)

        optimiser = torch.optim.Adam(self.parameters(), self.learning_rate, (0.9, 0.98), fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_end(self) -> None:
        write_weights(self.weights, self.output)
