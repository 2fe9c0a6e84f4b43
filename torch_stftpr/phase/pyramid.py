"""Phase-gradient integration in operations of fixed shape, so that it batches, compiles and never waits.

Neighbouring frequency bands are merged in pairs until one is left, which a running sum integrates over time. Each
band spans all frames, so a good edge between two bands serves at any time, and silence needs no special care.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.numerics import joined
from ..core.runtime import recomputed
from .blocks import Gap, Lines, coarsen, merge_differences, merge_variances, split_pairs
from .edges import Edges, wrap
from .links import Carry, averaging, choosing

# The search counts errors along time at this share. Under noise each switch to another edge between two bands is a
# jump in phase, so it pays to keep a good one for longer than its error suggests.
_TRAVEL = 0.03
# The search joins two frames by 2² bins at first: the largest block that cannot hold two separate sounds.
_BIN_MERGES = 2


def _link(carry: Carry, gap: Gap) -> tuple[Tensor, Tensor]:
    drift = gap.change.cumsum(-1)
    constant = carry(gap.value - drift)
    return drift + constant, constant.roll(1, -1).sub_(constant)


def climb(blocks: Edges, carries: Callable[[Gap, Sequence[int]], list[Carry]], cyclic: bool) -> Tensor:
    """The phases ``(batch, frame, freq)`` of a grid, whose bands are linked by ``choosing`` or ``averaging``.

    The variances go up the pyramid first, so that the links of all levels are found in one call. It works in double
    precision, since running sums over all frames would lose the quiet ones' digits.
    """
    time, time_variance, freq, freq_variance = (
        x.mT.to(torch.float64, memory_format=torch.contiguous_format) for x in blocks
    )
    differences = Lines(F.pad(time, (1, -1)), freq)
    variances = Lines(F.pad(time_variance, (1, -1), value=torch.finfo(time.dtype).eps ** 4), freq_variance)
    gaps = []
    shares = []
    offsets = []
    direct = None
    while variances.along.shape[1] > 1:
        if cyclic and variances.along.shape[1] == 2:  # The last two bands touch at both ends. Take the better edge.
            across = variances.across
            direct = across <= across.flip(1)
            variances = Lines(variances.along, across.minimum(across.flip(1)))
        gap, share, variances = merge_variances(variances, -2)
        gaps.append(gap)
        shares.append(share)
    all_gaps = [torch.cat(parts, 1) for parts in zip(*gaps, strict=True)]
    links = carries(Gap(*all_gaps), [share.shape[1] for share in shares]) if gaps else []
    for share, carry in zip(shares, links, strict=True):
        if direct is not None and differences.along.shape[1] == 2:
            differences = Lines(differences.along, torch.where(direct, differences.across, -differences.across.flip(1)))
        offset, differences = merge_differences(differences, share, -2, partial(_link, carry))
        offsets.append(offset)
    phase = differences.along.cumsum(-1) - differences.along[..., :1]
    for offset in offsets[::-1]:
        phase = split_pairs(phase, offset, -2)
    return wrap(phase).mT.to(blocks.time.dtype, memory_format=torch.contiguous_format).contiguous()


def _search(blocks: Edges, cyclic: bool) -> Tensor:
    """``climb`` with links that choose. It adds standard errors, since variances span too many digits for sums."""
    errors = Edges(blocks.time, blocks.time_variance.sqrt() * _TRAVEL, blocks.freq, blocks.freq_variance.sqrt())
    return climb(errors, choosing, cyclic)


def synchronise_pieces(pieces: Iterable[Edges], cyclic: bool) -> Tensor:
    """``synchronise`` for a grid that comes in pieces of an even number of frames, which overlap by two."""
    grids, expanders = zip(*(coarsen(piece, _BIN_MERGES, cyclic) for piece in pieces), strict=True)
    phase = _search(Edges(*(_join(parts, 1) for parts in zip(*grids, strict=True))), cyclic)
    size = grids[0].time.shape[1]
    return _join([expand(phase[:, i * (size - 1) :][:, :size]) for i, expand in enumerate(expanders)], 2)


def _join(pieces: Sequence[Tensor], overlap: int) -> Tensor:
    return joined([*(piece[:, :-overlap] for piece in pieces[:-1]), pieces[-1]], 1)


def synchronise(edges: Edges, *, cyclic: bool = False) -> Tensor:
    """Returns a phase in turns for every node ``(batch, frame, freq)``, exact when the edges are.

    Args:
        edges: the phase differences, and their variances.
        cyclic: whether the spectrum is two-sided, so that its last bin leads to its first.
    """
    return synchronise_pieces([edges], cyclic)


def synchronise_from(edges: Edges, known: Tensor | None) -> Tensor:
    """``synchronise`` for a one-sided grid that continues one whose last frame ``known`` is this one's first.

    That frame's phases replace its measured differences along frequency. They keep the relation of two bands that
    only earlier frames showed.
    """
    if known is None:
        return synchronise(edges)
    variance = edges.freq_variance[:, :1]
    differences = wrap(known.roll(-1, -1) - known)
    variance = variance.minimum(1e4 * variance.amin(-1, keepdim=True))
    differences = torch.cat([differences, edges.freq[:, 1:]], 1)
    variance = torch.cat([variance, edges.freq_variance[:, 1:]], 1)
    blocks, expand = coarsen(
        edges._replace(freq=differences, freq_variance=variance), _BIN_MERGES, cyclic=False, pair_frames=False
    )
    phase = expand(_search(blocks, cyclic=False))
    return phase + (known - phase[:, :1])[..., :1]


def synchronise_smoothly(edges: Edges, *, cyclic: bool = False) -> Tensor:
    """Returns what ``synchronise`` does, but averages over noisy edges instead of choosing among them.

    Args:
        edges: the phase differences, and their variances.
        cyclic: whether the spectrum is two-sided, so that its last bin leads to its first.
    """
    blocks, expand = coarsen(edges, 1, cyclic)
    return expand(recomputed(lambda *parts: climb(Edges(*parts), averaging, cyclic), *blocks))
