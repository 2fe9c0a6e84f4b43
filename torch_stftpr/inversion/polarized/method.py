"""Which way polarized magnitudes take: averaged under noise, else the search, or its shortcut on the CPU."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..._runtime import in_blocks, is_plain_cpu, without_bookkeeping
from ...measurement import STFTMagnitude
from ...transform import analyse, inverse_dft, join_frames
from ...windows import PolarizedWindows
from ..fading import safe_tail
from ..method import Method, Problem
from ..refinement import refine
from .exact import exact_signal, frames_per_piece, looks_exact
from .neighbours import inconsistency
from .noise import averaged_stft
from .rephasing import rephased
from .search import searched_stft


def _solve(
    problem: Problem,
    from_stft: Callable[[Iterable[Tensor], Tensor | None], Tensor],
    from_signal: Callable[[Tensor], Tensor],
    amplitude: Tensor,
    mask: Tensor | None,
) -> Tensor:
    """The direct solution. The general ways find pieces of an STFT, and the shortcut finds a padded signal."""
    spec, windows = problem.spec, cast(PolarizedWindows, problem.spec.windows)
    amplitude = amplitude if amplitude.stride(-1) == 1 else amplitude.contiguous()
    if problem.n_iter or problem.robust:
        return from_stft([averaged_stft(amplitude, windows.turns, spec.onesided, problem.robust)], mask)
    # On the CPU, pieces that fit the cache are faster, and the shortcut can read its verdict without waiting. Neither
    # serves gradients: each piece's would be as large as all, and the slightest change leaves the shortcut.
    plain = is_plain_cpu(amplitude)

    def search(amplitude: Tensor, mask: Tensor | None) -> Tensor:
        size = frames_per_piece(amplitude) if plain else amplitude.shape[2]
        return from_stft(searched_stft(amplitude, windows.turns, spec.onesided, size), mask)

    if plain and spec.onesided and looks_exact(amplitude, windows):
        signal, right = exact_signal(amplitude, windows, spec.framing, mask)
        if right.any():
            result = from_signal(signal)
            if not right.all():
                result[~right] = search(amplitude[~right], None if mask is None else mask[~right])
            return result
    return search(amplitude, mask)


class PolarizedMethod(Method):
    """Steps of phase by the polarization identity, which makes it exact at ordinary hops."""

    name, streams = "polarized", True

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__()
        self.safe_tail = safe_tail(spec.framing, spec.windows._host_tables["window"])

    def synthesis_window(self, problem: Problem, like: Tensor) -> Tensor:
        return problem.spec.windows.table("window", like)

    def relative_error(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        return inconsistency(amplitude, mask)

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        spec, window = problem.spec, cast(PolarizedWindows, problem.spec.windows).window

        def overlap_add(pieces: Iterable[Tensor], mask: Tensor | None) -> Tensor:
            return join_frames((inverse_dft(x, len(window), spec.onesided) for x in pieces), window, spec.framing, mask)

        return without_bookkeeping(partial(_solve, problem, overlap_add, lambda x: x, amplitude, mask), amplitude)

    def refined(self, problem: Problem, padded: Tensor, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        spec, steps = problem.spec, problem.n_iter
        if problem.robust:
            early, steps = steps - steps // 4, steps // 4
            padded = rephased(spec, refine(spec, padded, amplitude, early, mask), amplitude, mask)
        return refine(spec, padded, amplitude, steps, mask) if steps else padded

    def stft(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """Without refinement, its moduli are those of channel 0."""
        spec, window = problem.spec, cast(PolarizedWindows, problem.spec.windows).window
        transform = partial(analyse, window=window, framing=spec.framing, onesided=spec.onesided)
        if problem.n_iter:
            return transform(self.signal(problem, amplitude, mask))
        return in_blocks(partial(_solve, problem, lambda x, _: torch.cat(list(x), 1), transform), amplitude, mask)
