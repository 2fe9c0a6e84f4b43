"""The open frames of a spectrogram's or a mel's stream, without the network."""

from functools import partial

import torch
from torch import Tensor

from ..._numerics import unit_gain
from ..spectrogram.iteration import Step, iterate
from ..spectrogram.mel_solver import MelSolver
from ..spectrogram.spectrogram_solver import SpectrogramSolver
from .frames import Frames
from .tuned import StreamTuning

# The frames before a new one that the estimate of its steps reads.
_STENCIL = 2


class OpenFrames(Frames):
    """Steps of phase are estimated from a quick guess of the amplitudes."""

    solver: SpectrogramSolver | MelSolver

    def __init__(
        self, solver: SpectrogramSolver | MelSolver, like: Tensor, channels: int, tuning: StreamTuning
    ) -> None:
        super().__init__(solver, like, channels, tuning)
        self.guess = self.stft.real  # the first guesses for the given amplitudes

    def stride(self, lookahead: int) -> int:
        return 1 + int(self.tuning.together * lookahead)

    def add(self, amplitude: Tensor, is_end: bool) -> None:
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
        fresh = n_open - settled.shape[1]
        edges = self.solver.grid.edges(self._mean(guess[:, -fresh - _STENCIL :]), None)
        stft = torch.cat([settled * level, self._opened(guess[:, -fresh:], edges, before)], 1)

        overlap = self._projection(n_open, is_end, self.sums * level[:, 0])
        aim = partial(self.solver.wanted_amplitudes, guess[:, -n_open:], given)
        stft = iterate(stft, guess[:, -n_open:], overlap, aim, _schedule(count, self.tuning))
        restore = self.given.amax((1, 2), keepdim=True).sign_().div_(level)  # Digital silence stays silent.
        self.guess = guess * restore
        self.stft = stft * restore


def _schedule(n_frames: int, tuning: StreamTuning) -> list[Step]:
    """The steps after ``n_frames`` were opened."""
    step = Step(tuning.momentum, tuning.friction, tuning.memory, tuning.push)
    aiming = step._replace(share=tuning.share)
    return [aiming if left % 2 else step for left in range(tuning.steps_per_frame * n_frames, 0, -1)]
