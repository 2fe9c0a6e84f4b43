"""The look-ahead buffer of a stream of one window (RTISI-LA: Zhu, Beauregard and Wyse, 2007).

The last few frames stay in a buffer. New frames get phases that continue them, and the iteration of the offline
modules runs on all of them again. The oldest are then *committed*: they are added to the signal for good.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.numerics import mean_of_channels, unit_gain
from ..phase.blocks import Gap
from ..phase.edges import TAU, Edges
from ..phase.links import cheapest_sources
from ..stft.fading import APPROXIMATE, gain
from ..stft.framing import Framing, fit
from ..stft.transform import analyse
from .iteration import Factors, iterate
from .live.network import PAST
from .solver import Solver
from .tuned import StreamTuning

if TYPE_CHECKING:
    from .mel import MelSolver
    from .spectrogram import SpectrogramSolver

# The frames before a new one that the stencil reads.
_STENCIL = 2
# Up to this look-ahead the live step gives the first phases, which gains up to 0.7 PESQ over the stencil.
_LEARNED_UP_TO = 2


class _Overlap(NamedTuple):
    """The ``Projection`` of the frames in the buffer, on top of the committed signal."""

    framing: Framing
    window: Tensor
    committed: Tensor  # (batch, span): the overlap-add of the committed frames, from the buffer's first on
    scale: Tensor  # (span,): one over the envelope

    def signal(self, stft: Tensor) -> Tensor:
        sums = self.framing.overlap_add(torch.fft.irfft(stft, self.framing.n_fft), self.window)
        return (sums + self.committed).mul_(self.scale)

    def stft(self, padded: Tensor) -> Tensor:
        return analyse(padded, self.window, self.framing, onesided=True)


def _continued(before: Tensor | None, edges: Edges, count: int, across: float) -> Tensor:
    """The phases of the last ``count`` frames. Each bin continues the frame before, or a stronger bin nearby that does.

    ``before`` holds the phases ``(batch, freq)`` of the frame before those, unless the stream begins with them.
    """
    drift = edges.freq.roll(1, -1).cumsum(-1)
    # In double precision, since running sums of these errors would lose the small ones.
    time_error = edges.time_variance.roll(1, 1).double().sqrt_()
    freq_error = edges.freq_variance.roll(1, -1).double().sqrt_().mul_(across)
    sources = cheapest_sources(Gap(time_error, freq_error))
    phases = []
    for frame in range(-count, 0):
        own = drift[:, frame]
        if before is None:
            before = own - own[:, :1]
        else:
            in_time = before + edges.time[:, frame - 1]
            before = own + (in_time - own).gather(-1, sources[:, frame])
        phases.append(before)
    return torch.stack(phases, 1)


class LookAheadBuffer:
    """The frames of one stream that can still change. Runs of ``channels`` items are to stay in phase."""

    def __init__(self, solver: Solver, like: Tensor, channels: int, tuning: StreamTuning) -> None:
        framing = solver.grid.framing
        self.solver = solver
        self.tuning = tuning
        self.channels = channels
        self.window = solver.grid.table("window", like)
        self.overlap = (framing.n_fft - 1) // framing.hop_length  # the earlier frames that a frame overlaps
        self.given = like[:, :0]  # (batch, frame, freq or band): the last amplitudes, the buffer's among them
        none = like.new_zeros(len(like), 0, framing.n_fft // 2 + 1)
        self.stft = torch.complex(none, none)  # the frames in the buffer
        self.before: Tensor | None = None  # (batch, freq): the last committed frame
        self.sums = like.new_zeros(len(like), 0)  # the overlap-add of the committed frames, from the buffer's first on
        self.n_committed = 0
        self._scales: dict[tuple[int, int, bool], Tensor] = {}

    def __len__(self) -> int:
        return self.stft.shape[1]

    def stride(self, lookahead: int) -> int:
        """How many frames enter the buffer, and leave it, together. An iteration costs hardly more for several."""
        raise NotImplementedError

    def add(self, amplitude: Tensor, is_end: bool) -> None:
        """Add the frames ``amplitude`` ``(batch, frame, freq or band)`` to the buffer, and iterate."""
        raise NotImplementedError

    def commit(self, count: int, is_end: bool) -> Tensor:
        """Commit the oldest ``count`` frames. Returns the samples that no later frame touches."""
        framing = self.solver.grid.framing
        scale = self._scale(count, is_end=True)
        sums = fit(self.sums, len(scale))
        if count:
            sums = sums + framing.overlap_add(torch.fft.irfft(self.stft[:, :count], framing.n_fft), self.window)
            self.before = self.stft[:, count - 1]
        ready = len(scale) if is_end else count * framing.hop_length
        self.stft = self.stft[:, count:]
        self.sums = sums[:, ready:]
        self.n_committed += count
        scale = scale[:ready]
        if is_end or self.solver.grid.safe_tail == -math.inf:  # Samples that only a window's edge saw would click.
            scale = scale * gain((scale * self.window.square().amax()).reciprocal(), APPROXIMATE)
        return sums[:, :ready] * (scale * self.solver.grid.norm)

    def ahead(self, length: int) -> Tensor:
        """The next ``length`` samples after the committed ones, as the buffer has them so far."""
        grid = self.solver.grid
        if not len(self):
            return fit(self.sums * self._scale(0, is_end=False) * grid.norm, length)
        return fit(self._projection(len(self), False, self.sums).signal(self.stft) * grid.norm, length)

    def _projection(self, n_open: int, is_end: bool, sums: Tensor) -> _Overlap:
        scale = self._scale(n_open, is_end)
        return _Overlap(self.solver.grid.framing, self.window, fit(sums, len(scale)), scale)

    def _opened(self, amplitude: Tensor, edges: Edges, before: Tensor | None) -> Tensor:
        """New frames of this ``amplitude``, whose phases continue ``before`` by the ``edges`` of the channels' mean."""
        known = None if before is None else self._mean(before).angle() / TAU
        phase = _continued(known, edges, amplitude.shape[1], self.tuning.across)
        phase = phase.repeat_interleave(self.channels, 0) if self.channels > 1 else phase
        return self.solver.grid.stft(amplitude, phase)

    def _mean(self, values: Tensor) -> Tensor:
        return mean_of_channels(values, self.channels)

    def _scale(self, count: int, is_end: bool) -> Tensor:
        """One over the envelope under the first ``count`` frames of the buffer. The few different ones are kept."""
        framing = self.solver.grid.framing
        before = min(self.n_committed, self.overlap)
        key = before, count, is_end
        if key not in self._scales:
            coming = 0 if is_end else self.tuning.missing
            weight = F.pad(self.window.new_ones(before + count), (0, self.overlap), value=coming)
            scale = framing.inverse_envelope(self.window.square(), len(weight), weight[None, :, None])
            self._scales[key] = scale[0, before * framing.hop_length : framing.span(before + count)]
        return self._scales[key]


class GuessingBuffer(LookAheadBuffer):
    """A buffer whose new frames get their first phases from a quick guess of the amplitudes.

    They come from the stencil; or from the live step if the ``lookahead`` is short, since that needs no later frame.
    """

    solver: "SpectrogramSolver | MelSolver"

    def __init__(self, solver: Solver, like: Tensor, channels: int, tuning: StreamTuning, lookahead: int) -> None:
        super().__init__(solver, like, channels, tuning)
        self.learned = solver.live_step if 0 < lookahead <= _LEARNED_UP_TO else None
        self.guess = self.stft.real  # the first guesses for the given amplitudes

    def stride(self, lookahead: int) -> int:
        return 1 + int(self.tuning.together * lookahead)

    def add(self, amplitude: Tensor, is_end: bool) -> None:
        count = amplitude.shape[1]
        n_open = len(self) + count
        kept = len(self) + max(self.overlap, _STENCIL if self.learned is None else PAST)
        self.given = torch.cat([self.given[:, -kept:], amplitude], 1)
        level = unit_gain(self.given)  # Of these few frames alone, since the stream's peak is unknown.
        new_guess, given = self.solver.quick_guess(self.given[:, -n_open:] * level, count)
        guess = torch.cat([self.guess[:, -kept:] * level, new_guess], 1)

        # The newest frame's phase gradient was estimated without the frame after it, so it starts afresh.
        settled = self.stft[:, :-1] if len(self) > 1 else self.stft
        before = settled[:, -1] if len(self) else self.before
        fresh = n_open - settled.shape[1]
        stft = torch.cat([settled * level, self._begun(guess, fresh, before)], 1)

        overlap = self._projection(n_open, is_end, self.sums * level[:, 0])
        aim = partial(self.solver.wanted_amplitudes, guess[:, -n_open:], given)
        stft = iterate(stft, guess[:, -n_open:], overlap, aim, _schedule(count, self.tuning))
        restore = self.given.amax((1, 2), keepdim=True).sign_().div_(level)  # Digital silence stays silent.
        self.guess = guess * restore
        self.stft = stft * restore

    def _begun(self, guess: Tensor, count: int, before: Tensor | None) -> Tensor:
        """The last ``count`` frames of the ``guess``, with phases that continue the frame ``before``."""
        grid = self.solver.grid
        if self.learned is None:
            return self._opened(guess[:, -count:], grid.edges(self._mean(guess[:, -count - _STENCIL :]), None), before)
        known = torch.zeros_like(guess[:: self.channels, 0]) if before is None else self._mean(before).angle()
        phase = self.learned.continued(self._mean(guess), count, known) / TAU
        return grid.stft(guess[:, -count:], phase.repeat_interleave(self.channels, 0))


def _schedule(n_frames: int, tuning: StreamTuning) -> list[Factors]:
    """The factors of the iterations that follow the arrival of ``n_frames``."""
    step = Factors(tuning.momentum, tuning.friction, tuning.memory, tuning.push)
    aiming = step._replace(share=tuning.share)
    return [aiming if left % 2 else step for left in range(tuning.iterations_per_frame * n_frames, 0, -1)]
