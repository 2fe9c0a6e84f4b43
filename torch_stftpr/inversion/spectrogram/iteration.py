"""The iteration between consistent STFTs, which some signal has, and those that have the given magnitudes.

With ``X`` an STFT of the second kind, and ``Y = STFT(iSTFT(X))`` the nearest of the first, one step is::

    U ← memory·U + push·(Y - X)                 the recent inconsistency
    V ← friction·V + momentum·(Y - Y_before)    the recent motion
    X ← project(Y + U + V)

``V`` alone gives fast Griffin-Lim. ``U`` pushes on where the two kinds keep disagreeing, as Douglas-Rachford does, and
so leaves a poor local fit. The factors run through knots from the first step to the last: they explore, then settle.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, view_as_complex, view_as_real

from ..._runtime import recomputed
from ...framing import Framing
from ...transform import analyse

# Takes an STFT (batch, frame, freq) and the factors after the first four. Returns one with the wanted magnitudes.
Projection = Callable[..., Tensor]


class _State(NamedTuple):
    """``Y`` is linear in its signal, so what derives from it is kept as signals, which are several times smaller."""

    stft: Tensor  # X
    pushed_stft: Tensor  # the part of U that comes from X, negated
    pushed_signal: Tensor  # the part that comes from Y
    velocity: Tensor  # V
    before: Tensor | None  # Y_before


def schedule(knots: Tensor, n_iter: int) -> Tensor:
    """Evenly spaced ``knots`` ``(factor, knot)`` to the factors ``(step, factor)``. One step takes the last knots."""
    count = knots.shape[1]
    position = torch.linspace(count - 1, 0, n_iter, dtype=knots.dtype, device=knots.device).flip(0)
    hats = F.relu(1 - (position[:, None] - torch.arange(count, device=knots.device)).abs())
    factors = (hats[:, None] * knots).sum(-1)
    # A memory above 1 compounds, so it must shrink as the steps grow in number.
    return torch.cat([factors[:, :2], factors[:, 2:3].clamp_max(0.95 + 4.2 / max(n_iter, 1)), factors[:, 3:]], 1)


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
        """:meth:`signal`, with its padding made anew from it, as the measurement would."""
        return self._moved(self._sums(stft)) * self.source_scale

    def stft(self, padded: Tensor) -> Tensor:
        return analyse(padded, self.window, self.framing, onesided=True)


def _steps(transform: Transform, project: Projection, factors: Tensor, *parts: Tensor) -> _State:
    state = _State(*parts)
    for momentum, friction, memory, push, *others in factors:
        signal = transform.repadded_signal(state.stft)
        velocity = state.velocity
        if state.before is not None:
            velocity = torch.addcmul(friction * velocity, momentum, signal - state.before)
        pushed_signal = torch.addcmul(memory * state.pushed_signal, push, signal)
        pushed_stft = torch.addcmul(memory * state.pushed_stft, push, view_as_real(state.stft))
        ahead = transform.stft(signal + velocity + pushed_signal).sub_(view_as_complex(pushed_stft))
        state = _State(project(ahead, *others), pushed_stft, pushed_signal, velocity, signal)
    return state


def alternate(stft: Tensor, transform: Transform, project: Projection, factors: Tensor) -> Tensor:
    """The padded signal after one step for each row of ``factors``, from an ``stft`` with the wanted magnitudes."""
    zero = factors.new_zeros(())
    state = _State(stft, zero, zero, zero, None)
    # A backward pass keeps the state after every √n steps, and repeats the steps in between.
    for group in factors.split(max(1, math.isqrt(factors.shape[0]))):
        state = recomputed(partial(_steps, transform, project), group, *state)
    return transform.signal(state.stft)
