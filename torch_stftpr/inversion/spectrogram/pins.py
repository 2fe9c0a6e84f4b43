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


def real_pins(edges: Edges, framing: Framing, width: float, lengths: Tensor | int | None) -> Pins:
    """The ``Pins`` for a window of that ``width`` in samples. Those of the ends need the signals' ``lengths``."""
    variance, hop = edges.freq_variance, framing.hop_length
    item, frames, bins = (torch.arange(size, device=variance.device) for size in variance.shape)
    item, zero = item[:, None], torch.zeros_like(item)[:, None]
    lines = [(frames, zero, zero.to(variance.dtype), DC_PIN / variance[..., 0])]
    if framing.pad_mode == "reflect" and lengths is not None:
        lengths = (zero[:, 0] + lengths)[:, None]
        last = ((lengths + framing.left + framing.right - framing.n_fft) // hop).clamp(0, len(frames) - 1)
        for frame, shift in ((zero, zero), (last, lengths - 1 - last * hop)):
            phase = (-bins * (framing.left + shift) % framing.n_fft).to(variance.dtype) / framing.n_fft
            nearness = (-(4 * shift.to(variance.dtype) / width).square()).exp()
            lines.append((frame, bins, phase, END_PIN * nearness / variance[item, frame, bins]))
    return Pins(*(torch.cat(parts, 1) for parts in zip(*(torch.broadcast_tensors(*x) for x in lines), strict=True)))
