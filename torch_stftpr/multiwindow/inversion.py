"""What all inversions of an ``STFTMagnitude`` share: their call, and the interface of a direct method."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import checks
from ..core.module import TableModule
from ..core.numerics import modulus, no_autocast
from ..core.plausibility import warn_of_logarithms
from ..core.runtime import on_host
from ..stft.batch import Batch
from ..stft.fading import APPROXIMATE
from ..stft.framing import warn_of_counted_frames
from ..stft.measurement import STFTMagnitude
from ..stft.splitting import Piece, invert_in_pieces, margin
from ..stft.transform import analyse
from ..stft.windows.family import conjugate_partners

UNDO_LOGARITHM = "If so, undo the logarithm first."
# Windows that do not reveal their additive noise are taken to have this share of the peak power.
_NOISE_LEVEL = 1e-8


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
        checks.measurement(spec, STFTMagnitude)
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
        checks.magnitudes(magnitude, spec.framing.n_fft, spec.n_bins, spec.windows.n_windows)
        if on_host(magnitude):
            size = 2 * magnitude.numel() * magnitude.element_size()
            checks.fits_memory("an inversion", size, "Cut the sound into shorter clips, or use stftpr invert.")
        warn_of_logarithms(magnitude, UNDO_LOGARITHM)
        warn_of_counted_frames(magnitude, spec.framing.hop_length, length, lengths)
        return Batch(magnitude, spec.framing, spec.windows.support, length, lengths, start)

    def _amplitude(self, batch: Batch) -> Tensor:
        return batch.values if self.spec.power == 1 else modulus(batch.values, 1 / self.spec.power)

    def _invert(self, batch: Batch) -> Tensor:
        if batch.values.shape[0] == 0:
            return batch.empty(batch.length, is_complex=not self.spec.onesided)
        with no_autocast(batch.values):
            return batch.waveforms(self.recover(self._amplitude(batch), batch))


class Problem(NamedTuple):
    """What one call asks for, apart from its magnitudes."""

    spec: STFTMagnitude
    n_iter: int
    robust: bool
    weights: Tensor | None  # (1, window, 1, 1), at most 1
    noise_level: Tensor | float  # the method's, if the call is robust


class DirectMethod:
    """A direct solution for one kind of measurement, and what its refinement needs to know.

    Amplitudes are ``(batch, window, frame, freq)``, masks ``(batch, frame, 1)``, and signals ``(batch, span)``.
    """

    name: str
    wraps_around = False  # whether the last frames affect the first samples
    can_be_robust = True  # whether ``robust`` changes it. It then implements synthesis_window
    safe_tail = math.inf  # see fading.safe_tail. A method that sets it implements synthesis_window too

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """The padded signal, with no iteration."""
        raise NotImplementedError

    def synthesis_window(self, problem: Problem, like: Tensor) -> Tensor:
        """The window of the direct solution's overlap-add."""
        raise NotImplementedError

    def relative_error(self, amplitude: Tensor, mask: Tensor | None) -> Tensor | float:
        """An estimate of the squared relative error of the solution's frames: a number, or ``(batch, 1)``."""
        return APPROXIMATE

    def noise_level(self, amplitude: Tensor, mask: Tensor | None) -> Tensor | float:
        """The power of the additive noise, for a peak near 1: for all, or as ``(batch, 1, 1)``."""
        return _NOISE_LEVEL

    def stft(self, problem: Problem, padded: Tensor, amplitude: Tensor) -> Tensor:
        """The first window's complex STFT ``(batch, frame, freq)`` of the solution ``padded``."""
        spec = problem.spec
        return analyse(padded, spec.windows.sampled(amplitude)[0], spec.framing, spec.onesided)
