"""The method for a mel spectrogram, which fits the magnitudes of the bins and their phases together."""

from functools import partial

from torch import Tensor

from ..core.runtime import recomputed
from .bands import Bands, frame_weights
from .grid import Grid, Task
from .iteration import Factors, along, blended, blended_knots, iterate, schedule
from .lookahead import GuessingBuffer
from .reference import held_mel
from .settings import Settings
from .smoothing import smoothed
from .solver import Solution, Solver, iterations_for
from .tuned import TUNING, StreamTuning, Tuning

# Amplitudes settle sooner than phases, and cost two matrix products. So they move once in this many iterations, and in
# each of the last few, which decide how close the mel is.
_AIM_EVERY = 3
_LAST_AIMS = 5


class BandSolver(Solver):
    """A solver whose rows are the ``bands`` of a mel."""

    def __init__(self, settings: Settings, tuning: Tuning) -> None:
        super().__init__()
        self.grid = Grid(settings, tuning)
        self.bands = Bands(settings, tuning.prior)

    def used_rows(self, amplitude: Tensor) -> Tensor:
        return self.bands.used_rows(amplitude)

    def per_bin(self, values: Tensor) -> Tensor:
        return self.bands.per_bin(values)

    def rows_of(self, size: Tensor) -> Tensor:
        return self.bands.of_bins(size)

    def to_all_bins(self, values: Tensor) -> Tensor:
        return values @ self.bands.table("everywhere", values)


class MelSolver(BandSolver):
    """Guess the bins from the bands, find phases as for a spectrogram, and iterate on both."""

    n_iter = 32

    def __init__(self, settings: Settings, tuning: Tuning = TUNING) -> None:
        super().__init__(settings, tuning)
        self.tuning = tuning

    def solve(self, amplitude: Tensor, task: Task) -> Solution:
        grid = self.grid
        mel = self.bands.mel(amplitude)
        if not self.bands.is_harmonic and task.reference is None:
            mel = smoothed(mel, self.bands.power, task.mask, self.tuning.smoothing)
        guess = recomputed(self.bands.unmixed, mel, task.mask)
        hold = None
        if task.reference is not None:
            guess, pull = held_mel(self.bands, task.reference, amplitude, guess, self.tuning.hold)
            hold = lambda _: pull  # noqa: E731
        transform = grid.transform(task, guess, frame_weights(guess, task.mask, self.tuning.frame_weight))
        phase = grid.first_phases(guess, task)
        iterations = iterations_for(task, self._schedule(), self.tuning.stereo_skips)
        aim = partial(self.wanted_amplitudes, guess, mel)
        stft = iterate(grid.stft(guess, phase), guess, transform, aim, iterations, hold)
        return Solution(transform.signal(stft), phase, stft)

    def _schedule(self) -> list[Factors]:
        count = self.n_iter
        aims = [index % _AIM_EVERY == 0 or index >= count - _LAST_AIMS for index in range(count)]
        short = self.tuning.short_mel
        long = self.tuning.long_mel
        share_knots = blended(short.shares, long.shares, count)
        shares = [along(share_knots, index, count) if aims[index] else None for index in range(count)]
        return schedule(blended_knots(short.knots, long.knots, count), shares)

    def open_stream(self, like: Tensor, channels: int, tuning: StreamTuning, lookahead: int) -> GuessingBuffer:
        return GuessingBuffer(self, like, channels, tuning, lookahead)

    def quick_guess(self, amplitude: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """For a stream: the amplitudes of the bins in the last ``count`` frames, and the mel of all frames."""
        mel = self.bands.mel(amplitude)
        return self.bands.quickly_unmixed(mel[:, -count - 1 :])[:, -count:], mel

    def wanted_amplitudes(self, guess: Tensor, mel: Tensor, present: Tensor, share: float) -> Tensor:
        """The ``present`` amplitudes, drawn a ``share`` of the way to the ``guess``, then moved towards the ``mel``."""
        return self.bands.fitted(present.lerp(guess, share), mel)
