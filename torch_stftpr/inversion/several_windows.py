"""The call that all inversions of an ``STFTMagnitude`` share."""

from collections.abc import Iterable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .._memory import fits_memory
from .._module import TableModule
from .._numerics import modulus, no_autocast
from .._runtime import on_host
from ..framing import warn_of_counted_frames
from ..measurement import STFTMagnitude
from ..windows.family import conjugate_partners
from .batch import Batch
from .pieces import Piece, invert_in_pieces, margin

UNDO_LOGARITHM = "If so, undo the logarithm first."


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
        """Takes magnitudes, and returns their waveform ``(..., length)``, up to a global sign or phase.

        Args:
            magnitude: the measurement ``(..., window, freq, frame)``.
            length: the samples of the result; by default the fewest for these frames, or the longest of ``lengths``.
            lengths: the samples of each item of a padded batch. The result is zero after them.
        """
        return self._invert(self._batch(magnitude, length, lengths))

    @property
    def wraps_around(self) -> bool:
        """Whether the last frames affect the first samples."""
        return True

    def invert_blocks(self, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
        """The ``length`` samples ``(channel, time)`` of a measurement that comes in blocks of frames."""
        return invert_in_pieces(self._invert_piece, self.spec.framing, blocks, length, match_signs=True)

    def _invert_piece(self, piece: Piece) -> tuple[Tensor, None]:
        frames = piece.frames
        if self.wraps_around and (piece.first or piece.length is None):  # Silence keeps a cut away from the other end.
            frames = F.pad(frames.mT, (0, 0, 0, margin(self.spec.framing))).mT
        return self(frames, piece.length), None

    def recover(self, amplitude: Tensor, batch: Batch) -> Tensor:
        """The padded signals ``(batch, span)`` of a ``batch``, whose ``amplitude`` may be negative in places."""
        raise NotImplementedError

    def _batch(
        self, magnitude: Tensor, length: int | None, lengths: Tensor | None, start: Tensor | None = None
    ) -> Batch:
        spec = self.spec
        _checks.magnitudes(magnitude, spec.framing.n_fft, spec.n_bins, spec.windows.n_windows)
        if on_host(magnitude):
            size = 2 * magnitude.numel() * magnitude.element_size()
            fits_memory("an inversion", size, "Cut the sound into shorter clips, or use stftpr invert.")
        _checks.not_logarithmic(magnitude, UNDO_LOGARITHM)
        warn_of_counted_frames(magnitude, spec.framing.hop_length, length, lengths)
        return Batch(magnitude, spec.framing, spec.windows.support, length, lengths, start)

    def _amplitude(self, batch: Batch) -> Tensor:
        return batch.values if self.spec.power == 1 else modulus(batch.values, 1 / self.spec.power)

    def _invert(self, batch: Batch) -> Tensor:
        if batch.values.shape[0] == 0:
            return batch.empty(batch.length, is_complex=not self.spec.onesided)
        with no_autocast(batch.values):
            return batch.waveforms(self.recover(self._amplitude(batch), batch))
