"""Steps of phase, estimated from the magnitudes of one window.

For a Gaussian window the steps follow from the slopes of the log-magnitude (Průša, Balazs and Søndergaard, 2017). For
any window, a step is close to the angle of ``even + i·odd``: two weighted sums of the amplitudes around its edge, one
symmetric and one antisymmetric across it. ``.stencil`` fits their weights to the window and the hop.
"""

from __future__ import annotations  # torch 2.6 cannot compile those of nested functions.

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics import angle
from ...framing import mirrored
from ...phase.edges import TAU, Edges, within

# Shares of the peak amplitude: added to all amplitudes in the sums, and to those that weigh an edge.
_FLOOR, _WEIGHT_FLOOR = 1e-5, 1e-4


def local_sums(amplitude: Tensor, kernel: Tensor, mask: Tensor | None) -> Tensor:
    """Amplitudes ``(batch, frame, freq)`` under each 5 × 5 ``kernel``, mirrored at the ends of each item."""
    n_frames, n_bins = amplitude.shape[1:]
    frames, bins = (torch.arange(-2, size + 2, device=amplitude.device) for size in (n_frames, n_bins))
    frames, bins = mirrored(frames[None], n_frames if mask is None else mask.sum(1)), mirrored(bins, n_bins)
    wider = torch.cat([amplitude[..., bins[:2]], amplitude, amplitude[..., bins[-2:]]], -1)
    longer = wider[torch.arange(wider.shape[0], device=wider.device)[:, None], frames]
    return F.conv2d(longer[:, None] + _FLOOR, kernel[:, None])


def estimated_edges(amplitude: Tensor, kernel: Tensor, turns: Tensor, mask: Tensor | None, doubt: float) -> Edges:
    """The edges of amplitudes whose peak is near 1, by the ``kernel`` and ``turns`` of a ``Stencil``.

    An edge's weight is the product of the powers at its ends, times its clarity: ``|even + i·odd|²`` relative to the
    level around it. That is small near a zero of the STFT, where the phase turns quickly. ``doubt`` is added to it.
    """
    node, sums = (amplitude + _WEIGHT_FLOOR).square(), local_sums(amplitude, kernel, mask).unbind(1)

    def along(axis: int, even: Tensor, odd: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        clarity = torch.addcmul(even * even, odd, odd) / (level * level) + doubt
        step = torch.add(turns[axis - 1], angle(even, odd), alpha=1 / TAU)
        return step, (node * node.roll(-1, axis) * clarity).reciprocal()

    return within(Edges(*along(1, *sums[:3]), *along(2, *sums[3:])), mask)
