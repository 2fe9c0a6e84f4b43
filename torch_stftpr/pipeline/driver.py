"""The way of every call for one window, from checked features to the waveform. ``invert`` has the outline."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..core.numerics import cast_like, joined, mean_of_channels, no_autocast, unit_gain
from ..core.plausibility import warn_of_wrong_scale
from ..core.runtime import cache_blocks, is_differentiated, is_free, recomputed
from ..solvers.grid import Task
from ..solvers.reference import where_it_agrees
from ..solvers.solver import Solution, Solver
from ..solvers.sources import separated
from ..stft.batch import Batch
from ..stft.fading import APPROXIMATE, fade, needs_fade
from ..stft.transform import with_real_ends
from .chain import Chain
from .gradients import turned_by, warn_of_chaos
from .parts import groups_by_length, invert_in_groups, invert_in_parts, is_too_large, pieces
from .request import Request, Sources


def invert(chain: Chain, values: Tensor, request: Request) -> Tensor:
    """The waveform ``(..., time)`` of features ``(..., row, frame)``, for a checked ``request``."""
    if groups := groups_by_length(chain, values, request):
        return invert_in_groups(invert, chain, values, request, groups)
    if is_too_large(chain, values, request):
        return invert_in_parts(invert, _waveform, chain, values, request)
    magnitudes = chain.magnitudes(values)
    solution = _waveform(chain, magnitudes, chain.at_the_stft(request))
    return chain.restored(solution.signal, request)


def invert_blocks(chain: Chain, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
    """``invert`` for features that come in ``blocks`` ``(channel, row, frame)``, such as those of a file."""
    return pieces(_waveform, chain, blocks, length, Request())


def _waveform(
    chain: Chain, magnitudes: Tensor, request: Request, known: Tensor | None = None, first: int = 0
) -> Solution:
    """Solve, fade, post-filter and crop. A piece begins at the sample ``first``, and continues ``known`` phases."""
    inversion = chain.inversion
    solver = inversion.solver
    warn_of_wrong_scale(
        magnitudes if request.missing is None else magnitudes.masked_fill(request.missing, 0), inversion.scale
    )
    channels = chain.together(magnitudes, request)
    batch = _batch(chain, magnitudes, request)
    if batch.values.shape[0] == 0:
        return Solution(batch.empty(batch.length), batch.values)
    values = batch.values[:, 0]
    missing = None if request.missing is None else request.missing.reshape(values.mT.shape).mT.to(values.device)
    holds_phase = chain.holds_phase(request)
    with no_autocast(values):
        amplitude = inversion.amplitude(values.detach() if holds_phase else values, batch.mask, missing)
        start = _as_stft(chain, batch, request.start, is_start=True)
        reference = _as_stft(chain, batch, request.reference, is_start=False)
        aids = [aid.detach() if holds_phase and aid is not None else aid for aid in (start, reference)]
        task = Task(batch.measured_length(), batch.lengths, batch.mask, aids[0], aids[1], known)
        if request.sources is not None:
            solution = _separated(solver, amplitude, task, request.sources)
        elif channels > 1 and task.start is None:
            solution = _solved_in_phase(solver, amplitude, task, channels)
        else:
            solution = _solved(solver, amplitude, task)
        padded = solution.signal
        if holds_phase and is_differentiated(values):
            padded = recomputed(inversion.with_held_gradient, padded, solution.stft, values, batch.mask, missing)
        if holds_phase and reference is not None and solution.stft is not None and is_differentiated(reference):
            padded = padded + turned_by(reference, solution.stft, solver.grid, batch.mask)
        if inversion.hold_phase is None and task.reference is None:
            warn_of_chaos(padded, inversion.n_iter)
        if needs_fade(batch, solver.grid.safe_tail):
            padded = padded * fade(batch, solver.grid.table("window", padded), APPROXIMATE)
        if inversion.post_filter is not None and request.sources is None:
            counts = inversion.post_filter.counts(amplitude, amplitude.detach().amax((1, 2), keepdim=True))
            padded = recomputed(partial(inversion.post_filter, first=first, counts=counts), padded)
    return Solution(batch.waveforms(padded), solution.first_phases)


def _solved(solver: Solver, amplitude: Tensor, task: Task) -> Solution:
    """The solver's result, which it finds at a peak near 1. Digital silence stays silent."""
    gain = unit_gain(amplitude)
    reference = None if task.reference is None else task.reference * gain
    signals = []
    phases = []
    stfts = []
    blocks = cache_blocks(amplitude * gain, task.lengths, task.mask, task.start, reference, task.known)
    for block, lengths, mask, start, reference, known in blocks:
        own = Task(task.length, lengths, mask, start, reference, known, task.is_settling)
        signal, phase, stft = solver.solve(block, own)
        signals.append(signal if reference is None else where_it_agrees(solver, signal, block, own, reference))
        phases.append(phase)
        if reference is not None and stft is not None:
            stfts.append(stft)
    level = solver.grid.norm * amplitude.detach().amax((1, 2), keepdim=True).sign() / gain
    return Solution(joined(signals, 0) * level[:, 0], joined(phases, 0), joined(stfts, 0) * level if stfts else None)


def _solved_in_phase(solver: Solver, amplitude: Tensor, task: Task, channels: int) -> Solution:
    """``_solved`` for runs of ``channels`` items, which all start from the waveform of their mean."""
    lengths = None if task.lengths is None else task.lengths[::channels]
    mask = None if task.mask is None else task.mask[::channels]
    reference = None if task.reference is None else mean_of_channels(task.reference, channels)
    mean = mean_of_channels(amplitude, channels)
    middle = _solved(solver, mean, Task(task.length, lengths, mask, None, reference, task.known))
    start = middle.signal.repeat_interleave(channels, 0)
    start = solver.grid.analysed(start * unit_gain(start))
    each = _solved(solver, amplitude, Task(task.length, task.lengths, task.mask, start, task.reference, None, True))
    return Solution(each.signal, middle.first_phases, each.stft)


def _separated(solver: Solver, amplitude: Tensor, task: Task, sources: Sources) -> Solution:
    """The signals of sources whose sum is the ``task``'s reference. The sources of one mixture share their gain."""
    count, n_iter = sources
    mixture = cast(Tensor, task.reference)
    peaks = torch.maximum(amplitude.detach().amax((1, 2)), mixture.detach().real.abs().amax((1, 2)))
    gain = unit_gain(peaks.view(-1, count, 1)).repeat_interleave(count, 0)
    signal = separated(solver, amplitude * gain, task, mixture * gain, count, n_iter)
    return Solution(signal * (solver.grid.norm / gain[:, 0]), amplitude[:, :0])


def _batch(chain: Chain, magnitudes: Tensor, request: Request) -> Batch:
    """The call with its batch axes flattened."""
    inversion = chain.inversion
    dropped = chain.after[0].after if chain.after else 0  # No window need see the samples that a stage cuts off.
    support = (inversion.n_fft + inversion.win_length) // 2 + dropped
    lengths = request.lengths
    if lengths is None and request.length is not None and is_free(request.length):
        # As a padded batch, a traced graph does not depend on where in its last hop the signal ends.
        lengths = torch.full(magnitudes.shape[:-2], request.length, device=magnitudes.device)
    return Batch(magnitudes.unsqueeze(-3), chain.framing, support, request.length, lengths)


def _as_stft(chain: Chain, batch: Batch, aid: Tensor | None, is_start: bool) -> Tensor | None:
    """An STFT ``(batch, frame, freq)``: of a start at a peak near 1, or of a reference in the units of the input."""
    if aid is None:
        return None
    grid = chain.inversion.solver.grid
    aid = cast_like(aid, batch.values)
    if aid.is_complex():
        stft = aid.reshape(batch.values[:, 0].mT.shape).mT
        stft = with_real_ends(stft if batch.mask is None else torch.where(batch.mask, stft, 0), chain.framing.n_fft)
        return stft * unit_gain(torch.maximum(stft.real.abs(), stft.imag.abs())) if is_start else stft
    padded = batch.framing.extend(aid.reshape(-1, aid.shape[-1]), batch.lengths)
    stft = grid.analysed(padded * (unit_gain(padded) if is_start else 1 / grid.norm))
    return stft if batch.mask is None else stft * batch.mask
