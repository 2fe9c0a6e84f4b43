"""A phase vocoder that keeps the relations between the phases of neighbouring bins.

Frames are taken at one hop and put down at another. Each coefficient must then be turned, to continue both the frame
before it and the bin below it. The classic method does only the first. Here the gradient of that turn is found in both
directions, and synchronised (after Průša and Holighaus, 2017).
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.numerics import promote
from ..phase.edges import TAU, Edges, from_polar, within, wrap
from ..phase.known import continuing, first_frames, with_known
from ..phase.pyramid import synchronise_smoothly
from ..phase.real_axis import turned_as_a_whole
from ..stft.transform import inverse_dft

# Added to the weight of an edge, for a signal with a peak near 1.
_FLOOR = 1e-20
# How sharply the scaling of delays falls off in frames that an end cuts.
_CUT = 16
# A frame holds a click if its energy lies in fewer than this share of the samples that a constant would fill.
_CLICK_SHARE = 0.04
# The offset is the mean over this many frames on each side: enough to leave out a deep note, and within the margin.
_OFFSET_REACH = 12
# A piece reaches this many windows beyond the samples that it gives, on each side.
_MARGIN = 4


class StretchTuning(NamedTuple):
    """The tuned constants of a stretch. ``examples/tuning/stretching.py`` checks them."""

    freq_variance: float = 5.0  # of a difference along frequency, as a multiple of that of a difference in time
    sparser: float = 0.8  # the long window is taken if its magnitudes sum to less than this share of the short one's


class Items(NamedTuple):
    """The sounds of one call. All parts but the first are ``(batch, 1, 1)``."""

    signal: Tensor  # (batch, channel, time)
    rate: Tensor
    length: Tensor
    gain: Tensor  # that brings the peak near 1

    def new_length(self) -> Tensor:
        """The samples of each result."""
        return (self.length / self.rate).round().clamp_min(1)


class _Grid(NamedTuple):
    """Where the frames lie. Each part is ``(batch, frame or 1, 1)``."""

    hop: Tensor  # between the frames of the result
    centres: Tensor  # of the frames of the input
    mask: Tensor  # the frames that each item needs
    source: Tensor  # the index of the nearest frame that no end of the signal cuts, nor the frame after it
    filled: Tensor  # the share of the window's energy that lies on the signal


def hop_for(n_fft: int, rate: float) -> int:
    """The samples between the frames of the result. Neither they nor those of the input overlap by less than ¾."""
    return int(n_fft / 4 / max(rate, 1))


def stretched(
    items: Items, window: Tensor, freq_variance: float, first: int, n_frames: int, length: int, known: Tensor | None
) -> tuple[Tensor, Tensor]:
    """``length`` samples ``(batch, channel, time)`` of the result, from ``n_frames`` frames from the ``first`` on.

    Also returns the turns ``(batch, frame, freq)`` of those frames, which continue any ``known`` ones.
    """
    n_fft = len(window)
    numbers = torch.arange(first, first + n_frames, device=window.device)[:, None]
    hop = (n_fft / 4 / items.rate.clamp_min(1)).long()
    centres = (numbers * hop * items.rate).round().long()
    mask = numbers <= items.new_length() // hop + 1
    frames, inside = _frames(items, centres, n_fft)
    seen = inside * mask * window  # (batch, frame, n_fft): the window, where it lies on the signal
    earliest = (n_fft / 2 / (hop * items.rate)).ceil()
    latest = ((items.length - n_fft / 2) / (hop * items.rate)).floor() - 1
    uncut = numbers.maximum(earliest).minimum(latest).long()
    filled = seen.square().sum(-1, keepdim=True) / window.square().sum()

    offset = _offset(frames, seen)  # It would be turned like a tone, so it stays out.
    windowed = (frames - offset) * seen[:, None]
    stft = torch.fft.rfft(windowed)

    is_click = _is_click(windowed.detach() * items.gain[..., None], seen)  # No end can cut one.
    source = (torch.where(is_click, numbers, uncut) - first).clamp(0, n_frames - 1)
    grid = _Grid(hop, centres, mask, source, torch.where(is_click, 1, filled))
    edges = _turn_edges(stft.detach() * items.gain[..., None], grid, items.rate, n_fft, freq_variance)
    if known is None:
        # One turn of all phases is free. The one that leaves DC real keeps the shape of a pulse.
        turn = turned_as_a_whole(synchronise_smoothly(edges), edges.freq_variance[..., 0].rsqrt())
    else:
        first_turns = first_frames(known, n_frames)
        turn = continuing(
            synchronise_smoothly(with_known(edges, first_turns)), first_turns, edges.freq_variance.rsqrt()
        )

    frames = inverse_dft(stft * from_polar(grid.mask, turn)[:, None], n_fft, onesided=True)
    result = _overlap_add(torch.addcmul(frames, offset, seen[:, None]), seen, hop, length)
    return result * (torch.arange(length, device=window.device) + first * hop < items.new_length()), turn


def stretched_in_pieces(
    item: Items, rate: float, window: Tensor, freq_variance: float, n_frames: int
) -> Iterator[Tensor]:
    """The result for one item, in blocks ``(channel, time)`` of ``n_frames`` hops. Two pieces share their turns.

    ``rate`` is the item's, as a number, since to read its tensor would wait for a GPU.
    """
    hop = hop_for(len(window), rate)
    margin = _MARGIN * len(window) // hop
    n_frames = max(n_frames, 2 * margin)
    new_length = max(round(item.signal.shape[-1] / rate), 1)
    known = None
    for start in range(0, -(-new_length // hop), n_frames):
        first = max(start - margin, 0)
        count = min(start + n_frames + margin, new_length // hop + 2) - first
        end = min((start + n_frames) * hop, new_length) - first * hop
        result, turn = stretched(item, window, freq_variance, first, count, end, known)
        known = turn[:, start + n_frames - margin - first :][:, : margin + margin // 2]
        yield result[0, :, (start - first) * hop :]


def _frames(items: Items, centres: Tensor, n_fft: int) -> tuple[Tensor, Tensor]:
    """The frames ``(batch, channel, frame, n_fft)`` of the items, and which of their samples lie on the signal."""
    places = centres + (torch.arange(n_fft, device=centres.device) - n_fft // 2)
    nearest = places.clamp_min(0).minimum(items.length - 1)
    frames = items.signal.gather(-1, nearest.flatten(1)[:, None].expand(-1, items.signal.shape[1], -1))
    return promote(frames).unflatten(-1, (-1, n_fft)), nearest == places


def _offset(frames: Tensor, seen: Tensor) -> Tensor:
    """The mean ``(batch, channel, frame, 1)`` of the signal around each frame, within the peak of that frame."""
    places = torch.arange(-_OFFSET_REACH, _OFFSET_REACH + 1, dtype=seen.dtype, device=seen.device)
    triangle = _OFFSET_REACH + 1 - places.abs()

    def summed(values: Tensor) -> Tensor:
        nearby = F.pad(values.sum(-1), (_OFFSET_REACH, _OFFSET_REACH)).unfold(-1, len(triangle), 1)
        return (nearby * triangle).sum(-1, keepdim=True)

    level = frames.detach().abs().amax(-1, keepdim=True)
    return (summed(frames * seen[:, None]) / summed(seen[:, None]).clamp_min(1e-3)).clamp(-level, level)


def _is_click(windowed: Tensor, seen: Tensor) -> Tensor:
    """Whether the energy of each frame ``(batch, channel, frame, n_fft)`` lies in a few of the samples ``seen``."""

    def n_samples(power: Tensor) -> Tensor:
        return power.sum(-1, keepdim=True).square() / (power.square().sum(-1, keepdim=True) + _FLOOR**1.5)

    return n_samples(windowed.square().sum(1)) < _CLICK_SHARE * n_samples(seen.square())


def _angles(products: Tensor) -> tuple[Tensor, Tensor]:
    """The angle in turns, and its variance, of products ``(batch, channel, frame, freq)`` summed over the channels."""
    real, imag = torch.view_as_real(products).movedim(-1, 0).contiguous().sum(2).unbind()
    return torch.atan2(imag, real) / TAU, (real * real + imag * imag + _FLOOR).reciprocal()


def _turn_edges(stft: Tensor, grid: _Grid, rate: Tensor, n_fft: int, freq_variance: float) -> Edges:
    """The gradient of the phase that is to be added to ``stft`` ``(batch, channel, frame, freq)``, in all channels."""
    later_angle, later_variance = _angles(stft.roll(-1, 2) * stft.conj())
    higher_angle, higher_variance = _angles(-stft.roll(-1, 3) * stft.conj())
    dtype = later_angle.dtype
    bins = torch.arange(stft.shape[-1], device=stft.device)
    taken = (grid.centres.roll(-1, 1) - grid.centres).clamp_min(1)
    added = grid.hop - taken

    def steady(samples: Tensor) -> Tensor:
        return (bins * samples.to(dtype) / n_fft).frac()

    # In a frame that an end of the signal cuts, a tone seems to be late and out of tune. Believing that makes it fade.
    deviation = (wrap(later_angle - steady(taken)) / taken).gather(1, grid.source.expand_as(later_angle))
    time = torch.addcmul(steady(added), deviation, added.to(dtype))
    freq = higher_angle * ((1 / rate - 1) * grid.filled**_CUT).to(dtype)
    return within(Edges(time, later_variance, freq, freq_variance * higher_variance), grid.mask)


def _overlap_add(frames: Tensor, seen: Tensor, hop: Tensor, length: int) -> Tensor:
    """``length`` samples from the centre of the first frame on, with each item at its own hop."""
    n_fft = seen.shape[-1]
    starts = torch.arange(frames.shape[2], device=frames.device)[:, None] * hop
    places = (starts.clamp_max(length + n_fft) + torch.arange(n_fft, device=frames.device)).flatten(1)[:, None]

    def summed(values: Tensor) -> Tensor:
        sums = values.new_zeros(*values.shape[:2], length + 2 * n_fft)
        sums = sums.scatter_add(-1, places.expand(-1, values.shape[1], -1), values.flatten(2))
        return sums[..., n_fft // 2 :][..., :length]

    return summed(frames * seen[:, None]) / summed(seen.square()[:, None]).clamp_min(1e-3)
