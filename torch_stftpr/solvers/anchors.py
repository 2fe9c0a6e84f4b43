"""Phase anchors: the places where the phases of a real signal's STFT are known up to a sign.

DC is real. Reflection makes the signal symmetric about each of its ends, so the first frame is real too, and the last
nearly so once it is shifted to the end. A partial that misses these phases would not fit its own mirror image, and the
iteration is slow to turn it.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..phase.adaptive import Anchors, synchronise_adaptively
from ..phase.edges import Edges, wrap
from ..phase.pyramid import synchronise_smoothly
from ..stft.framing import Framing
from .tuned import Tuning


def anchors_at_reflected_ends(
    edges: Edges, framing: Framing, width: float, lengths: Tensor | int, is_continued: bool
) -> Anchors:
    """The anchors ``(batch, end, bin)`` at the ends of signals of these ``lengths``, for a window of that ``width``.

    Their weight is 1 where a frame is centred on a mirror, and falls to 0 with its distance from one. A piece that
    ``is_continued`` from another does not begin at a mirror.
    """
    n_items, n_frames, n_bins = edges.freq.shape
    bins = torch.arange(n_bins, device=edges.freq.device)
    first = bins.new_ones(n_items)
    last = first * lengths
    ends = torch.stack([last] if is_continued else [first, last], 1)[..., None]
    frame = framing.last_frames(ends).clamp_max(n_frames - 1)
    shift = ends - 1 - frame * framing.hop_length  # from the frame's centre to the mirror
    phase = (-bins * (framing.left + shift) % framing.n_fft).to(edges.freq.dtype) / framing.n_fft
    nearness = (shift.to(phase.dtype).square() * (-16 / width**2)).exp()
    is_reflected = framing.pad_mode == "reflect" and not framing.zeros
    return Anchors(*torch.broadcast_tensors(frame, bins, phase, nearness * float(is_reflected)))


def by_regions(edges: Edges, ends: Anchors, tuning: Tuning) -> Tensor:
    """Integrate the ``edges`` by the adaptive merge, towards the anchors at the ``ends`` and a real DC."""
    variance = edges.freq_variance
    frames = torch.arange(variance.shape[1], device=variance.device).expand(variance.shape[:2])
    at_dc = Anchors(frames, 0 * frames, torch.zeros_like(variance[..., 0]), tuning.dc_anchor / variance[..., 0])
    at_ends = ends._replace(weight=tuning.end_anchor * ends.weight / variance.gather(1, ends.frame))
    anchors = Anchors(*(torch.cat([dc, end.flatten(1)], 1) for dc, end in zip(at_dc, at_ends, strict=True)))
    return synchronise_adaptively(edges, anchors)


def by_pyramid(edges: Edges, ends: Anchors, overlap: float, tuning: Tuning) -> Tensor:
    """Integrate the ``edges`` by the pyramid, and turn each partial onto its anchors near the ``ends``.

    ``overlap`` is the number of frames within a window's width.
    """
    phase = synchronise_smoothly(edges)
    miss = wrap(2 * (ends.phase - phase.gather(1, ends.frame))) / 2
    # The bins of a partial all follow its strongest. Alone, some would turn one way, and some the other.
    strength = -edges.freq_variance.detach().gather(1, ends.frame)
    _, strongest = F.max_pool1d(strength, tuning.partial_bins, 1, tuning.partial_bins // 2, return_indices=True)
    turn = miss.gather(-1, strongest) * ends.weight
    distance = (torch.arange(phase.shape[1], device=phase.device) - ends.frame[..., :1]).abs().to(phase.dtype)
    share = (1 - distance / (tuning.end_reach * overlap)).relu()
    return torch.baddbmm(phase, share.mT, turn)
