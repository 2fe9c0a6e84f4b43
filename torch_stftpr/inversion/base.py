"""What every inversion shares: checks, batch axes, precision and lengths."""

import math
import warnings
from collections.abc import Iterable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .._module import TableModule
from .._numerics import cast_like, modulus, no_autocast, promote
from .._runtime import double_device, empty_result, is_transformed, on_host
from ..framing import Framing
from ..measurement import STFTMagnitude
from ..windows.base import conjugate_partners
from .pieces import invert_in_pieces, margin

UNDO_LOGARITHM = "If so, undo the logarithm first."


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
            _check_start(start, self.shape, framing, n_frames)
            start = cast_like(start, values).reshape(-1, start.shape[-1])
            length = start.shape[-1] if length is None else length
        self.length, self.lengths = framing.output_lengths(n_frames, length, lengths, self.shape, values.device)
        self.mask = framing.frame_mask(self.lengths, n_frames)
        self.values = values if self.mask is None else torch.where(self.mask[:, None], values, 0)
        self.start = None if start is None else framing.pad(start, self.lengths)
        if (length is not None or lengths is not None) and self._ends_after(support):
            warnings.warn(
                "no frame saw the last samples of this length, so they come back as zero. To keep them, pad the signal "
                f"with {framing.hop_length} zeros before measuring it.",
                stacklevel=2,
            )

    def _ends_after(self, support: int) -> bool:
        """Whether an item reaches further into its last frame than the windows do. Not if the answer would wait."""
        hop = self.framing.hop_length
        seen = support - self.framing.left
        if self.lengths is None:
            return not is_transformed(self.values) and self.length - (self.values.shape[2] - 1) * hop > seen
        return on_host(self.lengths) and bool(
            (self.lengths - self.framing.last_frames(self.lengths) * hop > seen).any()
        )

    def waveforms(self, padded: Tensor) -> Tensor:
        """Padded signals ``(batch, span)``, cropped and given their batch axes back."""
        signals = self.framing.crop(padded, self.length, self.lengths)
        return signals.reshape(*self.shape, self.length).contiguous().to(self.device)

    def empty(self, *sizes: int, is_complex: bool = False) -> Tensor:
        """The result of a batch with no items, each of which would have these ``sizes``."""
        return empty_result(self.values, (*self.shape, *sizes), is_complex).to(self.device)


def _check_start(start: Tensor, shape: torch.Size, framing: Framing, n_frames: int) -> None:
    if start.shape[:-1] != shape or framing.n_frames(start.shape[-1]) != n_frames:
        raise ValueError(
            f"start must have the batch axes {tuple(shape)} and give {n_frames} frames, but has shape "
            f"{tuple(start.shape)}. Pass a waveform of the shape that was measured."
        )


def mirror_windows(spec: STFTMagnitude) -> Tensor:
    """For each window, the index of the one whose positive frequencies are its negative ones: its conjugate."""
    values = spec.windows.snapshot()
    if not (spec.onesided and values.is_complex()):
        return torch.arange(len(values), device="cpu")
    partners = None if spec.windows.learnable else conjugate_partners(values)
    if partners is None:
        raise ValueError(
            "a one-sided measurement can be inverted only if the conjugate of each window stays in the family, "
            f"but that is not so for {spec.windows}. Measure with onesided=False."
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
        return self._invert(self._batch(magnitude, length, lengths))

    @property
    def wraps_around(self) -> bool:
        """Whether the last frames affect the first samples."""
        return True

    def invert_blocks(self, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
        """The ``length`` samples ``(channel, time)`` of a measurement that comes in blocks of frames."""
        invert = partial(self._invert_piece, length)
        return invert_in_pieces(invert, self.spec.framing, blocks, length, match_signs=True)

    def _invert_piece(self, total: int, frames: Tensor, length: int | None, _: Tensor | None) -> tuple[Tensor, None]:
        if self.wraps_around and length != total:  # Silence keeps a cut at one end away from the other.
            frames = F.pad(frames.mT, (0, 0, 0, margin(self.spec.framing))).mT
        return self(frames, length), None

    def recover(self, amplitude: Tensor, batch: Batch) -> Tensor:
        """The padded signals ``(batch, span)`` of a ``batch``, whose ``amplitude`` may be negative in places."""
        raise NotImplementedError

    def _batch(
        self, magnitude: Tensor, length: int | None, lengths: Tensor | None, start: Tensor | None = None
    ) -> Batch:
        spec = self.spec
        _checks.magnitudes(magnitude, spec.framing.n_fft, spec.n_bins, spec.windows.n_windows)
        _checks.not_logarithmic(magnitude, UNDO_LOGARITHM)
        return Batch(magnitude, spec.framing, spec.windows.support, length, lengths, start)

    def _amplitude(self, batch: Batch) -> Tensor:
        return batch.values if self.spec.power == 1 else modulus(batch.values, 1 / self.spec.power)

    def _invert(self, batch: Batch) -> Tensor:
        if batch.values.shape[0] == 0:
            return batch.empty(batch.length, is_complex=not self.spec.onesided)
        with no_autocast(batch.values):
            return batch.waveforms(self.recover(self._amplitude(batch), batch))
