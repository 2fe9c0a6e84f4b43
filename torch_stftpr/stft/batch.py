"""The arguments of one call of any inversion: batch axes, precision and lengths."""

import math

import torch
from torch import Tensor

from ..core.numerics import cast_like, promote
from ..core.runtime import double_device, empty_result, is_transformed, on_host, surely
from ..core.warning import warn
from .framing import Framing


class Batch:
    """The arguments of one call, checked and with the batch axes flattened; and the way back to those axes.

    Every inversion needs double precision, so on a device that lacks it the batch moves to the CPU.

    Attributes:
        values: ``(batch, window, frame, freq)``, as they were given, but zero outside the mask.
        mask: ``(batch, frame, 1)``, the frames that belong to each item of a padded batch.
        lengths: the samples of each of those items.
        length: the samples of the result.
        start: ``(batch, span)``, any signal to start an iteration from, padded.
    """

    def __init__(
        self,
        magnitude: Tensor,
        framing: Framing,
        support: int,
        length: int | None,
        lengths: Tensor | None,
        start: Tensor | None = None,
    ) -> None:
        self.framing = framing
        self.shape = magnitude.shape[:-3]
        self.device = magnitude.device
        values = promote(magnitude.to(double_device(self.device)))
        values = values.reshape(math.prod(self.shape), *magnitude.shape[-3:]).mT
        n_frames = values.shape[2]
        if start is not None:
            check_start(start, self.shape, framing.n_frames(start.shape[-1]), n_frames)
            start = cast_like(start, values).reshape(-1, start.shape[-1])
            length = start.shape[-1] if length is None else length
        self.length, self.lengths = framing.output_lengths(n_frames, length, lengths, self.shape, values.device)
        self.mask = framing.frame_mask(self.lengths, n_frames)
        self.values = values if self.mask is None else torch.where(self.mask[:, None], values, 0)
        self.start = None if start is None else framing.pad(start, self.lengths)
        if (length is not None or lengths is not None) and self._ends_after(support):
            warn(
                "no frame saw the last samples of this length, so they come back as zero. To keep them, pad the signal "
                f"with {framing.hop_length} zeros before measuring it."
            )

    def _ends_after(self, support: int) -> bool:
        """Whether an item reaches further into its last frame than the windows do. It never waits for a GPU."""
        hop = self.framing.hop_length
        seen = support - self.framing.left
        if self.lengths is None:
            return not is_transformed(self.values) and self.length - (self.values.shape[2] - 1) * hop > seen
        return on_host(self.lengths) and bool(
            (self.lengths - self.framing.last_frames(self.lengths) * hop > seen).any()
        )

    def measured_length(self) -> int:
        """The length that was measured, which places the padding. A result that is cut short does not tell it."""
        framing = self.framing
        n_frames = self.values.shape[2]
        longest = framing.span(n_frames + 1) - framing.left - framing.right - 1
        if self.lengths is not None:
            return longest
        shortest = framing.output_length(n_frames, None)
        return shortest if surely(self.length <= shortest) else min(max(self.length, shortest), longest)

    def waveforms(self, padded: Tensor) -> Tensor:
        """Padded signals ``(batch, span)``, cropped and given their batch axes back."""
        signals = self.framing.crop(padded, self.length, self.lengths)
        return signals.reshape(*self.shape, self.length).contiguous().to(self.device)

    def empty(self, *sizes: int, is_complex: bool = False) -> Tensor:
        """The result of a batch with no items, each of which would have these ``sizes``."""
        return empty_result(self.values, (*self.shape, *sizes), is_complex).to(self.device)


def check_start(start: Tensor, shape: torch.Size, own_frames: int, n_frames: int) -> None:
    """Require that ``start`` has the batch axes ``shape``, and that its ``own_frames`` are the input's ``n_frames``."""
    if start.shape[:-1] != shape or own_frames != n_frames:
        raise ValueError(
            f"start must have the batch axes {tuple(shape)} and give {n_frames} frames, but has shape "
            f"{tuple(start.shape)}. Pass a waveform of the shape that was measured."
        )
