"""The weights of ``.steps`` for one window and hop, fitted on a made signal whose phases are known."""

from functools import lru_cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...framing import Framing
from ...phase.edges import TAU
from ...transform import analyse, hop_turns
from ...windows.ordinary import centre_of, hann_width
from .steps import local_sums

# The fit draws this many edges from eight times as many, in signals of this many frames.
_EDGES = 10_000
_FRAMES = 24
_FIT_STEPS = 8
# Of the ten sums of _patterns, the first six are even. Sum 3 is twice the edge's ends, and sum 4 their four neighbours.
_EVEN = 6


class Stencil(NamedTuple):
    """What estimates the steps of one window."""

    kernel: Tensor  # (6, 5, 5): the even sum, the odd sum and the level, along time and then along frequency
    turns: Tensor  # (2, freq): both steps of a steady tone at a bin's centre, to which the estimates are added


def _patterns() -> Tensor:
    """The ten sums ``(10, 5, 5)`` for the edge from the centre to the next row.

    Each takes the edge's two rows, or the two outside those, at 0, ±1 or ±2 columns from the edge.
    """
    lines = torch.eye(5, dtype=torch.float64)
    rows = lines[1] + lines[4], lines[2] + lines[3]
    even = [lines[2 + j] + lines[2 - j] for j in (0, 1, 2)]
    odd = [lines[2 + j] - lines[2 - j] for j in (1, 2)]
    return torch.stack([torch.outer(row, column) for columns in (even, odd) for row in rows for column in columns])


def _made_signals(count: int, length: int, width: float, generator: torch.Generator) -> Tensor:
    """Sound in general: noise with a few strong tones, whose pitch and level wander from one ``width`` to the next."""

    def noise(size: int) -> Tensor:
        return torch.randn(count, size, generator=generator, dtype=torch.float64)

    def wander(period: float) -> Tensor:
        return F.interpolate(noise(int(length / period) + 2)[:, None], length, mode="linear")[:, 0]

    oversampled = torch.fft.irfft(torch.fft.rfft(noise(length)) * (2.5 * noise(length // 2 + 1)).exp(), 8 * length)
    times = (8 * (1 + 0.03 * wander(width)).cumsum(-1)).long() % (8 * length)
    return F.normalize(oversampled.gather(-1, times) * wander(width / 2).exp(), dim=-1)


def _fit(sums: Tensor, direction: Tensor) -> Tensor:
    """The weights of ``sums`` ``(edge, 10)`` that minimise ``Σ |sgn(even + i·odd) - direction|``.

    A linear fit starts, and Gauss-Newton steps follow, reweighted so that the errors count by their size.
    """
    terms = torch.cat([sums[:, :_EVEN] + 0j, sums[:, _EVEN:] * 1j], 1) * direction.conj()[:, None]
    terms = terms / terms.norm(dim=1, keepdim=True)
    identity = torch.eye(10, dtype=sums.dtype)
    weights = torch.linalg.solve((terms.mH @ terms).real / len(terms) + 1e-9 * identity, terms.real.mean(0))
    for _ in range(_FIT_STEPS):
        found = terms @ (weights + 0j)
        size = found.abs().square()
        miss = found.angle()
        slope = (terms * found.conj()[:, None]).imag / (size + 1e-3 * size.median())[:, None]
        pull = slope.T * ((miss / 2).cos() / (miss.abs() + 0.05))
        curvature = pull @ slope
        weights = weights - torch.linalg.solve(curvature + (1e-7 * curvature.trace() + 1e-9) * identity, pull @ miss)
    return weights / weights.norm()


@lru_cache(maxsize=32)
def fit_stencil(samples: tuple[float, ...], hop_length: int) -> Stencil:
    """The ``Stencil`` of the window with these ``samples``. It takes about 50 ms, and is the same every time."""
    with torch.device("cpu"), torch.inference_mode(False), torch.autocast("cpu", enabled=False):
        window = torch.tensor(samples, dtype=torch.float64)
        n_fft = len(samples)
        n_bins = len(samples) // 2 + 1
        centre = centre_of(window)
        width = hann_width(window)
        turns = torch.stack([hop_turns(n_fft, hop_length)[:n_bins], (-centre / n_fft).expand(n_bins)])
        framing = Framing(n_fft, hop_length, "none")
        generator = torch.Generator().manual_seed(0)
        signals = _made_signals(max(4, 8 * _EDGES // (_FRAMES * n_bins)), framing.span(_FRAMES), width, generator)
        stft = analyse(signals, window, framing, onesided=True)
        kernel = []
        for axis, patterns in ((1, _patterns()), (2, _patterns().mT)):
            sums = local_sums(stft.abs() / stft.abs().max(), patterns, None).movedim(1, -1)[:, 2:-2, :-1]
            product = (stft.roll(-1, axis) * stft.conj() * torch.exp(-1j * TAU * turns[axis - 1]))[:, 2:-2, :-1]
            drawn = torch.multinomial(product.abs().flatten() ** 0.4, _EDGES, replacement=True, generator=generator)
            weighted = patterns * _fit(sums.flatten(0, 2)[drawn], product.flatten()[drawn].sgn())[:, None, None]
            kernel += [weighted[:_EVEN].sum(0), weighted[_EVEN:].sum(0), patterns[3] / 2 + patterns[4]]
        return Stencil(torch.stack(kernel), turns)
