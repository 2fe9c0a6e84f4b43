"""What every inversion of a multi-window measurement shares: checks, batch axes, precision and lengths."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._numerics import masked, modulus, no_autocast, promote
from .._runtime import TableModule, empty_result, needs_gradient, on_host
from ..measurement import STFTMagnitude
from ..windows.base import conjugate_partners


class Batch(NamedTuple):
    """Checked magnitudes, with the batch axes flattened."""

    amplitude: Tensor  # (batch, window, frame, freq), at power 1, possibly negative
    mask: Tensor | None  # (batch, frame, 1)
    lengths: Tensor | None
    length: int
    shape: torch.Size  # the batch axes


def _zero_outside(amplitude: Tensor, mask: Tensor) -> bool:
    """Whether masking is known to change nothing. A look at the padding costs far less than a copy of the batch."""
    if needs_gradient(amplitude) or len(amplitude) == 0 or not (on_host(amplitude) and on_host(mask)):
        return False
    shortest = int(mask.sum(1).min())
    return not (amplitude[:, :, shortest:].abs().amax((1, 3)) * ~mask[:, shortest:, 0]).any()


class Inversion(TableModule):
    """An inversion of ``spec``. Subclasses implement :meth:`recover`."""

    partners: Tensor

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__()
        if not isinstance(spec, STFTMagnitude):
            raise TypeError(
                f"spec must be an STFTMagnitude, but is a {type(spec).__name__}. Pass STFTMagnitude(windows)."
            )
        self.spec = spec

    def forward(self, magnitude: Tensor, length: int | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """``(..., window, freq, frame)`` to the waveform ``(..., length)``, up to a global sign or phase.

        ``length`` defaults to the shortest that gives this many frames. ``lengths`` gives the samples of each item
        of a padded batch; the result is zero after them, and ``length`` then defaults to the longest.
        """
        return self._waveform(self._prepare(magnitude, length, lengths), self.recover)

    def recover(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """Amplitudes ``(batch, window, frame, freq)`` to the padded signal ``(batch, span)``."""
        raise NotImplementedError

    def _prepare(self, magnitude: Tensor, length: int | None, lengths: Tensor | None) -> Batch:
        spec, framing = self.spec, self.spec.framing
        _checks.magnitudes(magnitude, framing.n_fft, spec.n_bins, spec.windows.n_windows)
        shape, n_frames = magnitude.shape[:-3], magnitude.shape[-1]
        if lengths is not None and (framing.pad_mode, framing.hop_length) == ("circular", 1):
            raise ValueError("a periodic batch has one period, but lengths was given. Use the default pad_mode.")
        length, lengths = framing.output_lengths(n_frames, length, lengths, shape, magnitude.device)
        mask = framing.frame_mask(lengths, n_frames)
        amplitude = promote(magnitude).reshape(math.prod(shape), *magnitude.shape[-3:]).mT
        if mask is not None and not _zero_outside(amplitude, mask):
            amplitude = masked(amplitude, mask[:, None])
        with no_autocast(magnitude):
            amplitude = amplitude if spec.power == 1 else modulus(amplitude, 1 / spec.power)
        return Batch(amplitude, mask, lengths, length, shape)

    def _waveform(self, batch: Batch, recover: Callable[[Tensor, Tensor | None], Tensor]) -> Tensor:
        if len(batch.amplitude) == 0:
            return empty_result(batch.amplitude, (*batch.shape, batch.length), not self.spec.onesided)
        with no_autocast(batch.amplitude):
            waveform = self.spec.framing.crop(recover(batch.amplitude, batch.mask), batch.length, batch.lengths)
        return waveform.reshape(*batch.shape, batch.length).contiguous()

    def _register_partners(self) -> None:
        """Keep, for each window, the one whose positive frequencies are its negative ones."""
        windows = self.spec.windows
        values = windows.snapshot()
        partners: Tensor | None = torch.arange(len(values), device="cpu")
        if self.spec.onesided and values.is_complex():
            partners = None if windows.learnable else conjugate_partners(values)
        if partners is None:
            raise ValueError(
                "a one-sided measurement can be inverted only if the conjugate of each window stays in the family, "
                f"but that is not so for {windows}. Measure with onesided=False."
            )
        self.register_table("partners", partners, windows.device)
