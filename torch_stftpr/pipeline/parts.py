"""Calls for one window that are not made at once: a padded batch in groups by length, and a long one in pieces."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import torch
from torch import Tensor

from ..core.runtime import needs_gradient, on_host
from ..solvers.solver import Solution
from ..stft.framing import fit, keep_lengths
from ..stft.splitting import Piece, in_parts, invert_in_pieces, is_long, kept_in_blocks, piece_size
from .chain import Chain
from .request import Request

# The driver's calls: for features, and for the magnitudes of a piece with its known phases and its first sample.
Invert = Callable[[Chain, Tensor, Request], Tensor]
InvertPiece = Callable[[Chain, Tensor, Request, Tensor | None, int], Solution]

# On the CPU a call costs as much as this many coefficients do. So a group may hold this much padding.
_CALL = 15_000


def _of_rows(values: Tensor, request: Request, rows: slice | Tensor, layout: tuple[int, ...]) -> tuple[Tensor, Request]:
    """The call for those ``rows`` of the flattened batch, with the batch axes ``layout``."""
    n_axes = values.ndim - 2

    def cut(x: Any) -> Any:
        return x if x is None else x.reshape(-1, *x.shape[n_axes:])[rows].unflatten(0, layout)

    length, lengths, start, reference, missing, sources = request
    return cut(values), Request(length, cut(lengths), cut(start), cut(reference), cut(missing), sources)


def groups_by_length(chain: Chain, values: Tensor, request: Request) -> list[list[int]]:
    """The items of a padded batch on the CPU, in groups of about one length. It is empty if the batch stays whole."""
    if request.lengths is None or not on_host(values) or not on_host(request.lengths) or not values.numel():
        return []
    channels = chain.together(values, request)
    per_frame = channels * (chain.framing.n_fft // 2 + 1)
    frames = [chain.frames_for(length) for length in request.lengths.reshape(-1, channels).amax(1).tolist()]
    groups: list[list[int]] = [[]]
    longest = values.shape[-1]
    padding = 0
    for item in sorted(range(len(frames)), key=frames.__getitem__, reverse=True):
        padding += (longest - frames[item]) * per_frame
        if padding > _CALL:
            groups.append([])
            longest = frames[item]
            padding = 0
        groups[-1].append(item)
    return [group for group in groups if group] if len(groups) > 1 else []


def invert_in_groups(invert: Invert, chain: Chain, values: Tensor, request: Request, groups: list[list[int]]) -> Tensor:
    """``invert`` on each of the ``groups`` of items, without the padding that all of its items have."""
    channels = chain.together(values, request)
    rows = [(torch.tensor(group)[:, None] * channels + torch.arange(channels)).flatten() for group in groups]
    results = []
    for own_rows in rows:
        own, (_, lengths, start, reference, missing, sources) = _of_rows(values, request, own_rows, (-1, channels))
        shortest, end = map(int, cast(Tensor, lengths).aminmax())
        lengths = None if shortest == end else lengths
        n_frames = min(chain.frames_for(end), own.shape[-1])
        start, reference, missing = (
            x if x is None else x[..., :n_frames] if x.ndim == own.ndim else fit(x, end)
            for x in (start, reference, missing)
        )
        signal = invert(chain, own[..., :n_frames], Request(end, lengths, start, reference, missing, sources))
        results.append(fit(signal.flatten(0, 1), cast(int, request.length)))
    return torch.cat(results)[torch.cat(rows).argsort()].view(*values.shape[:-2], -1)


def is_too_large(chain: Chain, values: Tensor, request: Request) -> bool:
    """Whether a call is too large to be made at once, and needs no gradient."""
    aid = request.reference if request.start is None or chain.holds_phase(request) else request.start
    sizes = math.prod(values.shape[:-2]), _coefficients(chain, values), chain.inversion.solver.bytes_each
    return is_long(values, *sizes) and not (aid is not None and needs_gradient(aid))


def _coefficients(chain: Chain, values: Tensor) -> int:
    """How many coefficients the solver works on for each item."""
    return values.shape[-1] * (chain.framing.n_fft // 2 + 1)


def invert_in_parts(
    invert: Invert, invert_piece: InvertPiece, chain: Chain, values: Tensor, request: Request
) -> Tensor:
    """``invert`` in bounded memory: on groups of items, or else on the pieces of each item."""
    shape = values.shape[:-2]
    n_frames = values.shape[-1]
    channels = chain.together(values, request)
    per_row = _coefficients(chain, values)
    length = chain.shortest(n_frames) if request.length is None else request.length
    request = request._replace(length=length)

    def at_once(rows: slice) -> Tensor:
        return invert(chain, *_of_rows(values, request, rows, (-1, channels))).flatten(0, 1)

    def in_pieces(rows: slice) -> Iterator[Tensor]:
        own, whole = _of_rows(values, request, rows, (channels,))
        lengths = whole.lengths
        end = length
        if lengths is not None and on_host(lengths):  # Elsewhere the padding is solved too, since to ask would wait.
            end = int(lengths.max())
            own = own[..., : chain.frames_for(end)]
            lengths = lengths.to(own.device, non_blocking=own.is_cuda)
        blocks = own.split(max(piece_size(values) * n_frames // (per_row * channels), 1), -1)
        signals = pieces(invert_piece, chain, blocks, max(end, chain.shortest(own.shape[-1])), whole)
        return kept_in_blocks(signals, lengths)

    return in_parts(values, (math.prod(shape), length), channels, per_row, at_once, in_pieces).view(*shape, length)


def pieces(
    invert_piece: InvertPiece, chain: Chain, blocks: Iterable[Tensor], length: int, request: Request
) -> Iterator[Tensor]:
    """The ``length`` samples ``(channel, time)`` of features that come in blocks ``(channel, row, frame)``.

    The ``request`` holds what else is known of the whole signal.
    """
    framing = chain.framing
    whole = chain.at_the_stft(request)

    def invert_one(piece: Piece) -> tuple[Tensor, Tensor]:
        frames = piece.frames
        n_frames = frames.shape[-1]
        first_frame = piece.first // framing.hop_length
        size = piece.length or framing.output_length(n_frames, None)
        lengths = is_inside = None
        if whole.lengths is not None and not on_host(whole.lengths):  # The item may end in or before this piece.
            lengths = whole.lengths - piece.first
            is_inside = torch.arange(n_frames, device=frames.device) + first_frame
            is_inside = is_inside <= framing.last_frames(whole.lengths)[:, None, None]
            frames = torch.where(is_inside, frames, 0)

        def cut(x: Tensor | None) -> Tensor | None:
            if x is None:
                return None
            if x.ndim < 3:
                return keep_lengths(fit(x[:, piece.first :], size), lengths)
            x = x.narrow(-1, first_frame, n_frames)
            return x if is_inside is None else x.masked_fill(~is_inside, 0)

        aids = cut(whole.start), cut(whole.reference), cut(whole.missing)
        own = Request(piece.length, None if lengths is None else lengths.clamp(1, size), *aids, whole.sources)
        return invert_piece(chain, frames, own, piece.known, piece.first)[:2]

    first, *sizes = chain.sizes(length)
    signals = invert_in_pieces(invert_one, framing, map(chain.magnitudes, blocks), first)
    for stage, size in zip(chain.after, sizes, strict=True):
        signals = stage.on_blocks(signals, size)
    return signals
