"""The method for one ordinary spectrogram: estimate the phase gradient, integrate it, and iterate."""

import torch
from torch import Tensor

from ..phase.edges import TAU
from .grid import Grid, Task
from .iteration import blended_knots, iterate, schedule
from .lookahead import GuessingBuffer
from .reference import Hold
from .settings import Settings
from .solver import Solution, Solver, iterations_for
from .tuned import TUNING, StreamTuning, Tuning

# With rand_init, the spread in radians of the noise added to the first phases.
_JITTER = 0.3
# The default momentum, at which the tuned factors hold. Another scales the iteration's in proportion.
_MOMENTUM = 0.99


class SpectrogramSolver(Solver):
    """Solves for a spectrogram. Its class attributes are arguments of ``SpectrogramInversion``."""

    n_iter = 16
    momentum = _MOMENTUM
    rand_init = False
    synchronisation = "adaptive"

    def __init__(self, settings: Settings, tuning: Tuning = TUNING) -> None:
        super().__init__()
        self.grid = Grid(settings, tuning)
        self.tuning = tuning

    def solve(self, amplitude: Tensor, task: Task) -> Solution:
        transform = self.grid.transform(task, amplitude, task.mask)
        phase = self.grid.first_phases(amplitude, task, adaptively=self.synchronisation == "adaptive")
        if self.rand_init and task.start is None and task.reference is None:
            phase = phase + _JITTER / TAU * torch.randn_like(phase)
        knots = blended_knots(self.tuning.short_linear_knots, self.tuning.linear_knots, self.n_iter)
        iterations = schedule(knots, [None] * self.n_iter, self.momentum / _MOMENTUM)
        iterations = iterations_for(task, iterations, self.tuning.stereo_skips)
        strength = self.tuning.hold.strength * (1 + self.tuning.hold.haste / max(self.n_iter, 1))
        hold = None if task.reference is None else Hold(task.reference, amplitude, transform, task.mask, strength)
        stft = iterate(self.grid.stft(amplitude, phase), amplitude, transform, None, iterations, hold)
        return Solution(transform.signal(stft), phase, stft)

    def open_stream(self, like: Tensor, channels: int, tuning: StreamTuning, lookahead: int) -> GuessingBuffer:
        return GuessingBuffer(self, like, channels, tuning, lookahead)

    def quick_guess(self, amplitude: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """For a stream: the amplitudes of the bins in the last ``count`` frames, and what all frames are to fit."""
        return amplitude[:, -count:], amplitude

    def wanted_amplitudes(self, guess: Tensor, given: Tensor, present: Tensor, share: float) -> Tensor:
        """For a stream: the amplitudes to impose, which for a spectrogram are always the given ones."""
        return guess
