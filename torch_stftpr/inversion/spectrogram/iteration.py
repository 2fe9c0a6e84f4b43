"""The iteration between consistent STFTs, which some signal has, and those that have the given magnitudes.

With ``X`` an STFT of the second kind, and ``Y = STFT(iSTFT(X))`` the nearest of the first, one step is:

    U ← memory·U + push·(Y - X)                 the recent inconsistency
    V ← friction·V + momentum·(Y - Y_before)    the recent motion
    X ← A·Z / √(|Z|² + softness·A²) · √(1 + softness),  with Z = Y + U + V and the wanted amplitudes A

``V`` alone gives fast Griffin-Lim. ``U`` pushes on where the two kinds keep disagreeing, as Douglas-Rachford does, and
so leaves a poor local fit. ``softness`` shrinks ``X`` where ``Z`` is too small for its phase to mean much. The factors
run through knots from the first step to the last: they explore, then settle.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics import add_scaled, with_modulus
from ..._runtime import recomputed
from ...framing import Framing
from ...transform import analyse

# For each factor, its values at evenly spaced steps from the first to the last.
Knots = Sequence[Sequence[float]]
# Takes Z (batch, frame, freq) and any factors after the first five. Returns the amplitudes that are wanted from now on.
Aim = Callable[..., Tensor]


class _State(NamedTuple):
    """``Y`` is linear in its signal, so what derives from it is kept as signals, which are several times smaller.

    ``U`` and ``V`` are kept divided by the last ``push`` and ``momentum``, which makes each update one operation.
    """

    stft: Tensor  # X
    amplitude: Tensor  # A
    stft_sum: Tensor | None = None  # the part of U that comes from X, negated
    signal_sum: Tensor | None = None  # the part that comes from Y
    velocity: Tensor | None = None  # V
    before: Tensor | None = None  # Y_before


def schedule(knots: Knots, n_iter: int, momentum_scale: float = 1) -> list[list[float]]:
    """The factors of each step, for the scaled sums of ``_State``. A single step takes the last knots."""
    steps, count, before = [], len(knots[0]) - 1, (1.0, 1.0)
    for step in range(n_iter):
        position = count * step / (n_iter - 1) if n_iter > 1 else count
        low = min(int(position), count - 1)
        momentum, friction, memory, push, *others = (k[low] + (position - low) * (k[low + 1] - k[low]) for k in knots)
        momentum, push = max(momentum, 0.01), max(push, 0.01)
        # A memory above 1 compounds, and so do momentum and friction whose sum is. So they shrink in a longer run.
        memory, friction = min(memory, 0.95 + 4.2 / n_iter), min(friction, 0.7 + 8.6 / n_iter - momentum)
        scaled = friction * before[0] / momentum, memory * before[1] / push
        steps.append([momentum * momentum_scale, *scaled, push, *others])
        before = momentum, push
    return steps


class Transform:
    """The STFT of signals of one length, and the signal that fits an STFT best, with any ``weight`` on its frames."""

    def __init__(
        self, framing: Framing, window: Tensor, length: int, lengths: Tensor | None, weight: Tensor | None
    ) -> None:
        self.framing, self.window = framing, window
        self.synthesis = window if weight is None else window * weight
        self.scale = framing.inverse_envelope(window.square(), framing.n_frames(length), weight)
        # Padding the numbers of the samples tells where each sample of the padded signal comes from; 0 is nowhere.
        numbers = torch.arange(1, length + 1, device=window.device)
        source = framing.pad(numbers.expand(1 if lengths is None else lengths.shape[0], -1), lengths)
        self.source = (source + (framing.left - 1)).clamp(0, source.shape[-1] - 1)
        self.source_scale = self._moved(self.scale.view(-1, source.shape[-1])) * (source > 0)

    def _moved(self, padded: Tensor) -> Tensor:
        return padded.gather(-1, self.source.expand(padded.shape[0], -1))

    def _sums(self, stft: Tensor) -> Tensor:
        return self.framing.overlap_add(torch.fft.irfft(stft, self.framing.n_fft), self.synthesis)

    def signal(self, stft: Tensor) -> Tensor:
        """``iSTFT``: the padded signal ``(batch, span)``."""
        return self._sums(stft) * self.scale

    def repadded_signal(self, stft: Tensor) -> Tensor:
        """``signal``, with its padding made anew from it, as the measurement would."""
        return self._moved(self._sums(stft)) * self.source_scale

    def stft(self, padded: Tensor) -> Tensor:
        return analyse(padded, self.window, self.framing, onesided=True)


def _accumulated(new: Tensor, factor: float, old: Tensor | None) -> Tensor:
    return new if old is None else add_scaled(new, factor, old)


def _steps(transform: Transform, aim: Aim | None, factors: Sequence[Sequence[float]], *parts: Tensor) -> _State:
    stft, amplitude, stft_sum, signal_sum, velocity, before = _State(*parts)
    for momentum, friction, memory, push, softness, *others in factors:
        signal = transform.repadded_signal(stft)
        stft_sum, signal_sum = _accumulated(stft, memory, stft_sum), _accumulated(signal, memory, signal_sum)
        velocity = None if before is None else _accumulated(signal - before, friction, velocity)
        ahead = transform.stft(add_scaled(_accumulated(signal, momentum, velocity), push, signal_sum))
        ahead = add_scaled(ahead, -push, stft_sum)
        amplitude = aim(ahead, *others) if aim is not None and len(others) > 0 else amplitude
        stft, before = with_modulus(ahead, amplitude, softness), signal
    return _State(stft, amplitude, stft_sum, signal_sum, velocity, before)


def alternate(
    stft: Tensor, amplitude: Tensor, transform: Transform, aim: Aim | None, factors: Sequence[Sequence[float]]
) -> Tensor:
    """The padded signal after the steps of a ``schedule``, from an ``stft`` with the wanted ``amplitude``.

    A step that has factors for ``aim`` first asks it for other amplitudes.
    """
    # A backward pass keeps the state after every √n steps, and repeats the steps in between.
    state, size = _State(stft, amplitude), max(1, int(math.sqrt(len(factors))))
    for start in range(0, len(factors), size):
        state = recomputed(partial(_steps, transform, aim, factors[start : start + size]), *state)
    return transform.signal(state.stft)
