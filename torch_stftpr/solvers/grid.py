"""The frames and bins of one window, and the estimate of first phases from the amplitudes on them."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.module import TableModule
from ..core.runtime import recomputed
from ..phase.edges import TAU, Edges, from_polar, wrap
from ..phase.fit import fit_locally
from ..stft.fading import safe_tail
from ..stft.transform import with_real_ends
from .anchors import anchors_at_reflected_ends, by_pyramid, by_regions
from .iteration import Transform
from .phase_gradient import CERTAIN, estimated_edges, fit_stencil
from .settings import Settings
from .tuned import Tuning


class Task(NamedTuple):
    """What a solver is told of a batch, besides its amplitudes."""

    length: int  # the samples that were measured
    lengths: Tensor | None = None  # (batch,): those of each item of a padded batch
    mask: Tensor | None = None  # (batch, frame, 1): the frames that belong to each of those items
    start: Tensor | None = None  # (batch, span): a padded signal whose phases to begin with
    known: Tensor | None = None  # (batch, frame, freq): or else the phases of the first few frames
    is_settling: bool = False  # whether the start is so good that the first iterations, which explore, are left out


class Grid(TableModule):
    """The tables of one window at one hop, with its STFT and its phase-gradient integration."""

    window: Tensor

    def __init__(self, settings: Settings, tuning: Tuning) -> None:
        super().__init__()
        stencil = fit_stencil(tuple(settings.window.tolist()), settings.hop_length)
        self.tuning = tuning
        self.framing = settings.framing
        self.norm = settings.norm
        self.width = settings.width
        self.has_large_hop = settings.hop_length >= tuning.large_hop * self.width
        self.safe_tail = safe_tail(self.framing, settings.window)
        self.register_table("window", settings.window)
        self.register_table("kernel", stencil.kernel)
        self.register_table("turns", stencil.turns)

    def transform(self, task: Task, like: Tensor, weight: Tensor | None) -> Transform:
        """The STFT and its inverse for the signals of a ``task``, with any ``weight`` on their frames."""
        return Transform(self.framing, self.table("window", like), task.length, task.lengths, weight)

    def edges(self, amplitude: Tensor, mask: Tensor | None) -> Edges:
        """Estimate the phase gradient from amplitudes whose peak is near 1."""
        kernel = self.table("kernel", amplitude)
        turns = self.table("turns", amplitude)
        return recomputed(partial(estimated_edges, has_large_hop=self.has_large_hop), amplitude, kernel, turns, mask)

    def synchronise(self, edges: Edges, task: Task, adaptively: bool = False) -> Tensor:
        """Integrate the phase gradient ``edges`` to phases, which continue any that the ``task`` knows."""
        known = task.known
        edges = edges if known is None else with_known_differences(edges, known)
        lengths = task.length if task.lengths is None else task.lengths
        ends = anchors_at_reflected_ends(edges, self.framing, self.width, lengths, is_continued=known is not None)
        if adaptively:
            phase = by_regions(edges, ends, self.tuning)
        else:
            phase = by_pyramid(edges, ends, self.width / self.framing.hop_length, self.tuning)
        if self.has_large_hop:
            phase = recomputed(lambda phase, *parts: fit_locally(Edges(*parts), phase), phase, *edges)
        return phase if known is None else continuing(phase, known)

    def stft(self, amplitude: Tensor, phase: Tensor) -> Tensor:
        """The coefficients with this ``amplitude`` and ``phase``, real at DC and Nyquist."""
        return with_real_ends(from_polar(amplitude, phase), self.framing.n_fft)


def with_known_differences(edges: Edges, known: Tensor) -> Edges:
    """``edges``, with the differences of the ``known`` phases of their first frames in place of the estimated ones.

    A piece of a long signal thus starts from the phases of the piece before, and reaches the same sound in the overlap.
    """
    certain = torch.full_like(known, CERTAIN)
    first = Edges(known.diff(dim=1), certain[:, 1:], known.roll(-1, 2) - known, certain)
    return Edges(*(torch.cat([new, old[:, new.shape[1] :]], 1) for new, old in zip(first, edges, strict=True)))


def continuing(phase: Tensor, known: Tensor) -> Tensor:
    """``phase``, turned to match the ``known`` first frames. Those are kept exactly, since iterations are chaotic."""
    count = known.shape[1]
    turn = torch.exp(1j * TAU * (known - phase[:, :count])).sum((1, 2), keepdim=True).angle() / TAU
    return torch.cat([known, wrap(phase[:, count:] + turn)], 1)
