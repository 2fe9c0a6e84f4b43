"""The frames and bins of one window, and the estimate of first phases from the amplitudes on them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.module import TableModule
from ..core.numerics import angle, box_sums, positive_square
from ..core.runtime import on_host, recomputed
from ..phase.edges import TAU, Edges, from_polar
from ..phase.fit import fit_locally
from ..phase.known import Known, continuing, first_frames, with_known
from ..stft.fading import safe_tail
from ..stft.transform import analyse, istft, with_real_ends
from .anchors import anchors_at_reflected_ends, by_pyramid, by_regions
from .iteration import Transform
from .phase_gradient import estimated_edges, fit_stencil
from .settings import Settings
from .tuned import Tuning


class Task(NamedTuple):
    """What a solver is told of a batch, besides its amplitudes."""

    length: int  # the samples that were measured
    lengths: Tensor | None = None  # (batch,): those of each item of a padded batch
    mask: Tensor | None = None  # (batch, frame, 1): the frames that belong to each of those items
    start: Tensor | None = None  # (batch, frame, freq): an STFT, at a peak near 1, whose phases to begin with
    reference: Tensor | None = None  # (batch, frame, freq): an STFT that is partly right, at the amplitudes' level
    known: Tensor | None = None  # (batch, frame, freq): the phases of the first few frames, for a piece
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

    def analysed(self, padded: Tensor) -> Tensor:
        """The STFT ``(batch, frame, freq)`` of padded signals."""
        return analyse(padded, self.table("window", padded), self.framing, onesided=True)

    def synthesised(self, stft: Tensor, mask: Tensor | None) -> Tensor:
        """The padded signals whose STFT is nearest to ``stft``, in the frames of any ``mask``."""
        return istft(stft, self.table("window", stft.real), self.framing, True, mask)

    def edges(self, amplitude: Tensor, mask: Tensor | None) -> Edges:
        """Estimate the phase gradient from amplitudes whose peak is near 1."""
        kernel = self.table("kernel", amplitude)
        turns = self.table("turns", amplitude)
        return recomputed(partial(estimated_edges, has_large_hop=self.has_large_hop), amplitude, kernel, turns, mask)

    def first_phases(
        self, amplitude: Tensor, task: Task, edges: Callable[[], Edges] | None = None, adaptively: bool = False
    ) -> Tensor:
        """The phases that the ``task`` knows, and elsewhere those of the phase gradient, which continue them.

        The gradient comes from ``edges``, or else from the stencil. To merge ``adaptively`` reads from the device, so
        with a start or a reference that is done only in eager mode on the CPU.
        """
        known = self._known(amplitude, task)
        if known is not None and (task.is_settling or (on_host(amplitude) and known.mask.all())):
            return known.phase
        gradient = self.edges(amplitude, task.mask) if edges is None else edges()
        if known is None:
            return self.synchronise(gradient, task, adaptively)
        may_read = on_host(amplitude) or (task.start is None and task.reference is None)
        phase = self.synchronise(with_known(gradient, known), task, adaptively and may_read)
        return continuing(phase, known, amplitude)

    def _known(self, amplitude: Tensor, task: Task) -> Known | None:
        """The phases of the reference, else of the start, where each has the energy; else of the piece before."""
        amplitude = amplitude.detach()
        known = None if task.known is None else first_frames(task.known, amplitude.shape[1])
        if task.start is not None:
            size = positive_square(task.start.detach()).sqrt()
            level = (amplitude.square().sum((1, 2), keepdim=True) / size.square().sum((1, 2), keepdim=True)).sqrt()
            known = _over(
                Known(phase_of(task.start), has_energy(size * level, amplitude, self.tuning.start_share)), known
            )
        if task.reference is not None:
            size = positive_square(task.reference.detach()).sqrt()
            known = _over(Known(phase_of(task.reference), has_energy(size, amplitude, self.tuning.hold.share)), known)
        return known

    def synchronise(self, edges: Edges, task: Task, adaptively: bool = False) -> Tensor:
        """Integrate the phase gradient ``edges`` to phases."""
        lengths = task.length if task.lengths is None else task.lengths
        ends = anchors_at_reflected_ends(edges, self.framing, self.width, lengths, is_continued=task.known is not None)
        if adaptively:
            phase = by_regions(edges, ends, self.tuning)
        else:
            phase = by_pyramid(edges, ends, self.width / self.framing.hop_length, self.tuning)
        if self.has_large_hop:
            phase = recomputed(lambda phase, *parts: fit_locally(Edges(*parts), phase), phase, *edges)
        return phase

    def stft(self, amplitude: Tensor, phase: Tensor) -> Tensor:
        """The coefficients with this ``amplitude`` and ``phase``, real at DC and Nyquist."""
        return with_real_ends(from_polar(amplitude, phase), self.framing.n_fft)


def phase_of(stft: Tensor) -> Tensor:
    """The phases of an ``stft`` whose peak is near 1, in turns."""
    return angle(stft.real, stft.imag) / TAU


def has_energy(size: Tensor, amplitude: Tensor, share: float) -> Tensor:
    """Where the moduli ``size`` reach that ``share`` of the wanted ``amplitude``, over 3 × 3 coefficients."""
    return box_sums(size.minimum(amplitude) - share * amplitude, 3, 3) >= 0


def _over(first: Known, second: Known | None) -> Known:
    """The phases that are known ``first``, and elsewhere any that are known ``second``."""
    if second is None:
        return first
    return Known(torch.where(first.mask, first.phase, second.phase), first.mask | second.mask)
