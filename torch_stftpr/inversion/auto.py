"""The inversion that picks the best method for a measurement."""

import warnings
from functools import partial

import torch
from torch import Tensor

from .. import _checks
from .._numerics import cast_like, no_autocast
from .._runtime import empty_result, in_blocks, without_bookkeeping
from ..framing import fit
from ..measurement import STFTMagnitude
from ..transform import analyse, istft
from ..windows import PolarizedWindows
from ..windows.polarized import hop_turns
from .base import Batch, Inversion
from .lattice import fit_stencil, lattice_stft
from .paper import LeastSquaresInversion, has_every_shift
from .polarized import polarized_signal, polarized_stft
from .refinement import refine
from .rephasing import rephased

# The lattice fit's relative error above which the direct result is no better than Griffin-Lim's.
MAX_MISFIT = 0.2


class InverseSTFTMagnitude(Inversion):
    """The best direct inversion of ``spec``, then ``n_iter`` steps of refinement.

    ``method`` tells which was picked: ``"polarized"`` (exact at ordinary hops), ``"least squares"`` (other windows at
    hop 1) or ``"lattice"`` (other windows at larger hops; approximate).

    Args:
        spec: the measurement to invert.
        n_iter: refinement steps, for noisy or edited magnitudes.
        robust: fit the phases to all edges by least squares, which keeps the waveform under noise and takes longer.
            With ``n_iter``, the polarized family fits them again. At hop 1, other windows are inverted by least
            squares already, and this changes nothing.

    >>> spec = STFTMagnitude(PolarizedWindows(512, 128))
    >>> x = torch.linspace(1, 2, 4000)
    >>> torch.allclose(InverseSTFTMagnitude(spec)(spec(x), length=4000).abs(), x, atol=1e-4)
    True
    """

    kernel: Tensor
    reference: Tensor
    turns: Tensor

    def __init__(self, spec: STFTMagnitude, *, n_iter: int = 0, robust: bool = False) -> None:
        super().__init__(spec)
        self.n_iter, self.robust = _checks.integer("n_iter", n_iter, 0), robust
        windows = spec.windows
        if isinstance(windows, PolarizedWindows):
            self.method = "polarized"
        elif has_every_shift(spec):
            self.method = "least squares"
            self.least_squares = LeastSquaresInversion(spec)
        else:
            self.method = "lattice"
            self._register_partners()
            kernel, reference, misfit = fit_stencil(windows.snapshot(), windows.hop_length)
            self.register_table("kernel", kernel, windows.device)
            self.register_table("reference", reference, windows.device)
            self.register_table("turns", hop_turns(windows.n_fft, windows.hop_length), windows.device)
            if misfit > MAX_MISFIT:
                warnings.warn(
                    f"hop_length={windows.hop_length} is too large for these windows: they give the products of "
                    f"neighbouring coefficients with an error of {float(misfit):.0%}. Lower the hop (n_fft // 16 suits "
                    "most), add windows, or use PolarizedWindows, which is exact at ordinary hops.",
                    _checks.CoverageWarning,
                    stacklevel=2,
                )

    def forward(
        self,
        magnitude: Tensor,
        length: int | None = None,
        *,
        lengths: Tensor | None = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """As :meth:`Inversion.forward`. A waveform ``start`` replaces the direct result as the start of refinement."""
        if start is None:
            return super().forward(magnitude, length, lengths=lengths)
        batch = self._prepare(magnitude, length, lengths)
        padded = self._padded_start(start, batch)
        if length is None:
            batch = batch._replace(length=start.shape[-1])
        return self._waveform(batch, partial(self.recover, start=padded))

    def stft(self, magnitude: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """The complex STFT ``(..., freq, frame)`` for the first window: for the polarized family, ``torch.stft``'s."""
        spec, (amplitude, mask, _, _, batch_shape) = self.spec, self._prepare(magnitude, None, lengths)
        shape = (*batch_shape, *amplitude.shape[-2:])
        if len(amplitude) == 0:
            return empty_result(amplitude, shape, is_complex=True).mT
        with no_autocast(amplitude):
            windows = spec.windows
            if isinstance(windows, PolarizedWindows) and self.n_iter == 0:
                stft = in_blocks(partial(polarized_stft, spec, robust=self.robust), amplitude, mask)
            else:
                first = windows.window if isinstance(windows, PolarizedWindows) else windows()[0]
                stft = analyse(self.recover(amplitude, mask), first, spec.framing, spec.onesided)
        return (stft if mask is None else stft * mask).reshape(shape).mT

    def recover(self, amplitude: Tensor, mask: Tensor | None, start: Tensor | None = None) -> Tensor:
        solve = partial(in_blocks, self._recover_block, amplitude, mask, start)
        return without_bookkeeping(solve, amplitude) if self.method == "polarized" and start is None else solve()

    def _recover_block(self, amplitude: Tensor, mask: Tensor | None, start: Tensor | None) -> Tensor:
        padded = self._direct(amplitude, mask) if start is None else start
        steps = self.n_iter
        if steps and self.robust and self.method == "polarized":
            early, steps = steps - steps // 4, steps // 4
            padded = rephased(self.spec, refine(self.spec, padded, amplitude, early, mask), amplitude, mask)
        return refine(self.spec, padded, amplitude, steps, mask) if steps else padded

    def _direct(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        spec, windows = self.spec, self.spec.windows
        if self.method == "least squares":
            return self.least_squares.recover(amplitude, mask)
        if isinstance(windows, PolarizedWindows):
            return polarized_signal(spec, amplitude, mask, self.n_iter > 0, self.robust)
        kernel, reference = self.kernel, self.reference
        if windows.learnable:
            kernel, reference, _ = fit_stencil(windows(), windows.hop_length)
        partners = self.partners.to(amplitude.device) if spec.onesided else None
        stft = lattice_stft(amplitude, kernel, self.turns, partners, mask, self.robust)
        return istft(stft, reference, spec.framing, spec.onesided, mask)

    def _padded_start(self, start: Tensor, batch: Batch) -> Tensor:
        spec, n_frames = self.spec, batch.amplitude.shape[-2]
        spec.check_waveform(start, "start")
        if self.n_iter == 0:
            raise ValueError("start is where refinement begins, but n_iter is 0. Build the inversion with n_iter=8.")
        if start.shape[:-1] != batch.shape or spec.framing.n_frames(start.shape[-1]) != n_frames:
            raise ValueError(
                f"start must have the batch axes {tuple(batch.shape)} and give {n_frames} frames, but has shape "
                f"{tuple(start.shape)}. Pass a waveform of the shape that was measured."
            )
        start = cast_like(start, batch.amplitude).reshape(-1, start.shape[-1])
        start = start if spec.onesided else start.to(torch.promote_types(start.dtype, torch.complex64))
        return fit(spec.framing.pad(start, batch.lengths), spec.framing.span(n_frames))

    def extra_repr(self) -> str:
        return f"method={self.method!r}, n_iter={self.n_iter}, robust={self.robust}"
