"""The inversion of one window's magnitudes. ``OneWindowMethod.recover`` shows it whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..._module import TableModule
from ..._numerics import unit_gain
from ..._runtime import recomputed
from ...phase.edges import Edges, from_polar
from ...phase.fit import fit_locally
from ...transform import with_real_ends
from ..fading import safe_tail
from .continuation import continuing, with_known_steps
from .iteration import Step, Transform, iterate
from .pins import by_pyramid, by_regions, mirrors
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
    synchronisation = "pyramid"

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.n_fft = settings.n_fft
        self.win_length = settings.win_length
        self.hop_length = settings.hop_length
        self.power = settings.power
        self.center = settings.center
        self.pad_mode = settings.pad_mode
        self.normalized = settings.normalized
        self.pad = settings.framing.zeros
        self.framing = settings.framing
        # A signal that reaches further than this into its last frame has samples that no window saw.
        self.support = (self.n_fft + self.win_length) // 2
        self.norm = settings.norm
        stencil = fit_stencil(tuple(settings.window.tolist()), self.hop_length)
        self.width = stencil.width
        self.is_rough = self.hop_length >= ROUGH_HOP * self.width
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
        if start is None:
            edges = self.steps(target, mask)
            phase = self.synchronise(edges, length if lengths is None else lengths, known)
        else:
            phase = transform.phases(start)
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
        return recomputed(partial(estimated_edges, is_rough=self.is_rough), target.amplitude, kernel, turns, mask)

    def synchronise(self, edges: Edges, lengths: Tensor | int, known: Tensor | None) -> Tensor:
        """The first phases of signals of these ``lengths``, or of pieces of them whose first frames are ``known``."""
        edges = edges if known is None else with_known_steps(edges, known)
        ends = mirrors(edges, self.framing, self.width, lengths, is_continued=known is not None)
        if self.synchronisation == "adaptive":
            phase = by_regions(edges, ends)
        else:
            phase = by_pyramid(edges, ends, self.width / self.hop_length)
        if self.is_rough:
            phase = recomputed(lambda phase, *parts: fit_locally(Edges(*parts), phase), phase, *edges)
        return phase if known is None else continuing(phase, known)

    def iterate(self, stft: Tensor, target: Target, transform: Transform, schedule: Sequence[Step]) -> Tensor:
        """``stft``, moved towards one that a signal has."""
        return iterate(stft, target.amplitude, transform, partial(self.aim, target), schedule)

    def schedule(self) -> list[Step]:
        """The factors of each step of the iteration."""
        raise NotImplementedError

    def aim(self, target: Target, present: Tensor, share: float) -> Tensor:
        """The amplitudes that are wanted of an STFT that has the ``present`` ones."""
        return target.amplitude
