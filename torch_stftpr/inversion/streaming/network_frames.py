"""The open frames of a mel's stream with the vocoder's network."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._numerics import unit_gain
from ..vocoder.network_solver import NetworkSolver
from ..vocoder.prediction import Direction, Prediction
from .frames import Frames
from .tuned import StreamTuning


def _each(prediction: Prediction, change: Callable[[Tensor], Tensor]) -> Prediction:
    amplitude, time, freq, powers, mel = prediction
    directions = (Direction(*map(change, direction)) for direction in (time, freq))
    return Prediction(change(amplitude), next(directions), next(directions), list(map(change, powers)), change(mel))


class NetworkFrames(Frames):
    """The network predicts the open frames anew whenever more of what follows them has come."""

    solver: NetworkSolver

    def __init__(self, solver: NetworkSolver, like: Tensor, channels: int, tuning: StreamTuning) -> None:
        super().__init__(solver, like, channels, tuning)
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
        stft = self.solver.iterate(stft, prediction, overlap, None, self.tuning.network_steps)
        self.stft = stft * (recent.sign() / level)  # Digital silence stays silent.
