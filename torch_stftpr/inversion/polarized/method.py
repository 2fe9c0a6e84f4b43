"""Which way polarized magnitudes take: averaged under noise, else the search, or its shortcut on the CPU."""

from __future__ import annotations  # torch 2.6 cannot compile those of nested functions.

from collections.abc import Callable, Iterable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..._module import TableModule
from ..._runtime import in_blocks, is_plain_cpu
from ...measurement import STFTMagnitude
from ...transform import analyse, inverse_dft, join_sums
from ...windows import PolarizedWindows
from ..fading import safe_tail
from ..likelihood import refine_robustly
from ..method import Method, Problem
from .exact import exact_signal, frames_per_piece, looks_exact
from .neighbours import inconsistency
from .noise import additive_level, averaged_stft
from .search import searched_stft


def _solve(
    problem: Problem,
    from_stft: Callable[[Iterable[Tensor], Tensor | None], Tensor],
    from_signal: Callable[[Tensor], Tensor],
    amplitude: Tensor,
    mask: Tensor | None,
) -> Tensor:
    """The direct solution. The general ways find pieces of an STFT, and the shortcut finds a padded signal."""
    spec = problem.spec
    windows = cast(PolarizedWindows, problem.spec.windows)
    turns = windows.table("turns", amplitude)
    amplitude = amplitude if amplitude.stride(-1) == 1 else amplitude.contiguous()
    if problem.n_iter or problem.robust:
        level = problem.noise_level if problem.robust else None
        return from_stft([averaged_stft(amplitude, mask, turns, spec.onesided, level)], mask)
    # On the CPU, pieces that fit the cache are faster, and the shortcut can read its verdict without waiting. Neither
    # serves gradients: each piece's would be as large as all, and the slightest change leaves the shortcut.
    plain = is_plain_cpu(amplitude)

    def search(amplitude: Tensor, mask: Tensor | None) -> Tensor:
        size = frames_per_piece(amplitude) if plain else None
        return from_stft(searched_stft(amplitude, turns, spec.onesided, size), mask)

    if plain and spec.onesided and looks_exact(amplitude, windows):
        signal, right = exact_signal(amplitude, windows, spec.framing, mask)
        if right.any():
            result = from_signal(signal)
            if not right.all():
                result[~right] = search(amplitude[~right], None if mask is None else mask[~right])
            return result
    return search(amplitude, mask)


class PolarizedMethod(TableModule, Method):
    """Steps of phase by the polarization identity, which makes it exact at ordinary hops."""

    name = "polarized"

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__()
        self.safe_tail = safe_tail(spec.framing, spec.windows._host_tables["window"])

    def synthesis_window(self, problem: Problem, like: Tensor) -> Tensor:
        return problem.spec.windows.table("window", like)

    def relative_error(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        return inconsistency(amplitude, mask)

    def prepared(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Problem:
        if not problem.robust:
            return problem
        return Problem(problem.spec, problem.n_iter, problem.robust, problem.weights, additive_level(amplitude, mask))

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        spec = problem.spec
        window = self.synthesis_window(problem, amplitude)

        def overlap_add(pieces: Iterable[Tensor], mask: Tensor | None) -> Tensor:
            sums = [spec.framing.overlap_add(inverse_dft(x, len(window), spec.onesided), window) for x in pieces]
            return join_sums(sums, window, spec.framing, mask)

        return _solve(problem, overlap_add, lambda x: x, amplitude, mask)

    def refined(self, problem: Problem, padded: Tensor, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        if not problem.robust:
            return super().refined(problem, padded, amplitude, mask)
        return refine_robustly(problem, self.synthesis_window(problem, amplitude), True, padded, amplitude, mask)

    def stft(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """Without refinement, its moduli are those of window 0."""
        spec = problem.spec
        window = self.synthesis_window(problem, amplitude)
        transform = partial(analyse, window=window, framing=spec.framing, onesided=spec.onesided)
        if problem.n_iter:
            return transform(self.signal(problem, amplitude, mask))

        def solve(amplitude: Tensor, mask: Tensor | None) -> Tensor:
            own = self.prepared(problem, amplitude, mask)
            return _solve(own, lambda pieces, _: torch.cat(list(pieces), 1), transform, amplitude, mask)

        return in_blocks(solve, amplitude, mask)
