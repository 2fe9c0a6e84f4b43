"""Synchronisation in a fixed number of steps of fixed shape, so that it batches, compiles and never waits.

Neighbouring frequency bands are merged in pairs until one is left, which a running sum integrates over time. Two
bands form a ladder: their steps in time are the rails, and the edges between them the rungs. Each band spans all
frames, so a link found anywhere in time serves everywhere, and silence needs no special care.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .edges import TAU, Edges, wrap

# Estimates each rung from all rungs, their variances, the difference of the rails, and its variance.
Link = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
# Steps along the lines of a grid, their variances, steps across to the next line, and their variances.
Lines = tuple[Tensor, Tensor, Tensor, Tensor]


def _running_sum(steps: Tensor) -> Tensor:
    return steps.cumsum(-1) - steps


def cheapest_link(rung: Tensor, rung_variance: Tensor, rail: Tensor, rail_variance: Tensor) -> Tensor:
    """Carry to each frame the rung that reaches it with the least error."""
    drift = _running_sum(rail)
    cost, travel = rung_variance.detach().sqrt(), _running_sum(rail_variance.detach().sqrt())
    before, index_before = (cost - travel).cummin(-1)
    after, index_after = (cost + travel).flip(-1).cummin(-1)
    earlier = torch.add(before, travel, alpha=2) <= after.flip(-1)
    index = torch.where(earlier, index_before, rung.shape[-1] - 1 - index_after.flip(-1))
    return drift + (rung - drift).gather(-1, index)


def smoothed_link(rung: Tensor, rung_variance: Tensor, rail: Tensor, rail_variance: Tensor) -> Tensor:
    """Average all rungs by weighted least squares: slower than :func:`cheapest_link`, and better under noise."""
    drift = _running_sum(rail)
    # Rails are averaged across their band, and so are steadier than the single edges that serve as rungs.
    return drift + smooth_phases(rung - drift, rung_variance.reciprocal(), 4 / rail_variance)


def smooth_phases(turns: Tensor, weight: Tensor, coupling: Tensor) -> Tensor:
    """The phases of the ``z`` that minimises ``Σ weight·|z - exp(2πi·turns)|² + Σ coupling·|z[i+1] - z[i]|²``.

    Cyclic reduction solves it along the last axis. Weights are only ever added, so any range of them is safe.
    """
    angle = turns * TAU
    state = torch.stack([weight, weight * angle.cos(), weight * angle.sin()])
    right = F.pad(coupling[..., :-1], (0, 1))
    left, reach = right.roll(1, -1), 1
    while reach < turns.shape[-1]:
        total = state[0] + left + right
        from_left, from_right = left / total.roll(reach, -1), right / total.roll(-reach, -1)
        state = torch.addcmul(state, from_left, state.roll(reach, -1)).addcmul(from_right, state.roll(-reach, -1))
        left, right = from_left * left.roll(reach, -1), from_right * right.roll(-reach, -1)
        reach *= 2
    return torch.atan2(state[2], state[1]) / TAU


def merge_pairs(lines: Lines, link: Link | None = None) -> tuple[Tensor, Lines]:
    """Merge lines ``(batch, line, position)`` in pairs, by ``link`` or else by each position's own rung.

    Returns the phase of each pair's second line relative to its first, and the merged lines.
    """
    count = lines[0].shape[1]
    parts = [x.split([count - 1, 1], 1) if count % 2 else (x,) for x in lines]
    pairs = [part[0].unflatten(1, (-1, 2)).unbind(2) for part in parts]
    (first, second), (first_variance, second_variance), (rung, outer), (rung_variance, outer_variance) = pairs
    rail, rail_variance = second - first, first_variance + second_variance
    offset = rung if link is None else link(rung, rung_variance, rail, rail_variance)
    share = first_variance / rail_variance
    mismatch = wrap(rail.add(offset).sub_(offset.roll(-1, -1)))
    merged = [torch.addcmul(first, share, mismatch), share * second_variance, outer + offset, outer_variance]
    if count % 2:
        merged = [torch.cat([x, part[1]], 1) for x, part in zip(merged, parts, strict=True)]
    return offset, (merged[0], merged[1], merged[2], merged[3])


def split_pairs(phase: Tensor, offset: Tensor) -> Tensor:
    """The phases of the lines before :func:`merge_pairs`, from those after it."""
    paired, *rest = phase.split([offset.shape[1], 1], 1) if phase.shape[1] > offset.shape[1] else (phase,)
    result = torch.stack([paired, paired + offset], 2).flatten(1, 2)
    return torch.cat([result, *rest], 1) if rest else result


def climb(bands: Lines, link: Link, cyclic: bool) -> Tensor:
    """The phases ``(batch, band, frame)`` of ``bands``, merged by ``link`` in double precision."""
    dtype, offsets = bands[0].dtype, []
    time, time_variance, freq, freq_variance = (x.double() for x in bands)
    while time.shape[1] > 1:
        if cyclic and time.shape[1] == 2:  # The last two bands touch at both ends.
            better = freq_variance <= freq_variance.flip(1)
            freq, freq_variance = torch.where(better, freq, -freq.flip(1)), freq_variance.minimum(freq_variance.flip(1))
        offset, (time, time_variance, freq, freq_variance) = merge_pairs((time, time_variance, freq, freq_variance), link)
        offsets.append(offset)
    phase = _running_sum(time)
    for offset in offsets[::-1]:
        phase = split_pairs(phase, offset)
    return wrap(phase).to(dtype)


def coarsened(edges: Edges, solve: Callable[[Lines], Tensor], frame_merges: int, bin_merges: int) -> Tensor:
    """Run ``solve`` on blocks of ``2^frame_merges`` frames by ``2^bin_merges`` bins, each joined by its own edges."""
    frame_offsets, bin_offsets = [], []
    frames: Lines = (edges.freq, edges.freq_variance, edges.time, edges.time_variance)
    while len(frame_offsets) < frame_merges and frames[0].shape[1] > 1:
        offset, frames = merge_pairs(frames)
        frame_offsets.append(offset)
    freq, freq_variance, time, time_variance = (x.mT.contiguous() for x in frames)
    bands: Lines = (time, time_variance, freq, freq_variance)
    while len(bin_offsets) < bin_merges and bands[0].shape[1] > 2:
        offset, bands = merge_pairs(bands)
        bin_offsets.append(offset)
    phase = solve(bands)
    for offset in bin_offsets[::-1]:
        phase = split_pairs(phase, offset)
    phase = phase.mT.contiguous()
    for offset in frame_offsets[::-1]:
        phase = split_pairs(phase, offset)
    return phase


def synchronise(edges: Edges, *, cyclic: bool = False) -> Tensor:
    """A phase in turns for every node ``(batch, frame, freq)``, exact when the edges are. ``cyclic``: two-sided."""
    # Two frames by four bins is the largest block that cannot hold two sounds with nothing between them.
    return coarsened(edges, lambda bands: climb(bands, cheapest_link, cyclic), 1, 2)


def synchronise_smoothly(edges: Edges, *, cyclic: bool = False) -> Tensor:
    """:func:`synchronise`, averaging over noisy edges instead of choosing among them."""
    return coarsened(edges, lambda bands: climb(bands, smoothed_link, cyclic), 1, 1)
