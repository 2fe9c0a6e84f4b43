"""The method for a mel spectrogram, which fits the magnitudes of the bins and their phases together."""

from functools import partial

from torch import Tensor

from ..._runtime import recomputed
from .bands import Bands, frame_weights
from .grid import Grid, Task
from .iteration import Step, along, iterate, schedule
from .settings import Settings
from .solver import Solver, Sound, steps_for
from .steadying import steadied
from .tuned import TUNING, Tuning

# A stream has time for only this many multiplicative steps towards the mel.
_QUICK_STEPS = 6
# Amplitudes settle sooner than phases, and cost two matrix products. So they move only once in this many steps, and in
# each of the last few, which decide how close the mel is.
_AIM_EVERY = 3
_LAST_AIMS = 5


class MelSolver(Solver):
    """Guess the bins from the bands, find phases as for a spectrogram, and iterate on both."""

    n_iter = 32

    def __init__(self, settings: Settings, tuning: Tuning = TUNING) -> None:
        super().__init__()
        self.grid = Grid(settings, tuning)
        self.bands = Bands(settings, tuning.prior)
        self.tuning = tuning

    def used_rows(self, amplitude: Tensor) -> Tensor:
        return self.bands.used_rows(amplitude)

    def per_bin(self, values: Tensor) -> Tensor:
        return self.bands.per_bin(values)

    def solve(self, amplitude: Tensor, task: Task) -> Sound:
        grid = self.grid
        mel = self.bands.mel(amplitude)
        if not self.bands.is_harmonic:
            mel = steadied(mel, self.bands.power, task.mask, self.tuning.steadying)
        guess = recomputed(self.bands.unmixed, mel, task.mask)
        transform = grid.transform(task, guess, frame_weights(guess, task.mask, self.tuning.frame_weight))
        if task.start is None:
            phase = grid.synchronise(grid.edges(guess, task.mask), task)
        else:
            phase = transform.phases(task.start)
        steps = steps_for(task, self._schedule(), self.tuning.stereo_skips)
        stft = iterate(grid.stft(guess, phase), guess, transform, partial(self.wanted_amplitudes, guess, mel), steps)
        return Sound(transform.signal(stft), phase)

    def _schedule(self) -> list[Step]:
        count = self.n_iter
        aims = [index % _AIM_EVERY == 0 or index >= count - _LAST_AIMS for index in range(count)]
        shares = [along(self.tuning.mel_shares, index, count) if aims[index] else None for index in range(count)]
        return schedule(self.tuning.mel_knots, shares)

    def quick_guess(self, amplitude: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """For a stream: the amplitudes of the bins in the last ``count`` frames, and the mel of all frames."""
        mel = self.bands.mel(amplitude)
        return self.bands.unmixed(mel[:, -count - 1 :], None, _QUICK_STEPS)[:, -count:], mel

    def wanted_amplitudes(self, guess: Tensor, mel: Tensor, present: Tensor, share: float) -> Tensor:
        """The ``present`` amplitudes, drawn a ``share`` of the way to the ``guess``, then moved towards the ``mel``."""
        return self.bands.fitted(present.lerp(guess, share), mel)
