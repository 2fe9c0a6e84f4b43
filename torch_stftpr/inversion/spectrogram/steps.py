"""Steps of phase, estimated from the magnitudes of one window.

For a Gaussian window the steps follow from the slopes of the log-magnitude (Průša, Balazs and Søndergaard, 2017). For
any window, a step is close to the angle of ``even + i·odd``: two weighted sums of the amplitudes around its edge, one
symmetric and one antisymmetric across it. ``.stencil`` fits their weights to the window and the hop.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics import angle, squared_parts
from ...framing import mirrored
from ...phase.edges import TAU, Edges, within

# Shares of the peak amplitude: added to all amplitudes in the sums, and to those that weigh an edge.
_FLOOR = 1e-5
_WEIGHT_FLOOR = 1e-4
# The weights of the edges span 22 decades below 1. This factor centres them, so that in float32 neither the square of
# a weight overflows, nor that of its variance, which the derivative of a reciprocal takes.
_CENTRE = 1e11
# A variance far below that of any estimated edge.
CERTAIN = 1e-6 / _CENTRE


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
    """The steps ``turns + angle(even + i·odd)`` along ``axis``, and their variances.

    An edge's weight is its ``trust`` times the weights of the ``node`` at both its ends.
    """
    step = torch.add(turns, angle(even, odd), alpha=1 / TAU)
    return [step, (node * node.roll(-1, axis) * trust).reciprocal()]


def estimated_edges(amplitude: Tensor, kernel: Tensor, turns: Tensor, mask: Tensor | None, is_rough: bool) -> Edges:
    """The edges of amplitudes whose peak is near 1, by the ``kernel`` and ``turns`` of a ``Stencil``.

    An edge's weight is the product of the powers at its ends, times its clarity: ``|even + i·odd|²`` relative to the
    level around it. That is small near a zero of the STFT, where the phase turns quickly. If the hop ``is_rough``, the
    clarity misleads, and is drowned by a constant.
    """
    node = (amplitude + _WEIGHT_FLOOR).square() * _CENTRE**0.5
    sums = local_sums(amplitude, kernel, mask).unbind(1)
    doubt = 1.0 if is_rough else 1e-6
    parts = []
    for axis, (even, odd, level) in ((1, sums[:3]), (2, sums[3:])):
        clarity = squared_parts(even, odd) / (level * level)
        parts += edges_along(axis, node, even, odd, clarity + doubt, turns[axis - 1])
    return within(Edges(*parts), mask)
