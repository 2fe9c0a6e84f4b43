"""Where the phases of a real signal's STFT are known up to a sign, whatever the magnitudes.

DC is real. Reflection makes the signal symmetric about each of its ends, so the first frame is real too, and the last
nearly so once it is shifted to the end. A partial that misses these phases would not fit its own mirror image, and the
iteration is slow to turn it.
"""

import torch
from torch import Tensor

from ...framing import Framing
from ...phase.adaptive import Pins
from ...phase.edges import Edges
from .tuned import DC_PIN, END_PIN


def _at_dc(variance: Tensor) -> Pins:
    frames = torch.arange(variance.shape[1], device=variance.device).expand(variance.shape[:2])
    bins = torch.zeros_like(frames)
    return Pins(frames, bins, bins.to(variance.dtype), DC_PIN / variance[..., 0])


def _at_mirror(variance: Tensor, framing: Framing, width: float, frame: Tensor, shift: Tensor) -> Pins:
    """For each item's ``frame`` ``(batch, 1)``, whose centre lies ``shift`` samples before a point of symmetry."""
    items = torch.arange(variance.shape[0], device=variance.device)[:, None]
    bins = torch.arange(variance.shape[2], device=variance.device)
    phase = (-bins * (framing.left + shift) % framing.n_fft).to(variance.dtype) / framing.n_fft
    nearness = (-(4 * shift.to(variance.dtype) / width).square()).exp()
    return Pins(*torch.broadcast_tensors(frame, bins, phase, END_PIN * nearness / variance[items, frame, bins]))


def real_pins(edges: Edges, framing: Framing, width: float, lengths: Tensor | int, is_continued: bool) -> Pins:
    """The ``Pins`` of signals of these ``lengths``, for a window of that ``width`` in samples.

    A piece that ``is_continued`` from another does not begin at a reflected end.
    """
    variance = edges.freq_variance
    groups = [_at_dc(variance)]
    if framing.pad_mode == "reflect":
        zero = torch.zeros(variance.shape[0], 1, dtype=torch.int64, device=variance.device)
        if not is_continued:
            groups.append(_at_mirror(variance, framing, width, zero, zero))
        lengths = (zero[:, 0] + lengths)[:, None]
        last = framing.last_frames(lengths).clamp_max(variance.shape[1] - 1)
        groups.append(_at_mirror(variance, framing, width, last, lengths - 1 - last * framing.hop_length))
    return Pins(*(torch.cat(parts, 1) for parts in zip(*groups, strict=True)))
