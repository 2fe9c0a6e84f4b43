"""Steps that undo a change of the features' rows: their bins, bands or coefficients."""

import warnings

import torch
from torch import Tensor

from .._module import TableModule

# With fewer coefficients than this, or than half its bands, a cepstrum holds the envelope of speech alone.
_PITCHED = 30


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
