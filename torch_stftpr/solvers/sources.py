"""Sources whose sum is a known mixture: MISI (Gunawan and Sen, 2010), with momentum."""

from __future__ import annotations  # torch 2.6 cannot compile those of a nested function otherwise.

import torch
from torch import Tensor

from ..core.numerics import squared
from ..core.runtime import recomputed
from .grid import Task
from .solver import Solver

# Added to the powers that share out the last error, at a peak near 1.
_FLOOR = 1e-12


def separated(solver: Solver, amplitude: Tensor, task: Task, mixture: Tensor, count: int, n_iter: int) -> Tensor:
    """The padded signals of runs of ``count`` sources, whose amplitudes and ``mixture`` peak near 1.

    Each iteration shares the mixture's error equally among the sources. The last error is shared by their power, which
    keeps it out of a silent source. To share by power throughout would converge far more slowly.
    """
    tuning = solver.grid.tuning.hold
    transform = solver.grid.transform(task, amplitude, task.mask)

    mixtures = torch.arange(amplitude.shape[0], device=amplitude.device) // count

    def total(values: Tensor) -> Tensor:
        """For each source, the sum of the ``values`` of all sources of its mixture."""
        return values.unflatten(0, (-1, count)).sum(1).index_select(0, mixtures)

    def fitted(stft: Tensor, amplitude: Tensor) -> Tensor:
        """The ``stft``, scaled to the given amplitudes."""
        return stft * solver.to_all_bins(amplitude / solver.rows_of(squared(stft, _FLOOR).sqrt()))

    def advance(stft: Tensor, amplitude: Tensor, mixture: Tensor, before: Tensor | None) -> tuple[Tensor, Tensor]:
        consistent = transform.stft(transform.signal(stft))
        summing = consistent + (mixture - total(consistent)) * (1 / count)
        ahead = summing if before is None else torch.add(summing, summing - before, alpha=tuning.source_momentum)
        return fitted(ahead, amplitude), summing

    stft = first = fitted(mixture, amplitude)
    before = None
    for _ in range(n_iter):
        stft, before = recomputed(advance, stft, amplitude, mixture, before)
    # The magnitudes of a mask add up to the mixture's. They say little of the phases, so only part of the move is kept.
    excess = squared(total(first) - mixture).sum((1, 2), keepdim=True)
    moved = total(squared(stft - first).sum((1, 2), keepdim=True)) + _FLOOR
    kept = (tuning.mask_share + tuning.excess_gain * excess / moved).clamp_max(1)
    stft = first + (stft - first) * kept
    power = squared(stft, _FLOOR)
    return transform.signal(stft + (mixture - total(stft)) * (power / total(power)))
