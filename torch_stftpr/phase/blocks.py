"""Coarsening a grid: neighbouring rows or columns are merged in pairs, and later split again."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, view_as_real

from ..core.numerics import joined
from ..core.runtime import is_free
from .edges import Edges

# The variances of a frame that is only a copy are raised by this factor.
_NO_SAY = 1e8


class Lines(NamedTuple):
    """A grid as parallel lines: its phase differences, or their variances."""

    along: Tensor  # each line
    across: Tensor  # to the next line


class Gap(NamedTuple):
    """Two measurements of the phase of a line relative to its neighbour at each position, or their variances."""

    value: Tensor  # the difference across
    change: Tensor  # between positions: the second line's difference along, less the first's


# Estimates a gap. Returns its value at each position, and by how much the measured changes exceed that value's.
Link = Callable[[Gap], tuple[Tensor, Tensor]]


def _own_differences(axis: int, gap: Gap) -> tuple[Tensor, Tensor]:
    """The link that believes each position's own difference across, for lines that run along ``axis``."""
    return gap.value, gap.change.add_(gap.value).sub_(gap.value.roll(-1, axis))


def _in_pairs(lines: Lines, axis: int) -> tuple[Lines, Lines, Callable[[Tensor, Tensor], Lines]]:
    """The lines ``2i`` and ``2i + 1`` of ``axis``, and the function that appends any odd last line to merged ones."""
    count = lines.along.shape[axis]
    parts = [x.split([count - 1, 1], axis) if count % 2 else (x,) for x in lines]
    along, across = (part[0].unflatten(axis, (-1, 2)).unbind(axis) for part in parts)

    def completed(*merged: Tensor) -> Lines:
        return Lines(*(joined([x, *part[1:]], axis) for x, part in zip(merged, parts, strict=True)))

    return Lines(along[0], across[0]), Lines(along[1], across[1]), completed


def merge_variances(variances: Lines, axis: int) -> tuple[Gap, Tensor, Lines]:
    """For each pair: its gap's variances, its second line's share in their mean, and the merged line's variances."""
    first, second, completed = _in_pairs(variances, axis)
    total = first.along + second.along
    share = first.along / total
    return Gap(first.across, total), share, completed(share * second.along, second.across)


def merge_differences(differences: Lines, share: Tensor, axis: int, link: Link) -> tuple[Tensor, Lines]:
    """Merge lines ``2i`` and ``2i + 1`` of ``axis`` (-2 or -1), with the ``share`` of ``merge_variances``.

    Returns the phase of each second line relative to its first, and the merged lines. A merged line has the phase of
    its first, and its differences are the mean of both lines'.
    """
    first, second, completed = _in_pairs(differences, axis)
    offset, excess = link(Gap(first.across, second.along - first.along))
    along = torch.addcmul(first.along, share, excess.sub_(excess.detach().round()))
    return offset, completed(along, second.across + offset)


def _merge(edges: Edges, axis: int) -> tuple[Tensor, Edges]:
    """Merge neighbouring frames (``axis`` -2) or bins (-1) by their own phase differences."""
    order = 1 if axis == -1 else -1  # A bin is a line along time, and a frame one along frequency.
    _, share, variances = merge_variances(Lines(*[edges.time_variance, edges.freq_variance][::order]), axis)
    offset, differences = merge_differences(
        Lines(*[edges.time, edges.freq][::order]), share, axis, partial(_own_differences, -3 - axis)
    )
    time, freq = list(differences)[::order]
    time_variance, freq_variance = list(variances)[::order]
    return offset, Edges(time, time_variance, freq, freq_variance)


def split_pairs(phase: Tensor, offset: Tensor, axis: int) -> Tensor:
    """The phases of the lines before ``merge_differences``, from those after it."""
    count = offset.shape[axis]
    first, *rest = phase.split([count, 1], axis) if phase.shape[axis] > count else (phase,)
    # On the last axis a complex tensor interleaves twice as fast as stack does.
    both = first, first + offset
    pairs = (torch.stack(both, axis) if axis == -2 else view_as_real(torch.complex(*both))).flatten(axis - 1, axis)
    return joined([pairs, *rest], axis)


def _with_even_frames(edges: Edges) -> Edges:
    """``edges`` with a copy of their last frame if their number is odd, without asking whether it is."""
    n_frames = edges.time.shape[1]
    frames = torch.arange((n_frames + 1) // 2 * 2, device=edges.time.device)
    time, time_variance, freq, freq_variance = (x.index_select(1, frames.clamp_max(n_frames - 1)) for x in edges)
    time = torch.where((frames < n_frames - 1)[:, None], time, 0)
    return Edges(time, time_variance, freq, freq_variance * (1 + _NO_SAY * (frames >= n_frames))[:, None])


def coarsen(
    edges: Edges, bin_merges: int, cyclic: bool, pair_frames: bool = True
) -> tuple[Edges, Callable[[Tensor], Tensor]]:
    """Join the nodes in blocks of two frames by ``2^bin_merges`` bins, each by its own edges.

    Returns the edges between the blocks, and the function that takes their phases back to those of the nodes.
    """
    n_frames, n_bins = edges.time.shape[1:]
    undo: list[Callable[[Tensor], Tensor]] = []
    if pair_frames and n_frames > 1:
        if is_free(n_frames):
            edges = _with_even_frames(edges)
            undo.append(lambda phase: phase.index_select(1, torch.arange(n_frames, device=phase.device)))
        offset, edges = _merge(edges, -2)
        undo.append(partial(split_pairs, offset=offset, axis=-2))
    if n_bins % 2 and n_bins > 1 and not cyclic:
        # The last bin takes its phase from its neighbour. That leaves a power of two, which spares many copies.
        edges = Edges(*(x[..., :-1] for x in edges))
        last_difference = edges.freq[..., -1:]
        undo.append(lambda phase: torch.cat([phase, phase[..., -1:] + last_difference], -1))
    for _ in range(bin_merges):
        if edges.time.shape[-1] > 2:
            offset, edges = _merge(edges, -1)
            undo.append(partial(split_pairs, offset=offset, axis=-1))

    def expand(phase: Tensor) -> Tensor:
        for step in undo[::-1]:
            phase = step(phase)
        return phase

    return edges, expand
