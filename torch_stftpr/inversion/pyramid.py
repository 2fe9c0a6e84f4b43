"""Synchronisation in a fixed number of steps of fixed shape, so that it batches, compiles and never waits.

Neighbouring frequency bands are merged in pairs until one is left, which a running sum integrates over time. Two
bands form a ladder: their steps in time are the rails, and the edges between them the rungs. Each band spans all
frames, so a link found anywhere in time serves everywhere, and silence needs no special care.
"""

from collections.abc import Callable, Iterable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, view_as_real

from .edges import TAU, Edges, wrap

# Estimates each rung from all rungs, their variances, the difference of the rails, and its variance.
Link = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
# Steps along the lines of a grid, their variances, steps across to the next line, and their variances.
Lines = tuple[Tensor, Tensor, Tensor, Tensor]

# Under noise each change of rung is a jump in phase, so it pays to carry a good rung further than its error suggests.
_TRAVEL = 0.03


def cheapest_link(rung: Tensor, rung_error: Tensor, rail: Tensor, rail_error: Tensor) -> Tensor:
    """Carry to each frame the rung that reaches it with the least sum of errors."""
    drift, travel, cost = rail.cumsum(-1), rail_error.detach().cumsum(-1), rung_error.detach()
    before, index_before = (cost - travel).cummin(-1)
    after, index_after = (cost + travel).flip(-1).cummin(-1)
    earlier = before.add_(travel, alpha=2) <= after.flip(-1)
    index = torch.where(earlier, index_before, rung.shape[-1] - 1 - index_after.flip(-1))
    return (rung - drift).gather(-1, index).add_(drift)


def smoothed_link(rung: Tensor, rung_variance: Tensor, rail: Tensor, rail_variance: Tensor) -> Tensor:
    """Average all rungs by weighted least squares: slower than :func:`cheapest_link`, and better under noise."""
    drift = rail.cumsum(-1)
    # Rails are averaged across their band, and so are steadier than the single edges that serve as rungs.
    return drift + smooth_phases(rung - drift, rung_variance.reciprocal(), 4 / rail_variance)


def smooth_phases(turns: Tensor, weight: Tensor, coupling: Tensor) -> Tensor:
    """The phases of the ``z`` that minimises ``Σ weight·|z - exp(2πi·turns)|² + Σ coupling·|z[i] - z[i-1]|²``.

    Cyclic reduction solves it along the last axis. Weights are only ever added, so any range of them is safe.
    """
    angle = turns * TAU
    state = torch.stack([weight, weight * angle.cos(), weight * angle.sin()])
    left = F.pad(coupling[..., 1:], (1, 0))
    right, reach = left.roll(-1, -1), 1
    while reach < turns.shape[-1]:
        total = state[0] + left + right
        from_left, from_right = left / total.roll(reach, -1), right / total.roll(-reach, -1)
        state = torch.addcmul(state, from_left, state.roll(reach, -1)).addcmul(from_right, state.roll(-reach, -1))
        left, right = from_left * left.roll(reach, -1), from_right * right.roll(-reach, -1)
        reach *= 2
    return torch.atan2(state[2], state[1]) / TAU


def merge_pairs(lines: Lines, axis: int, link: Link | None = None) -> tuple[Tensor, Lines]:
    """Merge the lines on ``axis`` (-2 or -1) in pairs, by ``link`` or else by each position's own rung.

    Returns the phase of each pair's second line relative to its first, and the merged lines. A link works with
    the steps into each position rather than out of it, so that their running sums are phases.
    """
    count = lines[0].shape[axis]
    parts = [x.split([count - 1, 1], axis) if count % 2 else (x,) for x in lines]
    pairs = [part[0].unflatten(axis, (-1, 2)).unbind(axis) for part in parts]
    (first, second), (first_variance, second_variance), (rung, outer), (rung_variance, outer_variance) = pairs
    rail, rail_variance = second - first, first_variance + second_variance
    offset = rung if link is None else link(rung, rung_variance, rail, rail_variance)
    share = first_variance / rail_variance
    if link is None:
        mismatch = rail.add_(offset).sub_(offset.roll(-1, -3 - axis))
    else:
        mismatch = rail.sub_(offset).add_(offset.roll(1, -1))
    mismatch.sub_(mismatch.detach().round())
    merged = [torch.addcmul(first, share, mismatch), share * second_variance, outer + offset, outer_variance]
    if count % 2:
        merged = [torch.cat([x, part[-1]], axis) for x, part in zip(merged, parts, strict=True)]
    return offset, (merged[0], merged[1], merged[2], merged[3])


def split_pairs(phase: Tensor, offset: Tensor, axis: int) -> Tensor:
    """The phases of the lines before :func:`merge_pairs`, from those after it."""
    count = offset.shape[axis]
    first, *rest = phase.split([count, 1], axis) if phase.shape[axis] > count else (phase,)
    # On the last axis a complex tensor interleaves twice as fast as stack does.
    pairs = (
        torch.stack([first, first + offset], axis) if axis == -2 else view_as_real(torch.complex(first, first + offset))
    )
    return torch.cat([pairs.flatten(axis - 1, axis), *rest], axis) if rest else pairs.flatten(axis - 1, axis)


def climb(blocks: Edges, link: Link, cyclic: bool) -> Tensor:
    """The phases ``(batch, frame, freq)`` of a grid whose bands are merged by ``link``, in double precision."""
    offsets = []
    time, time_variance, freq, freq_variance = (
        x.mT.to(torch.float64, memory_format=torch.contiguous_format) for x in blocks
    )
    time, time_variance = F.pad(time, (1, -1)), F.pad(time_variance, (1, -1), value=torch.finfo(time.dtype).eps ** 4)
    while time.shape[1] > 1:
        if cyclic and time.shape[1] == 2:  # The last two bands touch at both ends.
            better = freq_variance <= freq_variance.flip(1)
            freq, freq_variance = torch.where(better, freq, -freq.flip(1)), freq_variance.minimum(freq_variance.flip(1))
        offset, bands = merge_pairs((time, time_variance, freq, freq_variance), -2, link)
        time, time_variance, freq, freq_variance = bands
        offsets.append(offset)
    phase = time.cumsum(-1) - time[..., :1]
    for offset in offsets[::-1]:
        phase = split_pairs(phase, offset, -2)
    return wrap(phase).to(blocks.time.dtype).mT.contiguous()


def _search(blocks: Edges, cyclic: bool) -> Tensor:
    """:func:`climb` by the cheapest links. Standard errors have half the range of variances, so their sums hold."""
    errors = Edges(blocks.time, blocks.time_variance.sqrt() * _TRAVEL, blocks.freq, blocks.freq_variance.sqrt())
    return climb(errors, cheapest_link, cyclic)


def coarsen(
    edges: Edges, bin_merges: int, cyclic: bool, pair_frames: bool = True
) -> tuple[Edges, Callable[[Tensor], Tensor]]:
    """Join the nodes in blocks of two frames by ``2^bin_merges`` bins, each by its own edges.

    Returns the edges between the blocks, and the function that takes their phases back to those of the nodes.
    """
    n_frames, n_bins = edges.time.shape[1:]
    frame_offset = last_step = None
    bin_offsets: list[Tensor] = []
    if pair_frames and n_frames > 1:
        frame_offset, lines = merge_pairs((edges.freq, edges.freq_variance, edges.time, edges.time_variance), -2)
        edges = Edges(lines[2], lines[3], lines[0], lines[1])
    if n_bins % 2 and n_bins > 1 and not cyclic:
        # Hanging the last bin on its neighbour leaves a power of two, which spares a level and many copies.
        edges = Edges(*(x[..., :-1] for x in edges))
        last_step = edges.freq[..., -1:].clone()
    while len(bin_offsets) < bin_merges and edges.time.shape[-1] > 2:
        offset, lines = merge_pairs(edges, -1)
        edges = Edges(*lines)
        bin_offsets.append(offset)

    def expand(phase: Tensor) -> Tensor:
        for offset in bin_offsets[::-1]:
            phase = split_pairs(phase, offset, -1)
        if last_step is not None:
            phase = torch.cat([phase, phase[..., -1:] + last_step], -1)
        return phase if frame_offset is None else split_pairs(phase, frame_offset, -2)

    return edges, expand


def synchronise_pieces(pieces: Iterable[Edges], cyclic: bool) -> Tensor:
    """:func:`synchronise` for a grid that comes in pieces of an even number of frames, which overlap by two."""
    # Two frames by four bins is the largest block that cannot hold two sounds with nothing between them.
    grids, expanders = zip(*(coarsen(piece, 2, cyclic) for piece in pieces), strict=True)
    if len(grids) == 1:
        return expanders[0](_search(grids[0], cyclic))
    phase = _search(Edges(*(_join(parts, 1) for parts in zip(*grids, strict=True))), cyclic)
    size = grids[0].time.shape[1]
    return _join([expand(phase[:, i * (size - 1) :][:, :size]) for i, expand in enumerate(expanders)], 2)


def _join(pieces: Sequence[Tensor], overlap: int) -> Tensor:
    return torch.cat([*(piece[:, :-overlap] for piece in pieces[:-1]), pieces[-1]], 1)


def synchronise(edges: Edges, *, cyclic: bool = False) -> Tensor:
    """A phase in turns for every node ``(batch, frame, freq)``, exact when the edges are. ``cyclic``: two-sided."""
    return synchronise_pieces([edges], cyclic)


def synchronise_from(edges: Edges, known: Tensor | None) -> Tensor:
    """:func:`synchronise` for a one-sided grid that continues one whose last frame ``known`` is this one's first.

    That frame's phases serve as rungs, which carries over the links between bands that only earlier frames showed.
    """
    if known is None:
        return synchronise(edges)
    variance = edges.freq_variance[:, :1]
    steps, variance = wrap(known.roll(-1, -1) - known), variance.minimum(1e4 * variance.amin(-1, keepdim=True))
    edges = edges._replace(
        freq=torch.cat([steps, edges.freq[:, 1:]], 1),
        freq_variance=torch.cat([variance, edges.freq_variance[:, 1:]], 1),
    )
    blocks, expand = coarsen(edges, 2, cyclic=False, pair_frames=False)
    phase = expand(_search(blocks, cyclic=False))
    return phase + (known - phase[:, :1])[..., :1]


def synchronise_smoothly(edges: Edges, *, cyclic: bool = False) -> Tensor:
    """:func:`synchronise`, averaging over noisy edges instead of choosing among them."""
    blocks, expand = coarsen(edges, 1, cyclic)
    return expand(climb(blocks, smoothed_link, cyclic))
