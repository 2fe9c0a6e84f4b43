"""Fading the samples that only the edge of a window saw.

The overlap-add divides each sample by its envelope, the sum of the squared windows over it. A frame with the relative
error ``e`` thus gives an error of ``e / √envelope``: a click, where the envelope is tiny. That is so at the ends of
frames that are not centred, in the tail of a signal at large hops, and between windows that hardly overlap.
"""

import math

import torch
from torch import Tensor

from .batch import Batch
from .framing import Framing

# Samples fade where their envelope is below this multiple of e². Their error then stays below about the signal's level.
_MARGIN = 30.0
# And never above this share of the window's squared peak, so that well-seen samples keep their level.
_WEAK = 0.03
# The e² of a result that is only approximate.
APPROXIMATE = 1.0


def safe_tail(framing: Framing, window: Tensor) -> float:
    """How far past the start of its last frame a signal may go without a weak sample; -∞ if there is one earlier."""
    n_frames = 2 * -(-framing.n_fft // framing.hop_length)
    energy = window.square()
    weak = (framing.envelope(energy, n_frames) < _WEAK * energy.max())[framing.left :].nonzero()
    if len(weak) == 0:
        return math.inf
    tail = int(weak[0]) + framing.left - (n_frames - 1) * framing.hop_length
    return tail if tail > 0 else -math.inf


def needs_fade(batch: Batch, safe: float) -> bool:
    """Whether a signal of the ``batch`` may reach past ``safe``, the ``safe_tail`` of its window."""
    framing = batch.framing
    if framing.n_fft + framing.hop_length - 1 - framing.right > safe:
        return True
    return batch.mask is None and batch.length + framing.left - (batch.values.shape[2] - 1) * framing.hop_length > safe


def fade(batch: Batch, window: Tensor, error: Tensor | float) -> Tensor:
    """The ``gain`` of each sample of the padded signals of a ``batch``."""
    energy = window.square()
    return gain(batch.framing.envelope(energy, batch.values.shape[2], batch.mask) / energy.amax(), error)


def gain(envelope: Tensor, error: Tensor | float) -> Tensor:
    """The fade ``min(1, envelope / limit)``, where the limit follows the frames' squared relative ``error``."""
    limit = (_MARGIN * error + envelope.new_zeros(())).clamp(torch.finfo(envelope.dtype).eps ** 2, _WEAK)
    return (envelope / limit).clamp_max(1)
