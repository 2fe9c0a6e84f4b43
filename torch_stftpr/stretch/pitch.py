"""``PitchShift``: a stretch, and a resampling back to the first speed."""

import math
from collections.abc import Iterator
from fractions import Fraction

from torch import Tensor

from ..core import checks
from ..core.module import TableModule
from ..core.numerics import no_autocast
from ..stft.framing import fit, keep_lengths
from ..stft.resampling import Resampler
from ..stft.splitting import kept_in_blocks
from .speed import FASTEST, Call, Stretch

# The ratio of the pitches is a fraction, and its denominator the number of resampling filters. So that is doubled from
# the first of these only until the pitch is right to the second, in cents.
_DENOMINATOR = 200
_CENTS = 0.6


def _fraction(octaves: float) -> Fraction:
    limit = _DENOMINATOR
    while abs(math.log2(ratio := Fraction(2**octaves).limit_denominator(limit)) - octaves) > _CENTS / 1200:
        limit *= 2
    return ratio


class PitchShift(TableModule):
    """Moves a waveform ``(..., time)`` to another pitch at the same speed. Returns the same shape.

    Its first three arguments are those of torchaudio's ``PitchShift``. It stretches the sound and resamples it, so
    formants move with the pitch. Gradients are those of ``Stretch``.

    Args:
        sample_rate: the sample rate, in Hz. It sets the size of the windows.
        n_steps: how far the pitch rises, up to two octaves either way. It need not be whole, and is met to a cent.
        bins_per_octave: the steps in an octave.
        n_fft: the samples in a frame. By default each item's sound chooses, as in ``Stretch``.
        stereo: whether the axis before ``time`` holds audio channels, which then keep their relation.

    Examples:
        >>> PitchShift(16000, 4)(torch.randn(2, 4000)).shape
        torch.Size([2, 4000])
    """

    fixed = ("sample_rate", "n_steps", "bins_per_octave", "n_fft", "stereo")

    def __init__(
        self,
        sample_rate: int,
        n_steps: float,
        bins_per_octave: int = 12,
        *,
        n_fft: int | None = None,
        stereo: bool = False,
    ) -> None:
        super().__init__()
        try:
            steps = float(n_steps)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"n_steps must be one number, but is {n_steps!r}. For several shifts, build a PitchShift for each."
            ) from error
        octaves = steps / checks.positive("bins_per_octave", bins_per_octave)
        if not abs(octaves) <= math.log2(FASTEST):
            raise ValueError(
                f"n_steps must lie within two octaves, ±{2 * bins_per_octave}, but is {n_steps}. For more, shift twice."
            )
        ratio = _fraction(octaves)
        self.stretch = Stretch(sample_rate, float(1 / ratio), n_fft=n_fft, stereo=stereo)
        self.resample = Resampler(ratio.numerator, ratio.denominator)
        self.sample_rate = sample_rate
        self.n_steps = n_steps
        self.bins_per_octave = bins_per_octave
        self.n_fft = self.stretch.n_fft
        self.stereo = stereo
        self.pickle_as(
            sample_rate=sample_rate, n_steps=n_steps, bins_per_octave=bins_per_octave, n_fft=n_fft, stereo=stereo
        )

    def forward(self, waveform: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """Returns the sound at the new pitch, in the same shape.

        Args:
            waveform: the sound ``(..., time)``.
            lengths: the samples of each item of a padded batch. The result is zero after them.
        """
        call = self.stretch.checked(waveform, None, lengths)
        result = self.stretch.in_memory(call, call.signal.shape[1], self._at_once, self._in_pieces)
        return result.reshape(waveform.shape).to(waveform.device)

    def _at_once(self, call: Call, rows: slice) -> Tensor:
        stretched = self.stretch.at_once(call, rows)
        with no_autocast(stretched):
            shifted = fit(self.resample(stretched), call.signal.shape[-1])
        return keep_lengths(shifted, None if call.lengths is None else call.lengths[rows])

    def _in_pieces(self, call: Call, rows: slice) -> Iterator[Tensor]:
        blocks = self.resample.on_blocks(self.stretch.in_pieces(call, rows), call.readable_length(rows))
        return kept_in_blocks(blocks, None if call.lengths is None else call.lengths[rows])

    def extra_repr(self) -> str:
        return f"n_steps={self.n_steps}, bins_per_octave={self.bins_per_octave}"
