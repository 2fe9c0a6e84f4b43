"""The inversion of one window's magnitudes. ``OneWindowMethod.recover`` shows it whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..._module import TableModule
from ..._numerics import angle, unit_gain
from ..._runtime import recomputed
from ...phase.edges import TAU, Edges, from_polar
from ...phase.fit import fit_locally
from ...transform import with_real_ends
from ..fading import safe_tail
from .continuation import continuing, with_known_steps
from .iteration import Step, Transform, iterate
from .settings import Settings
from .stencil import fit_stencil
from .steps import estimated_edges
from .tuned import ROUGH_HOP


@dataclass
class Target:
    """What the iteration aims at."""

    amplitude: Tensor  # (batch, frame, freq): the first guess
    weight: Tensor | None  # (batch, frame, 1): of each frame in the overlap-add, and zero outside the mask
    given: Tensor  # (batch, frame, freq or band): the magnitudes, as ``aim`` wants them


class Sound(NamedTuple):
    """A result, and the phases ``(batch, frame, freq)`` from which the iteration reached it."""

    signal: Tensor
    first_phases: Tensor


class OneWindowMethod(TableModule):
    """A first guess, steps of phase, their synchronisation, and an iteration. Subclasses fill in the parts."""

    fixed: tuple[str, ...] = ("n_fft", "win_length", "hop_length", "center", "pad_mode", "normalized", "pad")
    window: Tensor

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.n_fft = settings.n_fft
        self.win_length = settings.win_length
        self.hop_length = settings.hop_length
        self.power = settings.power
        self.center = settings.center
        self.pad_mode = settings.pad_mode
        self.normalized = settings.normalized
        self.pad = settings.pad
        self.framing = settings.framing
        # A signal that reaches further than this into its last frame has samples that no window saw.
        self.support = (self.n_fft + self.win_length) // 2 + self.pad
        self.norm = settings.norm
        stencil = fit_stencil(tuple(settings.window.tolist()), self.hop_length)
        self.width = stencil.width
        self.safe_tail = safe_tail(self.framing, settings.window)
        self.register_table("window", settings.window)
        self.register_table("kernel", stencil.kernel)
        self.register_table("turns", stencil.turns)

    def recover(
        self,
        amplitude: Tensor,
        mask: Tensor | None,
        lengths: Tensor | None,
        start: Tensor | None,
        known: Tensor | None,
        length: int,
        schedule: Sequence[Step],
    ) -> Sound:
        """The padded signal ``(batch, span)`` of amplitudes ``(batch, frame, freq or band)``.

        The first phases are those of a padded ``start``, or else estimated to continue any ``known`` first frames.
        """
        gain = unit_gain(amplitude)
        target = self.first_guess(amplitude * gain, mask)
        transform = Transform(self.framing, self.table("window", amplitude), length, lengths, target.weight)
        ends = length if lengths is None else lengths
        if start is not None:
            stft = transform.stft(start * unit_gain(start))
            phase = angle(stft.real, stft.imag) / TAU
        elif known is None:
            phase = self._first_phases(self.steps(target, mask), ends, is_continued=False)
        else:
            edges = with_known_steps(self.steps(target, mask), known)
            phase = continuing(self._first_phases(edges, ends, is_continued=True), known)
        stft = with_real_ends(from_polar(target.amplitude, phase), self.n_fft)
        stft = self.iterate(stft, target, transform, schedule)
        is_audible = amplitude.detach().amax((1, 2), keepdim=True).sign()
        return Sound(transform.signal(stft) * (self.norm * is_audible / gain)[:, 0], phase)

    def first_guess(self, amplitude: Tensor, mask: Tensor | None) -> Target:
        """The amplitudes of the bins, from the given ones, whose peak is near 1."""
        return Target(amplitude, mask, amplitude)

    def quick_guess(self, amplitude: Tensor, count: int) -> Target:
        """A stream's ``first_guess``. Its ``amplitude`` is only that of the last ``count`` frames."""
        return Target(amplitude[:, -count:], None, amplitude)

    def steps(self, target: Target, mask: Tensor | None) -> Edges:
        """The steps of phase between neighbouring coefficients."""
        kernel = self.table("kernel", target.amplitude)
        turns = self.table("turns", target.amplitude)
        estimate = partial(estimated_edges, hop=self.hop_length / self.width)
        return recomputed(estimate, target.amplitude, kernel, turns, mask)

    def synchronise(self, edges: Edges, lengths: Tensor | int, is_continued: bool) -> Tensor:
        """The first phases of signals of these ``lengths``, or of later pieces of them."""
        raise NotImplementedError

    def _first_phases(self, edges: Edges, lengths: Tensor | int, is_continued: bool) -> Tensor:
        phase = self.synchronise(edges, lengths, is_continued)
        if self.hop_length < ROUGH_HOP * self.width:
            return phase
        return recomputed(lambda phase, *parts: fit_locally(Edges(*parts), phase), phase, *edges)

    def iterate(self, stft: Tensor, target: Target, transform: Transform, schedule: Sequence[Step]) -> Tensor:
        """``stft``, moved towards one that a signal has."""
        return iterate(stft, target.amplitude, transform, partial(self.aim, target), schedule)

    def schedule(self) -> list[Step]:
        """The factors of each step of the iteration."""
        raise NotImplementedError

    def aim(self, target: Target, present: Tensor, share: float) -> Tensor:
        """The amplitudes that are wanted of an STFT that has the ``present`` ones."""
        return target.amplitude
