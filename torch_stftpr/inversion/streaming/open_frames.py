"""The method of a stream of one window's frames (after RTISI-LA: Zhu, Beauregard and Wyse, 2007).

The last few frames stay *open*. New frames get phases that continue them, and the iteration of the offline modules runs
on all of them again. The oldest are then *finished*: they are added to the signal for good.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics import unit_gain
from ...framing import Framing, fit
from ...phase.blocks import Gap
from ...phase.edges import TAU, Edges
from ...phase.links import cheapest_sources
from ...transform import analyse
from ..fading import ROUGH, gain
from ..spectrogram.iteration import Step, iterate
from ..spectrogram.mel_solver import MelSolver
from ..spectrogram.spectrogram_solver import SpectrogramSolver


class StreamTuning(NamedTuple):
    """The constants of the stream. ``examples/tuning/stream.py`` checks them."""

    steps_per_frame: int = 4
    momentum: float = 0.8
    friction: float = -0.3
    memory: float = 0.5
    push: float = 0.6
    share: float = 0.1  # for a mel, in every second step
    missing: float = 0.003  # the weight of the frames still to come, in the overlap-add's envelope
    across: float = 0.1  # the error of a step along frequency, as a multiple of that of a step in time
    together: float = 0.4  # frames that are opened at once, per frame of look-ahead. A step costs hardly more for them


# The frames before a new one that the estimate of its steps reads.
_STENCIL = 2


class _Overlap(NamedTuple):
    """The ``Projection`` of the open frames."""

    framing: Framing
    window: Tensor
    finished: Tensor  # (batch, span): the overlap-add of the finished frames, from the first open one on
    scale: Tensor  # (span,): one over the envelope

    def signal(self, stft: Tensor) -> Tensor:
        sums = self.framing.overlap_add(torch.fft.irfft(stft, self.framing.n_fft), self.window)
        return (sums + self.finished).mul_(self.scale)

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


class OpenFrames:
    """The state of one stream, whose items come in runs of ``channels`` that are to stay in phase."""

    def __init__(
        self, solver: SpectrogramSolver | MelSolver, like: Tensor, channels: int, tuning: StreamTuning
    ) -> None:
        framing = solver.grid.framing
        self.solver = solver
        self.tuning = tuning
        self.channels = channels
        self.window = solver.grid.table("window", like)
        self.overlap = (framing.n_fft - 1) // framing.hop_length  # the earlier frames that a frame overlaps
        self.given = like[:, :0]  # (batch, frame, freq or band): the last amplitudes, the open ones among them
        self.guess = like.new_zeros(len(like), 0, framing.n_fft // 2 + 1)  # their first guesses
        self.stft = torch.complex(self.guess, self.guess)  # the open frames
        self.before: Tensor | None = None  # (batch, freq): the last finished frame
        self.sums = like.new_zeros(len(like), 0)  # the overlap-add of the finished frames, from the first open one on
        self.n_finished = 0
        self._scales: dict[tuple[int, int, bool], Tensor] = {}

    def __len__(self) -> int:
        return self.stft.shape[1]

    def add(self, amplitude: Tensor, is_end: bool) -> None:
        """Open the frames ``amplitude`` ``(batch, frame, freq or band)``, and iterate."""
        count = amplitude.shape[1]
        n_open = len(self) + count
        kept = len(self) + max(self.overlap, _STENCIL)
        self.given = torch.cat([self.given[:, -kept:], amplitude], 1)
        level = unit_gain(self.given)  # Of these few frames alone, since the stream's peak is unknown.
        new_guess, given = self.solver.quick_guess(self.given[:, -n_open:] * level, count)
        guess = torch.cat([self.guess[:, -kept:] * level, new_guess], 1)

        # The steps of the newest frame were estimated without the frame after it. So it starts afresh now.
        settled = self.stft[:, :-1] if len(self) > 1 else self.stft
        before = settled[:, -1] if len(self) else self.before
        stft = torch.cat([settled * level, self._opened(guess, before, n_open - settled.shape[1])], 1)

        scale = self._scale(n_open, is_end)
        overlap = _Overlap(self.solver.grid.framing, self.window, fit(self.sums * level[:, 0], len(scale)), scale)
        aim = partial(self.solver.wanted_amplitudes, guess[:, -n_open:], given)
        stft = iterate(stft, guess[:, -n_open:], overlap, aim, _schedule(count, self.tuning))
        restore = self.given.amax((1, 2), keepdim=True).sign_().div_(level)  # Digital silence stays silent.
        self.guess = guess * restore
        self.stft = stft * restore

    def finish(self, count: int, is_end: bool) -> Tensor:
        """Finish the oldest ``count`` frames. Returns the samples that no later frame touches."""
        framing = self.solver.grid.framing
        scale = self._scale(count, is_end=True)
        sums = fit(self.sums, len(scale))
        if count:
            sums = sums + framing.overlap_add(torch.fft.irfft(self.stft[:, :count], framing.n_fft), self.window)
            self.before = self.stft[:, count - 1]
        ready = len(scale) if is_end else count * framing.hop_length
        self.stft = self.stft[:, count:]
        self.sums = sums[:, ready:]
        self.n_finished += count
        scale = scale[:ready]
        if is_end or self.solver.grid.safe_tail == -math.inf:  # Samples that only a window's edge saw would click.
            scale = scale * gain((scale * self.window.square().amax()).reciprocal(), ROUGH)
        return sums[:, :ready] * (scale * self.solver.grid.norm)

    def _opened(self, guess: Tensor, before: Tensor | None, count: int) -> Tensor:
        """The last ``count`` frames of ``guess``, with phases that continue ``before``, alike in all channels."""
        amplitude = self._mean(guess[:, -count - _STENCIL :])
        edges = self.solver.grid.edges(amplitude, None)
        known = None if before is None else self._mean(before).angle() / TAU
        phase = _continued(known, edges, count, self.tuning.across)
        phase = phase.repeat_interleave(self.channels, 0) if self.channels > 1 else phase
        return self.solver.grid.stft(guess[:, -count:], phase)

    def _mean(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self.channels)).mean(1) if self.channels > 1 else values

    def _scale(self, count: int, is_end: bool) -> Tensor:
        """One over the envelope under the first ``count`` open frames. There are few different ones."""
        framing = self.solver.grid.framing
        before = min(self.n_finished, self.overlap)
        key = before, count, is_end
        if key not in self._scales:
            coming = 0 if is_end else self.tuning.missing
            weight = F.pad(self.window.new_ones(before + count), (0, self.overlap), value=coming)
            scale = framing.inverse_envelope(self.window.square(), len(weight), weight[None, :, None])
            self._scales[key] = scale[0, before * framing.hop_length : framing.span(before + count)]
        return self._scales[key]


def _schedule(n_frames: int, tuning: StreamTuning) -> list[Step]:
    """The steps after ``n_frames`` were opened."""
    step = Step(tuning.momentum, tuning.friction, tuning.memory, tuning.push)
    aiming = step._replace(share=tuning.share)
    return [aiming if left % 2 else step for left in range(tuning.steps_per_frame * n_frames, 0, -1)]


def frames_at_a_time(lookahead: int, tuning: StreamTuning) -> int:
    """How many frames are opened, and finished, together."""
    return 1 + int(tuning.together * lookahead)
