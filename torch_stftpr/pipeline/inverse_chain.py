"""The module that ``inverse_of`` and the recipes return."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..core import checks
from ..core.docstrings import arguments_as_in
from ..core.plausibility import Expected
from ..multiwindow.auto import InverseSTFTMagnitude
from .chain import Chain
from .driver import invert
from .one_window import OneWindowInversion
from .request import Request


class Layout(NamedTuple):
    """How a front end arranges its features."""

    rows: int  # the values in one of its frames
    frames_first: bool = False  # whether the features are (..., frame, row)
    stack: int = 1  # the frames of the STFT that stand side by side in one of its frames
    unit_axes: tuple[int, ...] = ()  # the axes of size one that it puts among or after its two, counted from the end

    def shape(self) -> str:
        """The axes of the features, as a message shows them."""
        return f"(..., frame, {self.rows})" if self.frames_first else f"(..., {self.rows}, frame)"

    def unstacked(self, values: Tensor) -> Tensor:
        """Features ``(..., row, frame)`` with each frame of the STFT on its own."""
        if self.stack == 1:
            return values
        return values.mT.unflatten(-1, (self.stack, self.rows // self.stack)).flatten(-3, -2).mT


class InverseChain(Chain):
    """Takes the features of a front end back to a waveform. Its ``repr`` shows the stages.

    The stages ``before`` take the features to the magnitudes that ``invert`` takes, and the stages ``after`` take its
    waveform to the original. ``found`` says what probing found, if the front end was probed.
    """

    def __init__(
        self,
        before: Iterable[nn.Module],
        invert: OneWindowInversion | InverseSTFTMagnitude,
        after: Iterable[nn.Module],
        layout: Layout,
        expected: Expected | None = None,
        found: str = "",
    ) -> None:
        super().__init__()
        self.before = nn.Sequential(*before)
        self.invert = invert
        self.after = nn.ModuleList(after)
        self.layout = layout
        self.expected = expected
        self.found = found
        self.framing = invert.spec.framing if isinstance(invert, InverseSTFTMagnitude) else invert.framing
        self.pickle_as(
            before=self.before, invert=invert, after=self.after, layout=layout, expected=expected, found=found
        )

    @property
    def inversion(self) -> OneWindowInversion:
        if isinstance(self.invert, InverseSTFTMagnitude):
            raise ValueError(
                "only a chain of one window streams, and InverseSTFTMagnitude cannot. Use StreamingInversion."
            )
        return self.invert

    @arguments_as_in(OneWindowInversion.forward)
    def forward(
        self,
        features: Tensor,
        length: int | None = None,
        *,
        lengths: Tensor | None = None,
        start: Tensor | None = None,
        reference: Tensor | None = None,
        missing: Tensor | None = None,
    ) -> Tensor:
        """Returns the waveform ``(..., length)`` of the features.

        Args:
            features: a tensor or an array, in the layout that their tool returns, with any batch axes in front.
        """
        if isinstance(self.invert, InverseSTFTMagnitude):
            if reference is not None or missing is not None:
                raise ValueError("reference and missing are for one window, but this chain has several. Pass start.")
            values, request = self.checked(features, Request(length, lengths, start), n_axes=3)
            inner = self.at_the_stft(request)
            waveform = self.invert(self.magnitudes(values), inner.length, lengths=inner.lengths, start=inner.start)
            return self.restored(waveform, request)
        if length is None and start is None and reference is None and self.invert.length:
            length = self.gives(self.invert.length)
        return invert(self, *self.checked(features, Request(length, lengths, start, reference, missing)))

    def rows_first(self, features: Any, is_chunk: bool = False) -> Tensor:
        layout = self.layout
        if isinstance(features, np.ndarray):
            features = torch.from_numpy(np.array(features))
        if not (is_chunk and isinstance(features, Tensor) and features.ndim > 1 and 0 in features.shape[-2:]):
            checks.real_array("features", features, layout.shape(), 2)
        return self.arranged(features)

    def arranged(self, features: Tensor) -> Tensor:
        layout = self.layout
        axes = layout.unit_axes
        if axes and features.ndim >= len(axes) + 2 and all(features.shape[axis] == 1 for axis in axes):
            features = features.squeeze(axes)
        values = features.mT if layout.frames_first else features
        if values.shape[-2] != layout.rows:
            swapped = values.shape[-1] == layout.rows
            raise ValueError(
                f"features must have the layout {layout.shape()}, but have shape {tuple(features.shape)}. "
                + ("Swap the last two axes." if swapped else "Pass the settings that they were made with.")
            )
        return layout.unstacked(values)

    def extra_repr(self) -> str:
        return f"layout={self.layout.shape()}" + (f"\nfound: {self.found}" if self.found else "")
