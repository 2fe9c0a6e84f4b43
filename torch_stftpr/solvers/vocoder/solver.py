"""The method of ``MelVocoder``: a network predicts the bins and the phase gradient, and a few iterations fit them."""

import math
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.numerics import positive_square, squared_parts, unit_gain, with_modulus
from ...phase.edges import Edges, from_polar, within
from ...stft.transform import with_real_ends
from ..bands import frame_weights
from ..grid import Task
from ..iteration import Projection, Pull
from ..lookahead import LookAheadBuffer
from ..mel import BandSolver
from ..phase_gradient import edges_along
from ..reference import held_mel
from ..settings import Settings
from ..solver import Solution, Solver
from ..tuned import TUNING, StreamTuning
from ..weights import FrozenWeights
from .network import FILE, run_network
from .prediction import Direction, Prediction, Predictor
from .tuned import NETWORK_TUNING, NetworkTuning


class NetworkSolver(BandSolver):
    """Predicts by the network, integrates the predicted phase gradient, and iterates towards all predictions."""

    bytes_each = 250

    def __init__(self, settings: Settings, tuning: NetworkTuning = NETWORK_TUNING) -> None:
        # Its iterations draw each phase to its four edges, so the first phases need no such fit, at any hop.
        super().__init__(settings, TUNING._replace(large_hop=math.inf))
        self.tuning = tuning
        self.predictor = Predictor(self.grid, self.bands)
        self.weights = FrozenWeights(FILE)
        self.factors = tuning.long_window if self.bands.is_harmonic else tuning.short_window
        self.n_iter = self.factors.n_iter

    def solve(self, amplitude: Tensor, task: Task) -> Solution:
        grid = self.grid
        prediction = self.predict(amplitude, task.mask)
        guess = prediction.amplitude
        pull = None
        if task.reference is not None:
            guess, pull = held_mel(self.bands, task.reference, amplitude, guess, grid.tuning.hold)
            prediction = Prediction(guess, prediction.time, prediction.freq, prediction.powers, prediction.mel)
        # By the mel. A frame whose bins were predicted too quiet would weigh most, and burst once the mel is fitted.
        weights = frame_weights(prediction.mel ** (1 / self.bands.power), task.mask, self.tuning.frame_weight)
        transform = grid.transform(task, guess, weights)
        phase = grid.first_phases(guess, task, partial(self.edges, prediction, task.mask))
        stft = self.iterate(grid.stft(guess, phase), prediction, transform, task.mask, self.n_iter, pull)
        return Solution(transform.signal(stft), phase, stft)

    def open_stream(self, like: Tensor, channels: int, tuning: StreamTuning, lookahead: int) -> "NetworkBuffer":
        return NetworkBuffer(self, like, channels, tuning)

    def predict(self, amplitude: Tensor, mask: Tensor | None) -> Prediction:
        """The network's prediction for amplitudes of ``used_rows`` whose peak is near 1."""
        network = partial(run_network, self.weights(amplitude))
        return self.predictor(self.grid, self.bands, network, self.bands.mel(amplitude), mask)

    def edges(self, prediction: Prediction, mask: Tensor | None) -> Edges:
        """The predicted phase gradient, each edge weighed by its confidence and by the amplitudes at its ends."""
        node = prediction.amplitude + self.tuning.node_floor
        turns = self.grid.table("turns", node)
        parts = []
        for axis, (even, odd) in ((1, prediction.time), (2, prediction.freq)):
            confidence = squared_parts(even, odd) + self.tuning.least_confidence
            parts += edges_along(axis, node, even, odd, confidence * confidence.sqrt(), turns[axis - 1])
        return within(Edges(*parts), mask)

    def iterate(
        self,
        stft: Tensor,
        prediction: Prediction,
        projection: Projection,
        mask: Tensor | None,
        n_iter: int,
        held: Pull | None = None,
    ) -> Tensor:
        """Iterate: impose a short window's powers, fit the mel, and draw the phases to the predicted gradient."""
        _, momentum, share, strength = self.factors
        turns = self.grid.table("turns", stft)
        time_pull = self._pull(prediction.time, turns[0])[:, :-1]
        time_pull = time_pull if mask is None else time_pull * mask[:, 1:]
        pulls = _from_each_side(time_pull, self._pull(prediction.freq, turns[1])[..., :-1])
        before = None
        for left in reversed(range(n_iter)):
            index = left % 2  # The two short windows take turns, and the half window comes last.
            short = self.predictor.short_windows()[index]
            signal = short.impose(projection.signal(stft), prediction.powers[index], strength, mask)
            ahead = projection.stft(signal if before is None else signal.lerp(before, -momentum))
            ahead = ahead if held is None else (ahead + held.stft) * held.scale
            present = positive_square(ahead).sqrt_()
            amplitude = self.bands.fitted(present.lerp(prediction.amplitude, share), prediction.mel)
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
    """Each coefficient, plus the value that each of its four neighbours and the phase gradient predict for it."""
    longer = F.pad(stft, (0, 0, 1, 1))
    wider = F.pad(stft, (1, 1))
    neighbours = longer[:, :-2], longer[:, 2:], wider[..., :-2], wider[..., 2:]
    for neighbour, pull in zip(neighbours, pulls, strict=True):
        stft = torch.addcmul(stft, neighbour, pull)
    return stft


def _each(prediction: Prediction, change: Callable[[Tensor], Tensor]) -> Prediction:
    amplitude, time, freq, powers, mel = prediction
    directions = (Direction(*map(change, direction)) for direction in (time, freq))
    return Prediction(change(amplitude), next(directions), next(directions), list(map(change, powers)), change(mel))


class NetworkBuffer(LookAheadBuffer):
    """A look-ahead buffer whose frames the network predicts anew whenever more frames have arrived."""

    solver: NetworkSolver

    def __init__(self, solver: Solver, like: Tensor, channels: int, tuning: StreamTuning) -> None:
        super().__init__(solver, like, channels, tuning._replace(across=tuning.network_across))
        self.peak = like.new_zeros(len(like), 1, 1)

    def stride(self, lookahead: int) -> int:
        return 1 + int(self.tuning.network_together * lookahead)

    def add(self, amplitude: Tensor, is_end: bool) -> None:
        n_open = len(self) + amplitude.shape[1]
        self.given = torch.cat([self.given[:, -len(self) - self.tuning.behind :], amplitude], 1)
        recent = self.given.amax((1, 2), keepdim=True)
        self.peak = self.peak.clamp(recent, self.tuning.headroom * recent)
        level = unit_gain(self.peak)
        prediction = self.solver.predict(self.given * level, None)

        edges = self.solver.edges(_each(prediction, lambda part: self._mean(part[:, -n_open - 1 :])), None)
        prediction = _each(prediction, lambda part: part[:, -n_open:])
        stft = self._opened(prediction.amplitude, edges, self.before)
        overlap = self._projection(n_open, is_end, self.sums * level[:, 0])
        stft = self.solver.iterate(stft, prediction, overlap, None, self.tuning.network_iterations)
        self.stft = stft * (recent.sign() / level)  # Digital silence stays silent.
