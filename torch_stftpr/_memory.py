"""What a call may take of the memory: the refusal of sizes that cannot fit, and long calls in bounded parts."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from ._numerics import no_autocast
from ._runtime import is_concrete, needs_gradient

# The most coefficients in single precision that a call with no gradient works on at once. Each takes up to 350 bytes.
AT_ONCE = 2_000_000
# Those in a piece of a signal that has more, without its overlap.
PER_PIECE = 1_400_000


@cache
def _installed() -> int:
    """The bytes of the machine, or of the container if that has fewer."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**40
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def _available() -> int:
    """``_installed``, or the process's own limit if that is lower."""
    try:
        import resource
    except ImportError:  # Windows has no such limit.
        return _installed()
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([_installed(), *(limit for limit in limits if limit > 0)])


def fits_memory(what: str, n_bytes: float, remedy: str) -> None:
    """Refuse at once what needs more memory than there is, rather than be killed later."""
    if not torch.compiler.is_compiling() and n_bytes > (total := _available()):
        raise ValueError(
            f"{what} must fit in memory, but needs about {n_bytes / 2**30:,.1f} GiB of this machine's "
            f"{total / 2**30:.1f} GiB. {remedy}"
        )


def scaled_to(like: Tensor, count: int) -> int:
    """As many values in the precision of ``like`` as take the memory of ``count`` in single precision."""
    return count * 4 // max(like.element_size(), 4)


def is_long(x: Tensor, n_rows: int, per_row: int, bytes_each: int) -> bool:
    """Whether a call on ``x`` is to go ``in_parts``. It works on ``per_row`` coefficients for each of ``n_rows``.

    A call with a gradient cannot, and is refused if it would not fit at ``bytes_each``. A traced call never does.
    """
    if not is_concrete(x) or n_rows * per_row <= scaled_to(x, AT_ONCE):
        return False
    if needs_gradient(x) and x.is_cpu:
        remedy = "Cut the sound into shorter clips, or call it under torch.no_grad(), where it works in pieces."
        fits_memory("a call with a gradient", per_row * max(bytes_each, 8 * n_rows), remedy)
    return not needs_gradient(x)


def in_parts(
    like: Tensor,
    shape: tuple[int, int],
    channels: int,
    per_row: int,
    at_once: Callable[[slice], Tensor],
    in_pieces: Callable[[slice], Iterable[Tensor]],
) -> Tensor:
    """The signals ``(row, time)`` of that ``shape``, made in bounded memory. Runs of ``channels`` rows stay together.

    As many rows as fit are made ``at_once``. If one run is too much, it is made ``in_pieces``: blocks of samples in
    their order. What those leave out at the end is zero.
    """
    dtype = torch.promote_types(like.dtype, torch.float32)
    if like.is_cpu:
        fits_memory("the result", shape[0] * shape[1] * dtype.itemsize, "Convert fewer or shorter sounds in one call.")
    result = like.new_zeros(shape, dtype=dtype)
    together = scaled_to(like, AT_ONCE) // (per_row * channels) * channels
    for first in range(0, shape[0], together or channels):
        rows = slice(first, first + (together or channels))
        with no_autocast(like):
            if together:
                result[rows] = at_once(rows)
            else:
                _fill(result[rows], in_pieces(rows))
    return result


def _fill(signals: Tensor, blocks: Iterable[Tensor]) -> None:
    """Write ``blocks`` into ``signals``. NaN anywhere in a row spoils all of it, as in a short call."""
    position = 0
    spoiled = signals.new_zeros(())
    for block in blocks:
        block = block[:, : signals.shape[1] - position]
        signals[:, position : position + block.shape[1]] = block
        position += block.shape[1]
        spoiled = spoiled + 0 * block.sum(-1, keepdim=True)
    signals[:, :position] += spoiled
