"""The same budget of computation for every model."""

import math
import time
from typing import Any

import lightning


class Budget(lightning.Callback):
    """Stop after ``minutes`` of this process's CPU time, and lower the learning rate to zero by then.

    Unlike the clock on the wall, that time is fair to models that share a machine with other work. With
    ``steps``, every model has that many steps instead, whatever they cost.
    """

    def __init__(self, minutes: float = 5, steps: int | None = None) -> None:
        self.minutes, self.steps, self.spent = minutes, steps, 0.0

    def on_train_start(self, *_: Any) -> None:
        self._start = time.process_time() - self.spent

    def on_train_batch_start(self, trainer: lightning.Trainer, model: lightning.LightningModule, *_: Any) -> None:
        self.spent = trainer.strategy.broadcast(time.process_time() - self._start)
        share = min(self.spent / (60 * self.minutes) if self.steps is None else trainer.global_step / self.steps, 1)
        trainer.should_stop |= share == 1
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = model.hparams.learning_rate * (1 + math.cos(math.pi * share)) / 2

    def state_dict(self) -> dict[str, float]:
        return {"spent": self.spent}

    def load_state_dict(self, state_dict: dict[str, float]) -> None:
        self.spent = state_dict["spent"]
