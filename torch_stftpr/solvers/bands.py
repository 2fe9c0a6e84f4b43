"""From mel bands back to bins, by multiplicative updates that keep a spectrum positive.

A pseudo-inverse would not do: filterbanks such as Whisper's are singular, and it then blows up on the least noise.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.module import TableModule
from ..core.numerics import modulus
from .harmonics import Combs, likely_comb, make_combs
from .settings import Settings
from .tuned import Prior

# Relative to a mel's peak: what is added to its values, so that silence has a ratio and a gradient.
FLOOR = 1e-12
# Multiplicative updates towards the mel in the first guess. Later ones would only sharpen its noise.
_FIRST_UPDATES = 12
# A stream has time for only this many.
_QUICK_UPDATES = 6
# A window shorter than this many seconds does not show the harmonics of a voice.
_HARMONIC_WIDTH = 0.035
# Keeps a root's gradient finite at bins that no filter reaches.
_TINY = 1e-20


class Bands(TableModule):
    """The filters of a mel that are not empty.

    Its table ``mean`` ``(freq, band)`` holds the filters at sum 1. ``spread`` ``(band, freq)`` holds the share of each
    band in a bin, which is 1 in all, or 0 where no filter reaches.
    ``everywhere`` gives such a bin to the nearest band.
    """

    spread: Tensor

    def __init__(self, settings: Settings, prior: Prior) -> None:
        super().__init__()
        filterbank, self.sample_rate = settings.mel()
        self.power = settings.power
        self.prior = prior
        self.is_harmonic = settings.width >= _HARMONIC_WIDTH * self.sample_rate
        (kept,) = filterbank.any(0).nonzero().unbind(1)
        filters = filterbank[:, kept]
        mean = filters / filters.sum(0)
        spread = (filters / filters.amax(0)).T.contiguous()
        for end, inner in ((0, 1), (-1, -2)):  # Triangles vanish at DC and Nyquist, though a sound does not.
            spread[:, end] = spread[:, end] if spread[:, end].sum() > 1e-3 else spread[:, inner]
        self.register_table("kept", kept)
        self.register_table("sums", filters.sum(0) ** (1 / self.power))
        self.register_table("mean", mean)
        self.register_table("spread", spread / spread.sum(0).clamp_min(1e-300))
        bins = torch.arange(len(mean), dtype=mean.dtype, device=mean.device)
        nearest = (bins - (bins @ mean)[:, None]).abs().argmin(0)
        self.register_table("everywhere", self.spread + F.one_hot(nearest, len(spread)).T * (spread.sum(0) == 0))
        if self.is_harmonic:
            bin_hz = self.sample_rate / settings.n_fft
            combs = make_combs(mean, self.power, bin_hz, settings.n_fft / settings.width, prior)
            for name, table in combs._asdict().items():
                self.register_table(name, table)

    def used_rows(self, amplitude: Tensor) -> Tensor:
        """The bands without the empty ones, each as the mean over its bins. A bad value anywhere spoils the item."""
        kept = amplitude.index_select(-1, self.table("kept", amplitude)) / self.table("sums", amplitude)
        return kept + 0 * amplitude.detach().amax((1, 2), keepdim=True)

    def mel(self, amplitude: Tensor) -> Tensor:
        """``used_rows`` whose peak is near 1, at the mel's own power and above zero."""
        return modulus(amplitude, self.power) + FLOOR

    def per_bin(self, values: Tensor) -> Tensor:
        """Values for each band, as values for each bin."""
        return values @ self.table("spread", values)

    def per_band(self, values: Tensor) -> Tensor:
        """The mean of values for each bin, over each band."""
        return values @ self.table("mean", values)

    def of_bins(self, size: Tensor) -> Tensor:
        """The ``used_rows`` of an STFT with the moduli ``size``, above zero."""
        return (self.per_band(size**self.power) + _TINY) ** (1 / self.power)

    def unmixed(self, mel: Tensor, mask: Tensor | None, n_updates: int = _FIRST_UPDATES) -> Tensor:
        """A first guess at the bins' amplitudes: the ``mel`` spread out, given likely harmonics, and fitted again."""
        spectrum = self.per_bin(mel)
        if self.is_harmonic:
            combs = Combs(self.table("combs", mel), self.table("ripples", mel), self.table("smoother", mel))
            spectrum = spectrum * likely_comb(mel, combs, self.power, mask, self.prior)
        for _ in range(n_updates):
            spectrum = spectrum * self.per_bin(self._ratio(spectrum, mel))
        return (spectrum + _TINY) ** (1 / self.power)

    def quickly_unmixed(self, mel: Tensor) -> Tensor:
        """``unmixed`` for a stream."""
        return self.unmixed(mel, None, _QUICK_UPDATES)

    def fitted(self, amplitude: Tensor, mel: Tensor) -> Tensor:
        """The ``amplitude`` of the bins after one multiplicative update towards ``mel``."""
        if self.power == 1:
            return self.per_bin(self._ratio(amplitude, mel)).mul_(amplitude)
        return self.per_bin(self._ratio(amplitude**self.power, mel) ** (1 / self.power)).mul_(amplitude)

    def _ratio(self, spectrum: Tensor, mel: Tensor) -> Tensor:
        """The factor for each band that moves ``spectrum`` towards ``mel`` (Richardson-Lucy)."""
        return mel / (self.per_band(spectrum) + FLOOR)


def frame_weights(amplitude: Tensor, mask: Tensor | None, exponent: float) -> Tensor:
    """Each frame's weight ``(batch, frame, 1)`` in the overlap-add: loud frames must not spill into quiet ones."""
    energy = amplitude.square().sum(-1, keepdim=True)
    weight = (energy / energy.amax(1, keepdim=True) + 1e-6) ** -exponent
    return weight if mask is None else weight * mask
