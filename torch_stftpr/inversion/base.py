"""What every inversion shares: checks, batch axes, precision and lengths."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._numerics import masked, modulus, no_autocast, promote
from .._runtime import TableModule, empty_result, is_plain_cpu, on_host
from ..framing import Framing
from ..measurement import STFTMagnitude
from ..windows.base import conjugate_partners


class Batch(NamedTuple):
    """Checked magnitudes, with the batch axes flattened."""

    amplitude: Tensor  # (batch, window, frame, freq), at power 1, possibly negative, zero outside the mask
    mask: Tensor | None  # (batch, frame, 1): the frames that belong to each item
    lengths: Tensor | None  # the samples of each item
    length: int  # those of the result
    shape: torch.Size  # the batch axes


def flat_batch(magnitude: Tensor, framing: Framing, power: float, length: int | None, lengths: Tensor | None) -> Batch:
    """The :class:`Batch` of ``magnitude`` ``(..., window, freq, frame)``."""
    shape, n_frames = magnitude.shape[:-3], magnitude.shape[-1]
    if lengths is not None and (framing.pad_mode, framing.hop_length) == ("circular", 1):
        raise ValueError("a periodic batch has one period, but lengths was given. Use the default pad_mode.")
    length, lengths = framing.output_lengths(n_frames, length, lengths, shape, magnitude.device)
    mask = framing.frame_mask(lengths, n_frames)
    amplitude = promote(magnitude).reshape(math.prod(shape), *magnitude.shape[-3:]).mT
    if mask is not None and not _zero_outside(amplitude, mask):
        amplitude = masked(amplitude, mask[:, None])
    with no_autocast(magnitude):
        return Batch(amplitude if power == 1 else modulus(amplitude, 1 / power), mask, lengths, length, shape)


def _zero_outside(amplitude: Tensor, mask: Tensor) -> bool:
    """Whether masking is known to change nothing. A look at the padding costs far less than a copy of the batch."""
    if len(amplitude) == 0 or not (is_plain_cpu(amplitude) and on_host(mask)):
        return False
    shortest = int(mask.sum(1).min())
    return not (amplitude[:, :, shortest:].abs().amax((1, 3)) * ~mask[:, shortest:, 0]).any()


def waveforms(batch: Batch, framing: Framing, recover: Callable[[], Tensor], is_complex: bool = False) -> Tensor:
    """The padded signals ``(batch, span)`` that ``recover`` returns, cropped and given their batch axes back."""
    if len(batch.amplitude) == 0:
        return empty_result(batch.amplitude, (*batch.shape, batch.length), is_complex)
    with no_autocast(batch.amplitude):
        return framing.crop(recover(), batch.length, batch.lengths).reshape(*batch.shape, batch.length).contiguous()


def mirror_windows(spec: STFTMagnitude) -> Tensor:
    """For each window, the index of the one whose positive frequencies are its negative ones: its conjugate."""
    windows, values = spec.windows, spec.windows.snapshot()
    if not (spec.onesided and values.is_complex()):
        return torch.arange(len(values), device="cpu")
    if windows.learnable or (partners := conjugate_partners(values)) is None:
        raise ValueError(
            "a one-sided measurement can be inverted only if the conjugate of each window stays in the family, "
            f"but that is not so for {windows}. Measure with onesided=False."
        )
    return partners


class Inversion(TableModule):
    """An inversion of ``spec``. Subclasses implement :meth:`recover`."""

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
        batch = self._prepare(magnitude, length, lengths)
        return waveforms(batch, self.spec.framing, lambda: self.recover(*batch[:2]), not self.spec.onesided)

    def recover(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """Amplitudes ``(batch, window, frame, freq)`` to the padded signal ``(batch, span)``."""
        raise NotImplementedError

    def _prepare(self, magnitude: Tensor, length: int | None, lengths: Tensor | None) -> Batch:
        spec = self.spec
        _checks.magnitudes(magnitude, spec.framing.n_fft, spec.n_bins, spec.windows.n_windows)
        return flat_batch(magnitude, spec.framing, spec.power, length, lengths)
