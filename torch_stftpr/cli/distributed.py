"""Several processes, started or joined by Lightning's ``Trainer.predict``."""

import logging
import signal
import subprocess
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any

import lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

from .dispatch import Terminated, terminate

# Seconds that the other processes get to clear up after SIGTERM.
_PATIENCE = 3
# Takes this process's rank, the number of processes and the device. Returns counts that add up over processes.
Share = Callable[[int, int, torch.device], list[int]]


class _Worker(lightning.LightningModule):
    def __init__(self, share: Share) -> None:
        super().__init__()
        self.share = share
        self.totals = [0]

    def predict_step(self, rank: int) -> None:
        signal.signal(signal.SIGTERM, terminate)  # Lightning's handler would let the work go on.
        counts = torch.tensor(self.share(rank, self.trainer.world_size, self.device), device=self.device)
        # A blocking wait for the other processes could not be interrupted.
        summing: Any = torch.distributed.all_reduce(counts, async_op=True)
        while not summing.is_completed():
            time.sleep(0.05)
        summing.wait()
        self.totals = counts.tolist()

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
    strategy = DDPStrategy(timeout=timedelta(days=7))  # One process may finish long before another.
    worker = _Worker(share)
    try:
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=devices,
            num_nodes=num_nodes,
            strategy=strategy,
            use_distributed_sampler=False,
            inference_mode=False,
            barebones=True,
        )
        trainer.predict(worker, return_predictions=False)
    except Terminated:
        if strategy.launcher is not None:
            strategy.launcher.kill(signal.SIGTERM)
        for process in getattr(strategy.launcher, "procs", ()):
            with suppress(subprocess.TimeoutExpired):
                process.wait(_PATIENCE)
            process.kill()
        raise
    except RuntimeError as error:  # Lightning's, for a job that is set up wrongly, or a process that was lost.
        raise ValueError(" ".join(str(error).split())) from error
    return worker.totals if trainer.is_global_zero else None
