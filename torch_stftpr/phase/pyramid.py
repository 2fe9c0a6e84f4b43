"""Synchronisation in a fixed number of steps of fixed shape, so that it batches, compiles and never waits.

Neighbouring frequency bands are merged in pairs until one is left, which a running sum integrates over time. Each
band spans all frames, so a good edge between two bands serves at any time, and silence needs no special care.
"""

from collections.abc import Callable, Iterable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._numerics import joined
from .blocks import Gap, Lines, coarsen, merge_pairs, split_pairs
from .edges import Edges, wrap
from .links import cheapest_link, smoothed_link

# The search counts errors along time at this share. Under noise each switch to another edge between two bands is a
# jump in phase, so it pays to keep a good one for longer than its error suggests.
_TRAVEL = 0.03
# The search joins two frames by 2² bins at first: the largest block that cannot hold two separate sounds.
_BIN_MERGES = 2


def climb(blocks: Edges, estimate: Callable[[Gap], Tensor], cyclic: bool) -> Tensor:
    """The phases ``(batch, frame, freq)`` of a grid, with the gaps between its bands given by ``estimate``.

    It works in double precision, since running sums over all frames would lose the quiet ones' digits.
    """

    def link(gap: Gap) -> tuple[Tensor, Tensor]:
        offset = estimate(gap)
        return offset, offset - offset.roll(1, -1)

    time, variance, *across = (x.mT.to(torch.float64, memory_format=torch.contiguous_format) for x in blocks)
    bands = Lines(F.pad(time, (1, -1)), F.pad(variance, (1, -1), value=torch.finfo(time.dtype).eps ** 4), *across)
    offsets = []
    while bands.along.shape[1] > 1:
        if cyclic and bands.along.shape[1] == 2:  # The last two bands touch at both ends. Take the better edge.
            step, variance = bands.across, bands.across_variance
            step = torch.where(variance <= variance.flip(1), step, -step.flip(1))
            bands = bands._replace(across=step, across_variance=variance.minimum(variance.flip(1)))
        offset, bands = merge_pairs(bands, -2, link)
        offsets.append(offset)
    phase = bands.along.cumsum(-1) - bands.along[..., :1]
    for offset in offsets[::-1]:
        phase = split_pairs(phase, offset, -2)
    return wrap(phase).to(blocks.time.dtype).mT.contiguous()


def _search(blocks: Edges, cyclic: bool) -> Tensor:
    """:func:`climb` by the cheapest links. It adds standard errors, since variances span too many digits for sums."""
    errors = Edges(blocks.time, blocks.time_variance.sqrt() * _TRAVEL, blocks.freq, blocks.freq_variance.sqrt())
    return climb(errors, cheapest_link, cyclic)


def synchronise_pieces(pieces: Iterable[Edges], cyclic: bool) -> Tensor:
    """:func:`synchronise` for a grid that comes in pieces of an even number of frames, which overlap by two."""
    grids, expanders = zip(*(coarsen(piece, _BIN_MERGES, cyclic) for piece in pieces), strict=True)
    phase = _search(Edges(*(_join(parts, 1) for parts in zip(*grids, strict=True))), cyclic)
    size = grids[0].time.shape[1]
    return _join([expand(phase[:, i * (size - 1) :][:, :size]) for i, expand in enumerate(expanders)], 2)


def _join(pieces: Sequence[Tensor], overlap: int) -> Tensor:
    return joined([*(piece[:, :-overlap] for piece in pieces[:-1]), pieces[-1]], 1)


def synchronise(edges: Edges, *, cyclic: bool = False) -> Tensor:
    """A phase in turns for every node ``(batch, frame, freq)``, exact when the edges are. ``cyclic``: two-sided."""
    return synchronise_pieces([edges], cyclic)


def synchronise_from(edges: Edges, known: Tensor | None) -> Tensor:
    """:func:`synchronise` for a one-sided grid that continues one whose last frame ``known`` is this one's first.

    That frame's phases replace its measured steps along frequency. They carry over the relation between two bands that
    only earlier frames showed.
    """
    if known is None:
        return synchronise(edges)
    variance = edges.freq_variance[:, :1]
    steps, variance = wrap(known.roll(-1, -1) - known), variance.minimum(1e4 * variance.amin(-1, keepdim=True))
    steps, variance = torch.cat([steps, edges.freq[:, 1:]], 1), torch.cat([variance, edges.freq_variance[:, 1:]], 1)
    blocks, expand = coarsen(Edges(*edges[:2], steps, variance), _BIN_MERGES, cyclic=False, pair_frames=False)
    phase = expand(_search(blocks, cyclic=False))
    return phase + (known - phase[:, :1])[..., :1]


def synchronise_smoothly(edges: Edges, *, cyclic: bool = False) -> Tensor:
    """:func:`synchronise`, averaging over noisy edges instead of choosing among them."""
    blocks, expand = coarsen(edges, 1, cyclic)
    return expand(climb(blocks, smoothed_link, cyclic))
