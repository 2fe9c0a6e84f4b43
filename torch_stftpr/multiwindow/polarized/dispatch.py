"""Chooses the method for polarized magnitudes: averaging under noise, else the search or its CPU shortcut."""

from typing import cast

from torch import Tensor

from ...core.module import TableModule
from ...core.numerics import unit
from ...core.runtime import is_plain_cpu
from ...stft.fading import safe_tail
from ...stft.measurement import STFTMagnitude
from ...stft.transform import analyse, istft
from ...stft.windows import PolarizedWindows
from ..inversion import DirectMethod, Problem
from .exact import exact_signal, looks_exact
from .neighbours import inconsistency
from .noise import additive_level, averaged_stft
from .search import searched_signal


class PolarizedMethod(TableModule, DirectMethod):
    """Finds the phase differences by the polarization identity, which is exact at ordinary hops."""

    name = "polarized"

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__()
        self.safe_tail = safe_tail(spec.framing, spec.windows.constant("window"))

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        spec = problem.spec
        windows = cast(PolarizedWindows, spec.windows)
        amplitude = amplitude if amplitude.stride(-1) == 1 else amplitude.contiguous()
        if problem.n_iter or problem.robust:
            level = problem.noise_level if problem.robust else None
            stft = averaged_stft(
                amplitude, mask, windows.table("turns", amplitude), spec.onesided, level, problem.n_iter
            )
            return istft(stft, windows.table("window", amplitude), spec.framing, spec.onesided, mask)
        # The shortcut must read its verdict. It serves no gradient, since the slightest change leaves it.
        if not (is_plain_cpu(amplitude) and spec.onesided and looks_exact(amplitude, windows)):
            return searched_signal(amplitude, spec, mask)
        signal, right = exact_signal(amplitude, windows, spec.framing, mask)
        if not right.all():
            signal[~right] = searched_signal(amplitude[~right], spec, None if mask is None else mask[~right])
        return signal

    def synthesis_window(self, problem: Problem, like: Tensor) -> Tensor:
        return problem.spec.windows.table("window", like)

    def relative_error(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        return inconsistency(amplitude, mask)

    def noise_level(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        return additive_level(amplitude, mask)

    def stft(self, problem: Problem, padded: Tensor, amplitude: Tensor) -> Tensor:
        """The first window's complex STFT. Without refinement, its moduli are the measured ones."""
        stft = analyse(padded, self.synthesis_window(problem, padded), problem.spec.framing, problem.spec.onesided)
        return stft if problem.n_iter else amplitude[:, 0].abs() * unit(stft)
