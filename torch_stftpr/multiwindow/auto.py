"""The inversion that picks the best method for a measurement."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..core import checks
from ..core.docstrings import arguments_as_in
from ..core.numerics import no_autocast
from ..core.runtime import in_blocks, recomputed
from ..stft.batch import Batch
from ..stft.fading import APPROXIMATE, fade, needs_fade
from ..stft.measurement import STFTMagnitude
from ..stft.windows import PolarizedWindows
from .inversion import DirectMethod, Inversion, Problem
from .lattice import LatticeMethod
from .likelihood import refine_robustly
from .paper.algorithms import HopOneMethod, LeastSquaresInversion
from .paper.ambiguity_inversion import has_every_shift
from .polarized.dispatch import PolarizedMethod
from .refinement import refine


class InverseSTFTMagnitude(Inversion):
    """Takes the magnitudes of ``spec``, and returns the waveform by the best method for its windows.

    ``method`` tells which was picked: ``"polarized"`` (exact at ordinary hops), ``"least squares"`` (other windows at
    hop 1) or ``"lattice"`` (other windows at larger hops; approximate).

    Args:
        spec: the measurement to invert.
        n_iter: iterations of refinement, for noisy or edited magnitudes.
        robust: keep the waveform under noise, at a cost in time. The phases are fitted to all edges at once, and
            refinement climbs the likelihood. At hop 1, other windows are inverted by least squares already, and
            this changes nothing.
        weights: how far refinement trusts each window. For a network's output, trust window 0 more than the mixes.

    Examples:
        >>> spec = STFTMagnitude(PolarizedWindows(512, 128))
        >>> x = torch.linspace(1, 2, 4000)
        >>> torch.allclose(InverseSTFTMagnitude(spec)(spec(x), length=4000).abs(), x, atol=1e-4)
        True
    """

    fixed = ("method", "weights")
    validators = {"n_iter": checks.count, "robust": checks.switch}
    weights: tuple[float, ...] | None = None

    def __init__(
        self, spec: STFTMagnitude, *, n_iter: int = 0, robust: bool = False, weights: Sequence[float] | None = None
    ) -> None:
        super().__init__(spec)
        self.n_iter = n_iter
        self.robust = robust
        self.weights = None if weights is None else tuple(checks.positive("each weight", w) for w in weights)
        if self.weights is not None:
            if len(self.weights) != spec.windows.n_windows:
                raise ValueError(
                    f"weights must have one entry per window, {spec.windows.n_windows}, but has {len(self.weights)}. "
                    "Give each window its weight."
                )
            table = torch.tensor(self.weights, dtype=torch.float64, device="cpu") / max(self.weights)
            self.register_table("_weights", table.view(1, -1, 1, 1), spec.windows.device)
        # The name of each part is in the keys of a state_dict, so it must not change.
        if isinstance(spec.windows, PolarizedWindows):
            self.polarized = PolarizedMethod(spec)
        elif has_every_shift(spec):
            self.least_squares = LeastSquaresInversion(spec)
        else:
            self.lattice = LatticeMethod(spec)
        self.method = self.solver.name
        self.pickle_as(spec=spec, n_iter=n_iter, robust=robust, weights=self.weights)

    @property
    def solver(self) -> DirectMethod:
        """The method that was picked."""
        if "least_squares" in self._modules:
            return HopOneMethod(self.least_squares)
        return self.polarized if "polarized" in self._modules else self.lattice

    @property
    def wraps_around(self) -> bool:
        return self.solver.wraps_around

    @arguments_as_in(Inversion.forward)
    def forward(
        self,
        magnitude: Tensor,
        length: int | None = None,
        *,
        lengths: Tensor | None = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """Takes magnitudes, and returns their waveform ``(..., length)``, up to a global sign or phase.

        Args:
            start: a waveform to refine, in place of the direct result. It needs ``n_iter``.
        """
        if start is not None:
            self.spec.check_waveform(start, "start")
            if self.n_iter == 0:
                raise ValueError(
                    "start is where refinement begins, but n_iter is 0. Build the inversion with n_iter=8."
                )
            start = start if self.spec.onesided else start.to(torch.promote_types(start.dtype, torch.complex64))
        return self._invert(self._batch(magnitude, length, lengths, start))

    @arguments_as_in(Inversion.forward)
    def stft(self, magnitude: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """Returns the complex STFT ``(..., freq, frame)`` of the first window, as ``torch.stft`` gives it."""
        batch = self._batch(magnitude, None, lengths)
        sizes = batch.values.shape[-2:]
        if batch.values.shape[0] == 0:
            return batch.empty(*sizes, is_complex=True).mT
        with no_autocast(batch.values):
            amplitude = self._amplitude(batch)
            padded = in_blocks(self._solve, amplitude, batch.mask, None)
            stft = self.solver.stft(self._problem(amplitude), padded, amplitude)
        stft = stft if batch.mask is None else stft * batch.mask
        return stft.reshape(*batch.shape, *sizes).mT.to(batch.device)

    def recover(self, amplitude: Tensor, batch: Batch) -> Tensor:
        padded = in_blocks(self._solve, amplitude, batch.mask, batch.start)
        if not needs_fade(batch, self.solver.safe_tail):
            return padded
        error = self.solver.relative_error(amplitude, batch.mask) if batch.start is None else APPROXIMATE
        window = self.solver.synthesis_window(self._problem(amplitude), amplitude)
        return padded * fade(batch, window, error)

    def _solve(self, amplitude: Tensor, mask: Tensor | None, start: Tensor | None) -> Tensor:
        """The direct solution, unless there is a ``start``, and then the refinement."""
        problem = self._problem(amplitude, self.solver.noise_level(amplitude, mask) if self.robust else 0.0)
        direct = partial(self.solver.direct, problem)
        if not (problem.n_iter or problem.robust):  # This keeps little for a backward pass. The others would keep much.
            return direct(amplitude, mask)
        padded = recomputed(direct, amplitude, mask) if start is None else start
        if not (problem.n_iter and problem.robust):
            return refine(problem, padded, amplitude, mask, problem.n_iter)
        window = self.solver.synthesis_window(problem, amplitude)
        return refine_robustly(problem, padded, amplitude, mask, window)

    def _problem(self, like: Tensor, noise_level: Tensor | float = 0.0) -> Problem:
        weights = self.table("_weights", like) if self.weights else None
        return Problem(self.spec, self.n_iter, self.robust and self.solver.can_be_robust, weights, noise_level)

    def extra_repr(self) -> str:
        weights = f", weights={self.weights}" if self.weights else ""
        return f"method={self.method!r}, n_iter={self.n_iter}, robust={self.robust}{weights}"
