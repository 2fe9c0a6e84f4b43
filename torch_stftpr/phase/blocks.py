"""Coarsening a grid: neighbouring rows or columns are merged in pairs, and later split again."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, view_as_real

from .._numerics import joined
from .edges import Edges


class Lines(NamedTuple):
    """A grid as parallel lines: the steps of phase along each, those across to the next, and their variances."""

    along: Tensor
    along_variance: Tensor
    across: Tensor
    across_variance: Tensor


class Gap(NamedTuple):
    """Two measurements of the phase of a line relative to its neighbour, at each position along them."""

    value: Tensor  # the step across
    value_variance: Tensor
    change: Tensor  # between positions: the second line's step along, less the first's
    change_variance: Tensor


# Estimates a gap. Returns its value at each position, and the changes of that value, laid out as Gap.change is.
Link = Callable[[Gap], tuple[Tensor, Tensor]]


def _own_steps(axis: int, gap: Gap) -> tuple[Tensor, Tensor]:
    """The link that believes each position's own step across, for lines that run along ``axis``."""
    return gap.value, gap.value.roll(-1, axis).sub_(gap.value)


def merge_pairs(lines: Lines, axis: int, link: Link) -> tuple[Tensor, Lines]:
    """Merge lines ``2i`` and ``2i + 1`` of ``axis`` (-2 or -1). An odd last line stays as it is.

    Returns the phase of each second line relative to its first, and the merged lines. A merged line has the phase of
    its first, and its steps are the inverse-variance mean of both lines'.
    """
    count = lines.along.shape[axis]
    parts = [x.split([count - 1, 1], axis) if count % 2 else (x,) for x in lines]
    first, second = map(Lines._make, zip(*(p[0].unflatten(axis, (-1, 2)).unbind(axis) for p in parts), strict=True))
    change, variance = second.along - first.along, first.along_variance + second.along_variance
    offset, explained = link(Gap(first.across, first.across_variance, change, variance))
    mismatch, share = change.sub_(explained), first.along_variance / variance
    along = torch.addcmul(first.along, share, mismatch.sub_(mismatch.detach().round()))
    merged = Lines(along, share * second.along_variance, second.across + offset, second.across_variance)
    if count % 2:
        merged = Lines(*(torch.cat([x, part[-1]], axis) for x, part in zip(merged, parts, strict=True)))
    return offset, merged


def split_pairs(phase: Tensor, offset: Tensor, axis: int) -> Tensor:
    """The phases of the lines before :func:`merge_pairs`, from those after it."""
    count = offset.shape[axis]
    first, *rest = phase.split([count, 1], axis) if phase.shape[axis] > count else (phase,)
    # On the last axis a complex tensor interleaves twice as fast as stack does.
    both = first, first + offset
    pairs = (torch.stack(both, axis) if axis == -2 else view_as_real(torch.complex(*both))).flatten(axis - 1, axis)
    return joined([pairs, *rest], axis)


def coarsen(
    edges: Edges, bin_merges: int, cyclic: bool, pair_frames: bool = True
) -> tuple[Edges, Callable[[Tensor], Tensor]]:
    """Join the nodes in blocks of two frames by ``2^bin_merges`` bins, each by its own edges.

    Returns the edges between the blocks, and the function that takes their phases back to those of the nodes.
    """
    n_frames, n_bins = edges.time.shape[1:]
    undo: list[Callable[[Tensor], Tensor]] = []
    if pair_frames and n_frames > 1:
        offset, frames = merge_pairs(Lines(*edges[2:], *edges[:2]), -2, partial(_own_steps, -1))
        edges = Edges(*frames[2:], *frames[:2])
        undo.append(partial(split_pairs, offset=offset, axis=-2))
    if n_bins % 2 and n_bins > 1 and not cyclic:
        # The last bin takes its phase from its neighbour. That leaves a power of two, which spares many copies.
        edges = Edges(*(x[..., :-1] for x in edges))
        last_step = edges.freq[..., -1:].clone()
        undo.append(lambda phase: torch.cat([phase, phase[..., -1:] + last_step], -1))
    for _ in range(bin_merges):
        if edges.time.shape[-1] > 2:
            offset, bins = merge_pairs(Lines(*edges), -1, partial(_own_steps, -2))
            edges = Edges(*bins)
            undo.append(partial(split_pairs, offset=offset, axis=-1))

    def expand(phase: Tensor) -> Tensor:
        for step in undo[::-1]:
            phase = step(phase)
        return phase

    return edges, expand
