"""The method of ``MelVocoder``: a network predicts the bins and their steps of phase, and a few steps meet those."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics import positive_square, squared_parts, with_modulus
from ...phase.edges import Edges, from_polar, within
from ...transform import with_real_ends
from ..spectrogram.bands import Bands, frame_weights
from ..spectrogram.grid import Grid, Task
from ..spectrogram.iteration import Projection
from ..spectrogram.settings import Settings
from ..spectrogram.solver import Solver, Sound
from ..spectrogram.steps import edges_along
from ..spectrogram.tuned import TUNING
from .prediction import Direction, Prediction, Predictor
from .tuned import NETWORK_TUNING, NetworkTuning
from .weights import FrozenWeights


class NetworkSolver(Solver):
    """Predict, synchronise the predicted steps, and iterate towards all that was predicted."""

    bytes_each = 250

    def __init__(self, settings: Settings, tuning: NetworkTuning = NETWORK_TUNING) -> None:
        super().__init__()
        self.tuning = tuning
        self.grid = Grid(settings, TUNING)
        self.bands = Bands(settings, TUNING.prior)
        self.predictor = Predictor(self.grid, self.bands)
        self.weights = FrozenWeights()
        self.order, self.strength = tuning.long_window if self.bands.is_harmonic else tuning.short_window
        self.n_iter = len(self.order)

    def used_rows(self, amplitude: Tensor) -> Tensor:
        return self.bands.used_rows(amplitude)

    def per_bin(self, values: Tensor) -> Tensor:
        return self.bands.per_bin(values)

    def solve(self, amplitude: Tensor, task: Task) -> Sound:
        grid = self.grid
        prediction = self.predict(amplitude, task.mask)
        guess = prediction.amplitude
        transform = grid.transform(task, guess, frame_weights(guess, task.mask, TUNING.frame_weight))
        if task.start is None:
            phase = grid.synchronise(self.edges(prediction, task.mask), task)
        else:
            phase = transform.phases(task.start)
        stft = self.iterate(grid.stft(guess, phase), prediction, transform, task.mask, self.n_iter)
        return Sound(transform.signal(stft), phase)

    def predict(self, amplitude: Tensor, mask: Tensor | None) -> Prediction:
        """What the network makes of ``used_rows`` whose peak is near 1."""
        return self.predictor(self.grid, self.bands, self.weights(amplitude), self.bands.mel(amplitude), mask)

    def edges(self, prediction: Prediction, mask: Tensor | None) -> Edges:
        """The predicted steps of phase, each weighed by its confidence and by the amplitudes at its ends."""
        node = prediction.amplitude + self.tuning.node_floor
        turns = self.grid.table("turns", node)
        parts = []
        for axis, (even, odd) in ((1, prediction.time), (2, prediction.freq)):
            confidence = squared_parts(even, odd) + self.tuning.least_confidence
            parts += edges_along(axis, node, even, odd, confidence * confidence.sqrt(), turns[axis - 1])
        return within(Edges(*parts), mask)

    def iterate(
        self, stft: Tensor, prediction: Prediction, projection: Projection, mask: Tensor | None, n_steps: int
    ) -> Tensor:
        """Each step imposes a short window's powers, aims at the mel, and draws the phases to the predicted steps."""
        tuning = self.tuning
        turns = self.grid.table("turns", stft)
        time_pull = self._pull(prediction.time, turns[0])[:, :-1]
        time_pull = time_pull if mask is None else time_pull * mask[:, 1:]
        pulls = _from_each_side(time_pull, self._pull(prediction.freq, turns[1])[..., :-1])
        before = None
        for index in self.order[-n_steps:]:
            short = self.predictor.short_windows()[index]
            signal = short.impose(projection.signal(stft), prediction.powers[index], self.strength, mask)
            ahead = projection.stft(signal if before is None else signal.lerp(before, -tuning.momentum))
            present = positive_square(ahead).sqrt_()
            amplitude = self.bands.fitted(present.lerp(prediction.amplitude, tuning.share), prediction.mel)
            stft = with_modulus(_drawn(ahead, pulls), amplitude)
            stft = with_real_ends(stft, self.grid.framing.n_fft)
            before = signal
        return stft

    def _pull(self, direction: Direction, turns: Tensor) -> Tensor:
        """The predicted ratio of each coefficient's next neighbour to it, at a size that grows with the confidence."""
        even, odd = direction
        size = (squared_parts(even, odd) + self.tuning.sure**2).rsqrt_() * self.tuning.pull
        return torch.complex(even * size, odd * size) * from_polar(torch.ones_like(turns), turns)


def _from_each_side(time_pull: Tensor, freq_pull: Tensor) -> list[Tensor]:
    """The pulls on each coefficient from its earlier, its later, its lower and its higher neighbour."""
    return [
        F.pad(time_pull, (0, 0, 1, 0)),
        F.pad(time_pull.conj(), (0, 0, 0, 1)),
        F.pad(freq_pull, (1, 0)),
        F.pad(freq_pull.conj(), (0, 1)),
    ]


def _drawn(stft: Tensor, pulls: list[Tensor]) -> Tensor:
    """Each coefficient, plus what each of its four neighbours and the step from there say that it should be."""
    longer = F.pad(stft, (0, 0, 1, 1))
    wider = F.pad(stft, (1, 1))
    neighbours = longer[:, :-2], longer[:, 2:], wider[..., :-2], wider[..., 2:]
    for neighbour, pull in zip(neighbours, pulls, strict=True):
        stft = stft + neighbour * pull
    return stft
