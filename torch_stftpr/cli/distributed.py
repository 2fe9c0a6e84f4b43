"""Several processes, started or joined by Lightning's ``Trainer.predict``."""

import logging
import warnings
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

# Takes this process's rank, the number of processes and the device. Returns counts that add up over processes.
Share = Callable[[int, int, torch.device], list[int]]


class _Worker(lightning.LightningModule):
    def __init__(self, share: Share) -> None:
        super().__init__()
        self.share, self.totals = share, [0]

    def predict_step(self, rank: int) -> None:
        counts = torch.tensor(self.share(rank, self.trainer.world_size, self.device), device=self.device)
        self.totals = self.trainer.strategy.reduce(counts, reduce_op="sum").tolist()

    def predict_dataloader(self) -> DataLoader[Any]:
        ranks: Any = [self.global_rank]
        return DataLoader(ranks, batch_size=None)


def run_everywhere(share: Share, device: torch.device, devices: int, num_nodes: int) -> list[int] | None:
    """Run ``share`` in every process. Returns the summed counts in the first, and None in the others."""
    if device.type == "cuda" and devices > torch.cuda.device_count():
        raise ValueError(
            f"--devices must be at most this machine's {torch.cuda.device_count()} GPUs, but is {devices}."
        )
    for name in ("lightning.pytorch", "lightning.fabric", "lightning_utilities"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    trainer = lightning.Trainer(
        accelerator=device.type,
        devices=devices,
        num_nodes=num_nodes,
        strategy=DDPStrategy(timeout=timedelta(days=7)),  # One process may finish long before another.
        use_distributed_sampler=False,
        inference_mode=False,
        barebones=True,
    )
    worker = _Worker(share)
    trainer.predict(worker, return_predictions=False)
    return worker.totals if trainer.is_global_zero else None
