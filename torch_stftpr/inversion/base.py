"""What every inversion shares: checks, batch axes, precision and lengths."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._module import TableModule
from .._numerics import cast_like, modulus, no_autocast, promote
from .._runtime import double_device, empty_result, is_transformed, on_host
from ..framing import Framing, fit
from ..measurement import STFTMagnitude
from ..windows.base import conjugate_partners

UNDO_LOGARITHM = "If so, undo the logarithm first."


class Batch(NamedTuple):
    """Checked magnitudes, with the batch axes flattened."""

    amplitude: Tensor  # (batch, window, frame, freq), at power 1, possibly negative, zero outside the mask
    mask: Tensor | None  # (batch, frame, 1): the frames that belong to each item
    lengths: Tensor | None  # the samples of each item
    length: int  # those of the result
    shape: torch.Size  # the batch axes
    device: torch.device  # of the input and the result


def flat_batch(magnitude: Tensor, framing: Framing, power: float, length: int | None, lengths: Tensor | None) -> Batch:
    """The ``Batch`` of ``magnitude`` ``(..., window, freq, frame)``.

    Every inversion needs double precision, so on a device that lacks it the batch moves to the CPU.
    """
    shape, n_frames, device = magnitude.shape[:-3], magnitude.shape[-1], magnitude.device
    magnitude = magnitude.to(double_device(device))
    if lengths is not None and (framing.pad_mode, framing.hop_length) == ("circular", 1):
        raise ValueError("a periodic batch has one period, but lengths was given. Use the default pad_mode.")
    length, lengths = framing.output_lengths(n_frames, length, lengths, shape, magnitude.device)
    mask = framing.frame_mask(lengths, n_frames)
    amplitude = promote(magnitude).reshape(math.prod(shape), *magnitude.shape[-3:]).mT
    if mask is not None:
        amplitude = torch.where(mask[:, None], amplitude, 0)
    with no_autocast(magnitude):
        return Batch(amplitude if power == 1 else modulus(amplitude, 1 / power), mask, lengths, length, shape, device)


def warn_of_unseen_tail(batch: Batch, framing: Framing, support: int, length: int | None) -> None:
    """Warn if the ``length`` asked for, or an item's, ends after the last window's ``support``. Not if that waits."""
    if batch.mask is not None and batch.lengths is not None:
        if not on_host(batch.lengths) or len(batch.lengths) == 0:
            return
        beyond = int((batch.lengths - (batch.mask.sum((1, 2)) - 1) * framing.hop_length).max())
    elif length is None or is_transformed(batch.amplitude):
        return
    else:
        beyond = batch.length - (batch.amplitude.shape[2] - 1) * framing.hop_length
    if beyond + framing.left > support:
        warnings.warn(
            "no frame saw the last samples of this length, so they come back as zero. To keep them, pad the signal "
            f"with {framing.hop_length} zeros before measuring it.",
            stacklevel=2,
        )


def padded_start(start: Tensor, batch: Batch, framing: Framing) -> Tensor:
    """A waveform to start an iteration from, checked and padded to ``(batch, span)``."""
    n_frames = batch.amplitude.shape[2]
    if start.shape[:-1] != batch.shape or framing.n_frames(start.shape[-1]) != n_frames:
        raise ValueError(
            f"start must have the batch axes {tuple(batch.shape)} and give {n_frames} frames, but has shape "
            f"{tuple(start.shape)}. Pass a waveform of the shape that was measured."
        )
    start = cast_like(start, batch.amplitude).reshape(-1, start.shape[-1])
    return fit(framing.pad(start, batch.lengths), framing.span(n_frames))


def waveforms(batch: Batch, framing: Framing, recover: Callable[[], Tensor], is_complex: bool = False) -> Tensor:
    """The padded signals ``(batch, span)`` that ``recover`` returns, cropped and given their batch axes back."""
    if batch.amplitude.shape[0] == 0:
        return empty_result(batch.amplitude, (*batch.shape, batch.length), is_complex).to(batch.device)
    with no_autocast(batch.amplitude):
        signals = framing.crop(recover(), batch.length, batch.lengths)
    return signals.reshape(*batch.shape, batch.length).contiguous().to(batch.device)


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
    """An inversion of ``spec``. Subclasses implement ``recover``."""

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__()
        _checks.measurement(spec, STFTMagnitude)
        self.spec = spec

    def forward(self, magnitude: Tensor, length: int | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """``(..., window, freq, frame)`` to the waveform ``(..., length)``, up to a global sign or phase.

        Args:
            magnitude: the measurement ``(..., window, freq, frame)``.
            length: of the result; by default the shortest that gives this many frames, or the longest of ``lengths``.
            lengths: the samples of each item of a padded batch. The result is zero after them.
        """
        batch = self._prepare(magnitude, length, lengths)
        return waveforms(
            batch, self.spec.framing, lambda: self.recover(batch.amplitude, batch.mask), not self.spec.onesided
        )

    def recover(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """Amplitudes ``(batch, window, frame, freq)`` to the padded signal ``(batch, span)``."""
        raise NotImplementedError

    def _prepare(self, magnitude: Tensor, length: int | None, lengths: Tensor | None) -> Batch:
        spec = self.spec
        _checks.magnitudes(magnitude, spec.framing.n_fft, spec.n_bins, spec.windows.n_windows)
        _checks.not_logarithmic(magnitude, UNDO_LOGARITHM)
        batch = flat_batch(magnitude, spec.framing, spec.power, length, lengths)
        warn_of_unseen_tail(batch, spec.framing, spec.windows.support, length)
        return batch
