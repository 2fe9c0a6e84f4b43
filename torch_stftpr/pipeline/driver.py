"""The way of every call for one window, from checked features to the waveform. ``invert`` has the outline."""

import math
from collections.abc import Iterable, Iterator
from functools import partial

from torch import Tensor

from ..core import checks
from ..core.numerics import joined, no_autocast, unit_gain
from ..core.runtime import cache_blocks, needs_gradient, recomputed
from ..solvers.grid import Task
from ..solvers.solver import Solution, Solver
from ..stft.batch import Batch
from ..stft.fading import APPROXIMATE, fade, needs_fade
from ..stft.framing import fit
from ..stft.splitting import Piece, in_parts, invert_in_pieces, is_long, piece_size
from .chain import Chain, Request
from .plausibility import warn_of_wrong_scale


def invert(chain: Chain, values: Tensor, request: Request) -> Tensor:
    """The waveform ``(..., time)`` of features ``(..., row, frame)``, for a checked ``request``."""
    if _is_long(chain, values, request):
        return _invert_in_parts(chain, values, request)
    magnitudes = chain.magnitudes(values)
    solution = _waveform(chain, magnitudes, chain.at_the_stft(request))
    return chain.restored(solution.signal, request)


def _waveform(
    chain: Chain, magnitudes: Tensor, request: Request, known: Tensor | None = None, first: int = 0
) -> Solution:
    """Solve, fade, post-filter and crop. A piece begins at the sample ``first``, and continues ``known`` phases."""
    inversion = chain.inversion
    solver = inversion.solver
    warn_of_wrong_scale(magnitudes, inversion.scale)
    channels = inversion.channels(magnitudes)
    batch = _batch(chain, magnitudes, request)
    if batch.values.shape[0] == 0:
        return Solution(batch.empty(batch.length), batch.values)
    values = batch.values[:, 0]
    with no_autocast(values):
        amplitude = inversion.amplitude(values.detach() if inversion.hold_phase else values, batch.mask)
        task = Task(batch.measured_length(), batch.lengths, batch.mask, batch.start, known)
        if channels > 1 and task.start is None:
            padded, first_phases = _solved_in_phase(solver, amplitude, task, channels)
        else:
            padded, first_phases = _solved(solver, amplitude, task)
        padded = inversion.with_gradient(padded, values, batch.mask)
        if needs_fade(batch, solver.grid.safe_tail):
            padded = padded * fade(batch, solver.grid.table("window", padded), APPROXIMATE)
        if inversion.post_filter is not None:
            counts = inversion.post_filter.counts(amplitude, amplitude.detach().amax((1, 2), keepdim=True))
            padded = recomputed(partial(inversion.post_filter, first=first, counts=counts), padded)
    return Solution(batch.waveforms(padded), first_phases)


def _solved(solver: Solver, amplitude: Tensor, task: Task) -> Solution:
    """The solver's result, which it finds at a peak near 1. Digital silence stays silent."""
    gain = unit_gain(amplitude)
    signals = []
    phases = []
    for block, lengths, mask, start, known in cache_blocks(
        amplitude * gain, task.lengths, task.mask, task.start, task.known
    ):
        signal, phase = solver.solve(block, Task(task.length, lengths, mask, start, known, task.is_settling))
        signals.append(signal)
        phases.append(phase)
    is_audible = amplitude.detach().amax((1, 2), keepdim=True).sign()
    return Solution(joined(signals, 0) * (solver.grid.norm * is_audible / gain)[:, 0], joined(phases, 0))


def _solved_in_phase(solver: Solver, amplitude: Tensor, task: Task, channels: int) -> Solution:
    """``_solved`` for runs of ``channels`` items, which all start from the waveform of their mean."""
    lengths = None if task.lengths is None else task.lengths[::channels]
    mask = None if task.mask is None else task.mask[::channels]
    mean = amplitude.unflatten(0, (-1, channels)).mean(1)
    middle = _solved(solver, mean, Task(task.length, lengths, mask, known=task.known))
    start = middle.signal.repeat_interleave(channels, 0)
    each = _solved(solver, amplitude, Task(task.length, task.lengths, task.mask, start, is_settling=True))
    return Solution(each.signal, middle.first_phases)


def _batch(chain: Chain, magnitudes: Tensor, request: Request) -> Batch:
    """The call with its batch axes flattened."""
    inversion = chain.inversion
    length, lengths, start = request
    if start is not None:
        checks.real_array("start", start, "(..., time)", 1)
        start = start.detach() if inversion.hold_phase else start
    dropped = chain.after[0].after if chain.after else 0  # No window need see the samples that a stage cuts off.
    support = (inversion.n_fft + inversion.win_length) // 2 + dropped
    return Batch(magnitudes.unsqueeze(-3), chain.framing, support, length, lengths, start)


def invert_blocks(chain: Chain, blocks: Iterable[Tensor], length: int, start: Tensor | None = None) -> Iterator[Tensor]:
    """The ``length`` samples ``(channel, time)`` of features that come in blocks ``(channel, row, frame)``."""
    whole = chain.at_the_stft(Request(length, start=start))

    def invert_piece(piece: Piece) -> Solution:
        size = piece.length or chain.framing.output_length(piece.frames.shape[-1], None)
        own_start = None if whole.start is None else fit(whole.start[:, piece.first :], size)
        return _waveform(chain, piece.frames, Request(piece.length, start=own_start), piece.known, piece.first)

    first, *sizes = chain.sizes(length)
    signals = invert_in_pieces(invert_piece, chain.framing, map(chain.magnitudes, blocks), first)
    for stage, size in zip(chain.after, sizes, strict=True):
        signals = stage.on_blocks(signals, size)
    return signals


def _coefficients(chain: Chain, values: Tensor) -> int:
    """How many coefficients the solver works on for each item."""
    return values.shape[-1] * (chain.framing.n_fft // 2 + 1)


def _is_long(chain: Chain, values: Tensor, request: Request) -> bool:
    """Whether a call is too large to be made at once, and needs no gradient."""
    inversion = chain.inversion
    has_gradient = request.start is not None and needs_gradient(request.start) and not inversion.hold_phase
    sizes = math.prod(values.shape[:-2]), _coefficients(chain, values), inversion.solver.bytes_each
    return is_long(values, *sizes) and not has_gradient


def _invert_in_parts(chain: Chain, values: Tensor, request: Request) -> Tensor:
    """``invert`` in bounded memory: on groups of items, or else on the pieces of each item."""
    shape = values.shape[:-2]
    n_frames = values.shape[-1]
    channels = chain.inversion.channels(values)
    per_row = _coefficients(chain, values)
    values = values.reshape(math.prod(shape), *values.shape[-2:])
    length = chain.shortest(n_frames) if request.length is None else request.length
    lengths = None if request.lengths is None else request.lengths.flatten()
    start = None if request.start is None else request.start.reshape(len(values), -1)

    def at_once(rows: slice) -> Tensor:
        own = [None if x is None else x[rows].unflatten(0, (-1, channels)) for x in (lengths, start)]
        return invert(chain, values[rows].unflatten(0, (-1, channels)), Request(length, *own)).flatten(0, 1)

    def in_pieces(rows: slice) -> Iterator[Tensor]:
        end = length if lengths is None else int(lengths[rows].max())
        own = values[rows] if lengths is None else values[rows, :, : chain.frames_for(end)]
        blocks = own.split(max(piece_size(values) * n_frames // (per_row * channels), 1), -1)
        measured = max(end, chain.shortest(own.shape[-1]))
        for signal in invert_blocks(chain, blocks, measured, None if start is None else start[rows]):
            yield signal[:, :end]
            end -= signal.shape[-1]
            if end <= 0:
                return

    return in_parts(values, (len(values), length), channels, per_row, at_once, in_pieces).view(*shape, length)
