"""The interface of a solver, which is all that the driver asks of it."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from ..core.module import TableModule
from ..stft.splitting import BYTES_EACH
from .bands import Bands
from .grid import Grid, Task
from .iteration import Factors
from .live.network import was_trained_for
from .live.step import LiveStep
from .tuned import StreamTuning

if TYPE_CHECKING:
    from .lookahead import LookAheadBuffer


class Solution(NamedTuple):
    """A solver's signals, and the phases ``(batch, frame, freq)`` from which its iteration began."""

    signal: Tensor
    first_phases: Tensor
    stft: Tensor | None = None  # the last iterate, which has the wanted amplitudes. A gradient may hold its phases


class Solver(TableModule):
    """From amplitudes ``(batch, frame, row)`` to sound. A row is a bin of a spectrogram, or a band of a mel."""

    grid: Grid
    n_iter: int
    bytes_each = BYTES_EACH  # about what it needs at once for each coefficient

    def used_rows(self, amplitude: Tensor) -> Tensor:
        """Convert the given amplitudes to the rows that ``solve`` takes. A mel drops its empty bands here."""
        return amplitude

    def per_bin(self, values: Tensor) -> Tensor:
        """Values for each of the ``used_rows``, as values for each bin."""
        return values

    def rows_of(self, size: Tensor) -> Tensor:
        """The ``used_rows`` of an STFT with the moduli ``size``, above zero."""
        return size

    def to_all_bins(self, values: Tensor) -> Tensor:
        """``per_bin``, where a bin that no row covers takes the value of the nearest row."""
        return values

    def solve(self, amplitude: Tensor, task: Task) -> Solution:
        """Find the padded signals ``(batch, span)`` for the amplitudes of ``used_rows``, whose peak is near 1."""
        raise NotImplementedError

    def open_stream(self, like: Tensor, channels: int, tuning: StreamTuning, lookahead: int) -> "LookAheadBuffer":
        """An empty buffer for a stream of amplitudes ``like`` these, whose runs of ``channels`` stay in phase."""
        raise NotImplementedError

    @cached_property
    def live_step(self) -> LiveStep | None:
        """The step of a stream with no look-ahead, or None if its network was not trained for these settings."""
        bands: Bands | None = getattr(self, "bands", None)
        return LiveStep(self.grid, bands) if was_trained_for(self.grid) else None


def iterations_for(task: Task, iterations: list[Factors], stereo_skips: float) -> list[Factors]:
    """The iterations of a schedule that the ``task`` takes: all, or only the later ones if its start is good."""
    return iterations[int(stereo_skips * len(iterations)) :] if task.is_settling else iterations
