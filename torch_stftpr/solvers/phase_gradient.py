"""The phase gradient (instantaneous frequency and group delay), estimated from the magnitudes of one window.

For a Gaussian window it follows from the slopes of the log-magnitude (PGHI: Průša, Balazs and Søndergaard, 2017). For
any window, a phase difference is near the angle of ``even + i·odd``: two weighted sums of the amplitudes around it,
one symmetric and one antisymmetric across it. ``fit_stencil`` fits their weights to the window and the hop.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.numerics import angle, squared_parts
from ..phase.edges import TAU, Edges, within
from ..stft.framing import Framing, mirrored
from ..stft.transform import analyse, hop_turns
from ..stft.windows.ordinary import centre_of, hann_width

# Shares of the peak amplitude: added to all amplitudes in the sums, and to those that weigh an edge.
_FLOOR = 1e-5
_WEIGHT_FLOOR = 1e-4
# The weights of the edges span 22 decades below 1. This factor centres them, so that in float32 neither the square of
# a weight overflows, nor that of its variance, which the derivative of a reciprocal takes.
_CENTRE = 1e11
# The fit draws this many edges from eight times as many, in signals of this many frames.
_EDGES = 10_000
_FRAMES = 24
_FIT_ITERATIONS = 8
# Of the ten sums of _patterns, the first six are even. Sum 3 is twice the edge's ends, and sum 4 their four neighbours.
_EVEN = 6


def surrounded(amplitude: Tensor, mask: Tensor | None) -> Tensor:
    """``(batch, frame, freq)`` with two more frames and bins on every side, mirrored at the ends of each item."""
    n_frames, n_bins = amplitude.shape[1:]
    items = torch.arange(amplitude.shape[0], device=amplitude.device)
    frames = torch.arange(-2, n_frames + 2, device=amplitude.device)
    frames = mirrored(frames[None], n_frames if mask is None else mask.sum(1))
    bins = mirrored(torch.arange(-2, n_bins + 2, device=amplitude.device), n_bins)
    wider = torch.cat([amplitude[..., bins[:2]], amplitude, amplitude[..., bins[-2:]]], -1)
    return wider[items[:, None], frames]


def local_sums(amplitude: Tensor, kernel: Tensor, mask: Tensor | None) -> Tensor:
    """Amplitudes ``(batch, frame, freq)`` under each 5 × 5 ``kernel``, as ``(batch, kernel, frame, freq)``."""
    return F.conv2d(surrounded(amplitude, mask)[:, None] + _FLOOR, kernel[:, None])


def edges_along(axis: int, node: Tensor, even: Tensor, odd: Tensor, trust: Tensor, turns: Tensor) -> list[Tensor]:
    """The differences ``turns + angle(even + i·odd)`` along ``axis``, and their variances.

    An edge's weight is its ``trust`` times the weights of the ``node`` at both its ends.
    """
    step = torch.add(turns, angle(even, odd), alpha=1 / TAU)
    return [step, (node * node.roll(-1, axis) * trust).reciprocal()]


def estimated_edges(
    amplitude: Tensor, kernel: Tensor, turns: Tensor, mask: Tensor | None, has_large_hop: bool
) -> Edges:
    """The edges of amplitudes whose peak is near 1, by the ``kernel`` and ``turns`` of a ``Stencil``.

    An edge's weight is the product of the powers at its ends, times its clarity: ``|even + i·odd|²`` relative to the
    level around it. That is small near a zero of the STFT, where the phase turns quickly. At a large hop the
    clarity misleads, and is drowned by a constant.
    """
    node = (amplitude + _WEIGHT_FLOOR).square() * _CENTRE**0.5
    sums = local_sums(amplitude, kernel, mask).unbind(1)
    doubt = 1.0 if has_large_hop else 1e-6
    parts = []
    for axis, (even, odd, level) in ((1, sums[:3]), (2, sums[3:])):
        clarity = squared_parts(even, odd) / (level * level)
        parts += edges_along(axis, node, even, odd, clarity + doubt, turns[axis - 1])
    return within(Edges(*parts), mask)


class Stencil(NamedTuple):
    """The 5 × 5 kernels that estimate the phase gradient for one window and hop."""

    kernel: Tensor  # (6, 5, 5): the even sum, the odd sum and the level, along time and then along frequency
    turns: Tensor  # (2, freq): both differences of a steady tone at a bin's centre, to which the estimates are added


def _patterns() -> Tensor:
    """The ten sums ``(10, 5, 5)`` for the edge from the centre to the next row.

    Each takes the edge's two rows, or the two outside those, at 0, ±1 or ±2 columns from the edge.
    """
    lines = torch.eye(5, dtype=torch.float64)
    rows = lines[1] + lines[4], lines[2] + lines[3]
    even = [lines[2 + j] + lines[2 - j] for j in (0, 1, 2)]
    odd = [lines[2 + j] - lines[2 - j] for j in (1, 2)]
    return torch.stack([torch.outer(row, column) for columns in (even, odd) for row in rows for column in columns])


def _synthetic_signals(count: int, length: int, width: float, generator: torch.Generator) -> Tensor:
    """Signals to fit on: noise with a few strong tones, whose pitch and level wander over each ``width``."""

    def noise(size: int) -> Tensor:
        return torch.randn(count, size, generator=generator, dtype=torch.float64)

    def wander(period: float) -> Tensor:
        return F.interpolate(noise(int(length / period) + 2)[:, None], length, mode="linear")[:, 0]

    oversampled = torch.fft.irfft(torch.fft.rfft(noise(length)) * (2.5 * noise(length // 2 + 1)).exp(), 8 * length)
    times = (8 * (1 + 0.03 * wander(width)).cumsum(-1)).long() % (8 * length)
    return F.normalize(oversampled.gather(-1, times) * wander(width / 2).exp(), dim=-1)


def _fit(sums: Tensor, direction: Tensor) -> Tensor:
    """The weights of ``sums`` ``(edge, 10)`` that minimise ``Σ |sgn(even + i·odd) - direction|``.

    A linear fit starts, and Gauss-Newton iterations follow, reweighted so that the errors count by their size.
    """
    terms = torch.cat([sums[:, :_EVEN] + 0j, sums[:, _EVEN:] * 1j], 1) * direction.conj()[:, None]
    terms = terms / terms.norm(dim=1, keepdim=True)
    identity = torch.eye(10, dtype=sums.dtype)
    weights = torch.linalg.solve((terms.mH @ terms).real / len(terms) + 1e-9 * identity, terms.real.mean(0))
    for _ in range(_FIT_ITERATIONS):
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
        signals = _synthetic_signals(max(4, 8 * _EDGES // (_FRAMES * n_bins)), framing.span(_FRAMES), width, generator)
        stft = analyse(signals, window, framing, onesided=True)
        kernel = []
        for axis, patterns in ((1, _patterns()), (2, _patterns().mT)):
            sums = local_sums(stft.abs() / stft.abs().max(), patterns, None).movedim(1, -1)[:, 2:-2, :-1]
            product = (stft.roll(-1, axis) * stft.conj() * torch.exp(-1j * TAU * turns[axis - 1]))[:, 2:-2, :-1]
            drawn = torch.multinomial(product.abs().flatten() ** 0.4, _EDGES, replacement=True, generator=generator)
            weighted = patterns * _fit(sums.flatten(0, 2)[drawn], product.flatten()[drawn].sgn())[:, None, None]
            kernel += [weighted[:_EVEN].sum(0), weighted[_EVEN:].sum(0), patterns[3] / 2 + patterns[4]]
        return Stencil(torch.stack(kernel), turns)
