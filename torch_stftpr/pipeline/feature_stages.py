"""The stages that take features back to magnitudes. Each undoes one thing that a front end did to them."""

import math

import torch
from torch import Tensor

from ..core.module import TableModule
from ..core.numerics import modulus
from ..core.plausibility import warn_of_wrong_scale
from ..core.warning import warn

# With fewer coefficients than this, or than half its bands, a cepstrum holds the envelope of speech alone.
_PITCHED = 30
# The two halves of a spectrogram may differ by this share, as they would if a model had predicted both.
_ASYMMETRY = 0.1
# In dB: a floor that lies further below the peak than this is not heard, and stays as it is.
AUDIBLE_SPAN = 70
# In dB: how far below its floor a clipped value is taken to lie.
CLIPPED_BY = 10.0


class FeatureStage(TableModule):
    """A stage whose ``forward`` takes features ``(..., row, frame)`` back towards magnitudes."""

    streams = True  # whether it treats each frame on its own, so that it can take the chunks of a stream

    def warn_of(self, values: Tensor) -> None:
        """Warn if the features of a whole call, which are on the CPU, are not what this stage undoes."""


def _column(values: float | Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device="cpu").reshape(-1, 1)


class Affine(FeatureStage):
    """Computes ``factor · x + offset``, for two numbers, or for a tensor ``factor`` with a value for each row."""

    def __init__(self, factor: float | Tensor, offset: float | Tensor = 0.0) -> None:
        super().__init__()
        self.factor = factor
        self.offset = offset
        if isinstance(factor, Tensor):
            self.register_table("factor", _column(factor))
            self.register_table("offset", _column(offset))

    def forward(self, values: Tensor) -> Tensor:
        if isinstance(self.factor, Tensor):
            return torch.addcmul(self.table("offset", values), values, self.table("factor", values))
        return values * self.factor + self.offset

    def extra_repr(self) -> str:
        return "per row" if isinstance(self.factor, Tensor) else f"factor={self.factor:g}, offset={self.offset:g}"


class FromLog(FeatureStage):
    """Undoes ``log(x + offset) / factor``."""

    def __init__(self, factor: float = 1.0, offset: float = 0.0) -> None:
        super().__init__()
        self.factor = factor
        self.offset = offset

    def forward(self, values: Tensor) -> Tensor:
        return ((values * self.factor).exp() - self.offset).clamp_min(0)

    def extra_repr(self) -> str:
        return f"factor={self.factor:g}, offset={self.offset:g}"


class FromDecibels(FromLog):
    """Undoes ``multiplier · log10(x)``."""

    def __init__(self, multiplier: float) -> None:
        super().__init__(math.log(10) / multiplier)

    def warn_of(self, values: Tensor) -> None:
        warn_of_wrong_scale(values, "db")


class BelowFloor(FeatureStage):
    """Lowers values that were clipped at ``floor`` by ``drop``, since the true ones lay somewhere below it."""

    def __init__(self, floor: float, drop: float) -> None:
        super().__init__()
        self.floor = floor
        self.drop = drop

    def forward(self, values: Tensor) -> Tensor:
        return torch.where(values <= self.floor + 1e-3, values - self.drop, values)

    def extra_repr(self) -> str:
        return f"floor={self.floor:g}, drop={self.drop:g}"


class BelowPeak(FeatureStage):
    """``BelowFloor`` for a floor that lies ``span`` below the peak of each item, as that of ``top_db`` does.

    A chunk or a piece that lacks the peak stays as it is.
    """

    def __init__(self, span: float, drop: float) -> None:
        super().__init__()
        self.span = span
        self.drop = drop

    def forward(self, values: Tensor) -> Tensor:
        if values.shape[-1] == 0:
            return values
        floor = values.detach().nan_to_num(-torch.inf).amax((-2, -1), keepdim=True) - self.span
        return torch.where((values - floor).abs() <= 1e-5 * self.span, values - self.drop, values)

    def extra_repr(self) -> str:
        return f"span={self.span:g}, drop={self.drop:g}"


def from_levels(lowest: float, highest: float) -> list[FeatureStage]:
    """The stages from the levels of a picture, between 0 and 1, to the decibels that its scale spans."""
    return [BelowFloor(0, CLIPPED_BY / (highest - lowest)), Affine(highest - lowest, lowest)]


class AsSilence(FeatureStage):
    """Silences the logarithms that mark padding or a mask. They would otherwise come back as loud noise.

    Args:
        marker: the value that marks them, or a tensor with one for each row.
        tolerance: how far a value may be from the marker, besides a thousandth of the marker's size.
        whole_frames: whether a frame counts only if all its rows are marked, as in padding.
    """

    def __init__(self, marker: float | Tensor = 0.0, tolerance: float = 0.0, whole_frames: bool = True) -> None:
        super().__init__()
        self.whole_frames = whole_frames
        self.register_table("marker", _column(marker))
        self.register_table("tolerance", tolerance + 1e-3 * _column(marker).abs())

    def forward(self, values: Tensor) -> Tensor:
        is_marked = (values - self.table("marker", values)).abs() <= self.table("tolerance", values)
        return torch.where(is_marked.all(-2, keepdim=True) if self.whole_frames else is_marked, -torch.inf, values)


class Power(FeatureStage):
    """Computes ``x ** exponent``. Values below zero, which only an error gives, are silent."""

    def __init__(self, exponent: float) -> None:
        super().__init__()
        self.exponent = exponent

    def forward(self, values: Tensor) -> Tensor:
        return modulus(values.clamp_min(0), self.exponent)

    def extra_repr(self) -> str:
        return f"exponent={self.exponent:g}"


class PickRows(FeatureStage):
    """Takes a slice of the ``rows``, or those with these indices in that order."""

    def __init__(self, rows: slice | Tensor) -> None:
        super().__init__()
        self.rows = rows
        if isinstance(rows, Tensor):
            self.register_table("rows", rows)

    def forward(self, values: Tensor) -> Tensor:
        if isinstance(self.rows, Tensor):
            return values.index_select(-2, self.table("rows", values))
        return values[..., self.rows, :]


class PositiveHalf(PickRows):
    """Keeps the bins up to Nyquist of a two-sided spectrogram. The others mirror them if the signal was real."""

    def __init__(self, n_fft: int) -> None:
        super().__init__(slice(n_fft // 2 + 1))

    def warn_of(self, values: Tensor) -> None:
        own = values[..., 1:, :]
        if (own - own.flip(-2)).abs().sum() > _ASYMMETRY * own.abs().sum():
            warn(
                "a real signal's negative frequencies mirror its positive ones, but these do not, and are lost. "
                "For a complex signal use STFTMagnitude(windows, onesided=False) and InverseSTFTMagnitude."
            )


class InverseDCT(FeatureStage):
    """From cepstral coefficients to the smoothest bands that have them. ``dct`` is ``(band, coefficient)``."""

    def __init__(self, dct: Tensor) -> None:
        super().__init__()
        self.n_bands, self.n_coefficients = dct.shape
        if self.n_coefficients < min(max(_PITCHED, self.n_bands / 2), self.n_bands):
            warn(
                f"{self.n_coefficients} cepstral coefficients hold no pitch, or little of it. Speech comes back as a "
                "whisper, and a few dB off in level. Keep as many coefficients as bands if you can."
            )
        self.register_table("inverse", torch.linalg.pinv(dct.cpu().double().T))

    def forward(self, values: Tensor) -> Tensor:
        return self.table("inverse", values) @ values

    def extra_repr(self) -> str:
        return f"n_coefficients={self.n_coefficients}, n_bands={self.n_bands}"
