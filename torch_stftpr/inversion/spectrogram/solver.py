"""What ``OneWindowInversion`` asks of the solver that it holds."""

from typing import NamedTuple

from torch import Tensor

from ..._module import TableModule
from .grid import Grid, Task
from .iteration import Step


class Sound(NamedTuple):
    """A result, and the phases ``(batch, frame, freq)`` from which the iteration reached it."""

    signal: Tensor
    first_phases: Tensor


class Solver(TableModule):
    """From amplitudes ``(batch, frame, row)`` to sound. A row is a bin of a spectrogram, or a band of a mel."""

    grid: Grid
    n_iter: int
    bytes_each = 120  # about what it needs at once for each coefficient

    def used_rows(self, amplitude: Tensor) -> Tensor:
        """The given amplitudes as ``solve`` takes them."""
        return amplitude

    def per_bin(self, values: Tensor) -> Tensor:
        """Values for each of the ``used_rows``, as values for each bin."""
        return values

    def solve(self, amplitude: Tensor, task: Task) -> Sound:
        """The padded signals ``(batch, span)`` of ``used_rows`` whose peak is near 1."""
        raise NotImplementedError


def steps_for(task: Task, steps: list[Step], stereo_skips: float) -> list[Step]:
    """Those of ``steps`` that the ``task`` takes."""
    return steps[int(stereo_skips * len(steps)) :] if task.is_settling else steps
