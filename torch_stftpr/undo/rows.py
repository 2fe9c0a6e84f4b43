"""Steps that undo a change of the features' rows: their bins, bands or coefficients."""

import warnings

import torch
from torch import Tensor

from .._module import TableModule
from .._runtime import on_host

# With fewer coefficients than this, or than half its bands, a cepstrum holds the envelope of speech alone.
_PITCHED = 30
# The two halves of a spectrogram may differ by this share, as they would if a model had predicted both.
_ASYMMETRY = 0.1


class KeepRows(TableModule):
    """Keeps the rows from ``start`` to before ``stop``."""

    def __init__(self, start: int, stop: int) -> None:
        super().__init__()
        self.start = start
        self.stop = stop

    def forward(self, values: Tensor) -> Tensor:
        return values[..., self.start : self.stop, :]

    def extra_repr(self) -> str:
        return f"start={self.start}, stop={self.stop}"


class PickRows(TableModule):
    """Takes the ``rows`` with these indices, in that order."""

    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        self.register_table("rows", rows)

    def forward(self, values: Tensor) -> Tensor:
        return values.index_select(-2, self.table("rows", values))


class PositiveHalf(KeepRows):
    """Keeps the bins up to Nyquist of a two-sided spectrogram. The others mirror them if the signal was real."""

    def __init__(self, n_fft: int) -> None:
        super().__init__(0, n_fft // 2 + 1)

    def forward(self, values: Tensor) -> Tensor:
        if on_host(values):
            own = values.detach()[..., 1:, :]
            if (own - own.flip(-2)).abs().sum() > _ASYMMETRY * own.abs().sum():
                warnings.warn(
                    "a real signal's negative frequencies mirror its positive ones, but these do not, and are lost. "
                    "For a complex signal use STFTMagnitude(windows, onesided=False) and InverseSTFTMagnitude.",
                    stacklevel=2,
                )
        return super().forward(values)


class AffineRows(TableModule):
    """``factor · x + offset``, with a factor and an offset for each row."""

    def __init__(self, factors: Tensor, offsets: Tensor) -> None:
        super().__init__()
        self.register_table("factors", factors.double()[:, None])
        self.register_table("offsets", offsets.double()[:, None])

    def forward(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.table("offsets", values), values, self.table("factors", values))


class ScaleRows(TableModule):
    """Multiplies each row by its own factor."""

    def __init__(self, factors: Tensor) -> None:
        super().__init__()
        self.register_table("factors", factors.double()[:, None])

    def forward(self, values: Tensor) -> Tensor:
        return values * self.table("factors", values)


class InverseDCT(TableModule):
    """From cepstral coefficients to the smoothest bands that have them. ``dct`` is ``(band, coefficient)``."""

    def __init__(self, dct: Tensor) -> None:
        super().__init__()
        self.n_bands, self.n_coefficients = dct.shape
        if self.n_coefficients < min(max(_PITCHED, self.n_bands / 2), self.n_bands):
            warnings.warn(
                f"{self.n_coefficients} cepstral coefficients hold no pitch, or little of it. Speech comes back as a "
                "whisper, and a few dB off in level. Keep as many coefficients as bands if you can.",
                stacklevel=2,
            )
        self.register_table("inverse", torch.linalg.pinv(dct.cpu().double().T))

    def forward(self, values: Tensor) -> Tensor:
        return self.table("inverse", values) @ values

    def extra_repr(self) -> str:
        return f"n_coefficients={self.n_coefficients}, n_bands={self.n_bands}"
