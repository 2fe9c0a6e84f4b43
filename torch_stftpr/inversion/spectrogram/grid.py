"""The frames and bins of one window, and the way from amplitudes on them to first phases."""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..._module import TableModule
from ..._runtime import recomputed
from ...phase.edges import Edges, from_polar
from ...phase.fit import fit_locally
from ...transform import with_real_ends
from ..fading import safe_tail
from .continuation import continuing, with_known_steps
from .iteration import Transform
from .pins import by_pyramid, by_regions, pins_at_reflected_ends
from .settings import Settings
from .stencil import fit_stencil
from .steps import estimated_edges
from .tuned import Tuning


class Task(NamedTuple):
    """What a solver is told of a batch, besides its amplitudes."""

    length: int  # the samples that were measured
    lengths: Tensor | None = None  # (batch,): those of each item of a padded batch
    mask: Tensor | None = None  # (batch, frame, 1): the frames that belong to each of those items
    start: Tensor | None = None  # (batch, span): a padded signal whose phases to begin with
    known: Tensor | None = None  # (batch, frame, freq): or else the phases of the first few frames
    is_settling: bool = False  # whether the start is so good that the first steps, which explore, are left out


class Grid(TableModule):
    """One window at one hop. Every solver holds one."""

    window: Tensor

    def __init__(self, settings: Settings, tuning: Tuning) -> None:
        super().__init__()
        stencil = fit_stencil(tuple(settings.window.tolist()), settings.hop_length)
        self.tuning = tuning
        self.framing = settings.framing
        self.norm = settings.norm
        self.width = settings.width
        self.is_rough = settings.hop_length >= tuning.rough_hop * self.width
        self.safe_tail = safe_tail(self.framing, settings.window)
        self.register_table("window", settings.window)
        self.register_table("kernel", stencil.kernel)
        self.register_table("turns", stencil.turns)

    def transform(self, task: Task, like: Tensor, weight: Tensor | None) -> Transform:
        """The STFT and its inverse for the signals of a ``task``, with any ``weight`` on their frames."""
        return Transform(self.framing, self.table("window", like), task.length, task.lengths, weight)

    def edges(self, amplitude: Tensor, mask: Tensor | None) -> Edges:
        """The steps of phase between neighbouring coefficients, estimated from amplitudes whose peak is near 1."""
        kernel = self.table("kernel", amplitude)
        turns = self.table("turns", amplitude)
        return recomputed(partial(estimated_edges, is_rough=self.is_rough), amplitude, kernel, turns, mask)

    def synchronise(self, edges: Edges, task: Task, adaptively: bool = False) -> Tensor:
        """Phases that fit the ``edges``, and continue any that are known."""
        known = task.known
        edges = edges if known is None else with_known_steps(edges, known)
        lengths = task.length if task.lengths is None else task.lengths
        ends = pins_at_reflected_ends(edges, self.framing, self.width, lengths, is_continued=known is not None)
        if adaptively:
            phase = by_regions(edges, ends, self.tuning)
        else:
            phase = by_pyramid(edges, ends, self.width / self.framing.hop_length, self.tuning)
        if self.is_rough:
            phase = recomputed(lambda phase, *parts: fit_locally(Edges(*parts), phase), phase, *edges)
        return phase if known is None else continuing(phase, known)

    def stft(self, amplitude: Tensor, phase: Tensor) -> Tensor:
        """The coefficients with this ``amplitude`` and ``phase``, real at DC and Nyquist."""
        return with_real_ends(from_polar(amplitude, phase), self.framing.n_fft)
