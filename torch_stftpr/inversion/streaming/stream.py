"""What the streams share."""

import torch

from ... import _checks
from ..._module import TableModule
from ...measurement import STFTMagnitude


def check_streamable(spec: STFTMagnitude) -> STFTMagnitude:
    """``spec``, if it can work on a stream."""
    _checks.measurement(spec, STFTMagnitude)
    if not spec.onesided or spec.framing.pad_mode == "circular":
        raise ValueError(
            f"a stream is real and has no period, but the measurement has {spec.extra_repr()}. Use the defaults."
        )
    return spec


class Stream(TableModule):
    """A module whose calls continue one another until ``flush`` or ``reset``."""

    def __init__(self) -> None:
        super().__init__()
        self.reset()

    def reset(self) -> None:
        """Forgets the stream so far."""
        self._shape: torch.Size | None = None

    def _check_batch(self, shape: torch.Size) -> None:
        if self._shape is not None and shape != self._shape:
            raise ValueError(
                f"the chunks of a stream must share their batch axes {tuple(self._shape)}, but this one has "
                f"{tuple(shape)}. Call reset() to begin another stream."
            )
        self._shape = shape

    def _flushed_shape(self) -> torch.Size:
        if self._shape is None:
            raise ValueError("flush ends a stream, but this one has had no input. Pass at least one chunk first.")
        return self._shape
