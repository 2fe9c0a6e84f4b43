"""The iteration between consistent STFTs, which some signal has, and those that have the given magnitudes.

With ``X`` an STFT of the second kind, and ``Y = STFT(iSTFT(X))`` the nearest of the first, one iteration is:

    U ← memory·U + push·(Y - X)                 the recent inconsistency
    V ← friction·V + momentum·(Y - Y_before)    the recent motion
    X ← A·Z / |Z|,  with Z = Y + U + V and the wanted amplitudes A

``V`` alone gives fast Griffin-Lim. ``U`` pushes on where the two kinds keep disagreeing, as Douglas-Rachford does, and
so leaves a poor local fit. The factors change from the first iteration to the last: they explore, then settle.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..core.numerics import positive_square, with_modulus
from ..core.runtime import is_free, recomputed
from ..stft.framing import Framing
from ..stft.transform import analyse
from .tuned import LONG_RUN, SHORT_RUN, Knots

# From the present amplitudes (batch, frame, freq) and an iteration's share, to those that are wanted from now on.
Aim = Callable[[Tensor, float], Tensor]


class Factors(NamedTuple):
    """The factors of one iteration, in the formula at the top of this file."""

    momentum: float
    friction: float
    memory: float
    push: float
    share: float | None = None  # of the first guess in new wanted amplitudes. None keeps those of the iteration before


class Pull(NamedTuple):
    """The pull of a reference ``R`` with the weight ``w`` of each coefficient. It is added to ``Z``."""

    stft: Tensor  # w·R
    scale: Tensor  # 1 / (1 + w), which brings the sum back to the level of Z


def along(knots: Sequence[float], index: int, count: int) -> float:
    """The value at iteration ``index`` of ``count``, interpolated between evenly spaced ``knots``."""
    last = len(knots) - 1
    position = last * index / (count - 1) if count > 1 else last
    low = min(int(position), last - 1)
    return knots[low] + (position - low) * (knots[low + 1] - knots[low])


def blended(short: Sequence[float], long: Sequence[float], n_iter: int) -> list[float]:
    """The knots for ``n_iter`` iterations, between those of a short run, which only settles, and of a long one."""
    share = math.log(min(max(n_iter, SHORT_RUN), LONG_RUN) / SHORT_RUN) / math.log(LONG_RUN / SHORT_RUN)
    return [(1 - share) * first + share * second for first, second in zip(short, long, strict=True)]


def blended_knots(short: Knots, long: Knots, n_iter: int) -> Knots:
    """``blended`` for each factor."""
    return Knots(*[blended(first, second, n_iter) for first, second in zip(short, long, strict=True)])


def schedule(knots: Knots, shares: Sequence[float | None], momentum_scale: float = 1) -> list[Factors]:
    """The factors of one iteration for each of the ``shares``, interpolated from the ``knots``."""
    count = len(shares)
    iterations = []
    for index, share in enumerate(shares):
        momentum, friction, memory, push = (along(row, index, count) for row in knots)
        # A memory above 1 compounds, and so do momentum and friction whose sum is. So they shrink in a longer run.
        memory = min(memory, 0.95 + 4.2 / count)
        friction = min(friction, 0.7 + 8.6 / count - momentum)
        iterations.append(Factors(momentum * momentum_scale, friction, memory, push, share))
    return iterations


class Projection(Protocol):
    """The two halves of ``Y = STFT(iSTFT(X))``."""

    def signal(self, stft: Tensor) -> Tensor: ...

    def stft(self, padded: Tensor) -> Tensor: ...


class Transform:
    """The STFT of signals of one length, and the signal that fits an STFT best, with any ``weight`` on its frames.

    Every STFT that it is given must be real at DC and Nyquist.
    """

    def __init__(
        self, framing: Framing, window: Tensor, length: int, lengths: Tensor | None, weight: Tensor | None
    ) -> None:
        self.framing = framing
        self.window = window
        self.synthesis = window if weight is None else window * weight
        # Padding the numbers of the samples tells where each sample of the padded signal comes from; 0 is nowhere.
        numbers = torch.arange(1, length + 1, device=window.device)
        if lengths is None and is_free(length):  # Then the padding must also serve a signal too short to reflect.
            lengths = numbers[-1:]
        source = framing.pad(numbers.expand(1 if lengths is None else lengths.shape[0], -1), lengths)
        self.source = (source + (framing.left - 1)).clamp(0, source.shape[-1] - 1)
        scale = framing.inverse_envelope(window.square(), framing.n_frames(length), weight)
        self.scale = self._moved(scale.view(-1, source.shape[-1])) * (source > 0)

    def _moved(self, padded: Tensor) -> Tensor:
        return padded.gather(-1, self.source.expand(padded.shape[0], -1))

    def signal(self, stft: Tensor) -> Tensor:
        """``iSTFT``: the signal ``(batch, span)``, with its padding made anew from it, as the measurement would."""
        sums = self.framing.overlap_add(torch.fft.irfft(stft, self.framing.n_fft), self.synthesis)
        return self._moved(sums) * self.scale

    def stft(self, padded: Tensor) -> Tensor:
        return analyse(padded, self.window, self.framing, onesided=True)


class _State(NamedTuple):
    """The state between iterations. What derives from ``Y`` is kept as signals, which are several times smaller.

    Each sum is kept in a form that one operation updates: ``U = push·(STFT(signal_sum) - stft_sum)``, and
    ``V = momentum·(Y - STFT(trail))``.
    """

    stft: Tensor  # X
    amplitude: Tensor  # A
    stft_sum: Tensor | None = None
    signal_sum: Tensor | None = None
    trail: Tensor | None = None


def _plus(new: Tensor, factor: float, old: Tensor | None) -> Tensor:
    return new if old is None else torch.add(new, old, alpha=factor)


def _advance(
    projection: Projection, aim: Aim | None, pull: Pull | None, iterations: Sequence[Factors], index: int, state: _State
) -> _State:
    """One iteration of the formula at the top of this file."""
    factors = iterations[index]
    following = iterations[(index + 1) % len(iterations)]
    memory = factors.memory * iterations[index - 1].push / factors.push
    friction = following.friction * factors.momentum / (following.momentum or 1)

    signal = projection.signal(state.stft)
    stft_sum = _plus(state.stft, memory, state.stft_sum)
    signal_sum = _plus(signal, memory, state.signal_sum)
    moved = signal if state.trail is None else signal.lerp(state.trail, -factors.momentum)
    trail = signal if state.trail is None else signal.lerp(state.trail, friction)
    ahead = _plus(projection.stft(_plus(moved, factors.push, signal_sum)), -factors.push, stft_sum)
    ahead = ahead if pull is None else ahead + pull.stft
    if aim is None or factors.share is None:
        return _State(with_modulus(ahead, state.amplitude), state.amplitude, stft_sum, signal_sum, trail)
    present = positive_square(ahead).sqrt_()
    amplitude = aim(present if pull is None else present * pull.scale, factors.share)
    return _State(ahead * (amplitude / present), amplitude, stft_sum, signal_sum, trail)


def _run(
    projection: Projection,
    aim: Aim | None,
    pull: Pull | None,
    iterations: Sequence[Factors],
    indices: range,
    *parts: Tensor,
) -> _State:
    state = _State(*parts)
    for index in indices:
        state = _advance(projection, aim, pull, iterations, index, state)
    return state


def iterate(
    stft: Tensor,
    amplitude: Tensor,
    projection: Projection,
    aim: Aim | None,
    iterations: Sequence[Factors],
    hold: Callable[[Tensor], Pull] | None = None,
) -> Tensor:
    """``X`` after the ``iterations``, from an ``stft`` that has the wanted ``amplitude``, and is real at both ends.

    Every few iterations, any ``hold`` is asked how strongly a reference is to pull on the present ``X``.
    """
    state = _State(stft, amplitude)
    # A backward pass keeps the state after every √n iterations, and repeats those in between.
    size = max(1, int(math.sqrt(len(iterations))))
    for first in range(0, len(iterations), size):
        indices = range(first, min(first + size, len(iterations)))
        pull = None if hold is None else hold(state.stft)
        state = recomputed(partial(_run, projection, aim, pull, iterations, indices), *state)
    return state.stft
