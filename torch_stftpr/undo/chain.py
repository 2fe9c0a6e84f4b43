"""The steps that undo a front end, as one module."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from .._module import TableModule
from .._numerics import no_autocast, promote
from ..framing import Framing, checked_length, fit, flat_lengths, keep_lengths, warn_of_counted_frames
from ..inversion.auto import InverseSTFTMagnitude
from ..inversion.spectrogram.call import OneWindowInversion
from ..inversion.spectrogram.long_calls import invert_long
from ..signal_steps import SignalStep
from .plausibility import Expected


class InverseChain(TableModule):
    """Features back to sound. ``inverse_of`` and the recipes return one, and its ``repr`` shows the steps.

    The steps ``before`` take the features to the magnitudes that ``invert`` takes, and the steps ``after`` take its
    sound to the original. Inside, features are ``(..., row, frame)``.
    """

    expected: Expected | None = None  # what the features' tool can make
    stack = 1  # the frames that stand side by side in one of the tool's
    unit_axes: tuple[int, ...] = ()  # the axes of size one that it puts among or after its two, counted from the end
    found = ""  # what probing it found

    def __init__(
        self,
        before: Sequence[nn.Module],
        invert: OneWindowInversion | InverseSTFTMagnitude,
        after: Sequence[SignalStep],
        rows: int,
        *,
        frames_first: bool = False,
        expected: Expected | None = None,
    ) -> None:
        super().__init__()
        self.before = nn.Sequential(*before)
        self.invert = invert
        self.after = nn.ModuleList(after)
        self.rows = rows
        self.frames_first = frames_first
        self.expected = expected

    @property
    def framing(self) -> Framing:
        """Where the frames lie on the sound of ``invert``."""
        return self.invert.framing if isinstance(self.invert, OneWindowInversion) else self.invert.spec.framing

    @property
    def one_window(self) -> OneWindowInversion:
        """``invert``, for what only an inversion of one window can do."""
        if not isinstance(self.invert, OneWindowInversion):
            raise TypeError(
                "this takes the features of one window, but the chain inverts an STFTMagnitude. Use "
                "StreamingInversion or InverseSTFTMagnitude."
            )
        return self.invert

    def signal_steps(self) -> list[SignalStep]:
        """The steps ``after``."""
        return [step for step in self.after if isinstance(step, SignalStep)]

    def forward(
        self, features: Tensor, length: int | None = None, *, lengths: Tensor | None = None, start: Tensor | None = None
    ) -> Tensor:
        """Returns the waveform ``(..., length)`` of the features.

        Args:
            features: a tensor or an array, in the layout that their tool returns, with any batch axes in front.
            length: the samples of the result; by default the shortest that gives this many frames.
            lengths: the samples of each item of a padded batch. The result is zero after them.
            start: a waveform whose phases the iteration begins with, in place of the estimated ones.
        """
        values = self.rows_first(features)
        invert = self.invert
        n_frames = values.shape[-1]
        shape = values.shape[: -2 if isinstance(invert, OneWindowInversion) else -3]
        warn_of_counted_frames(values, self.framing.hop_length, length, lengths)
        length = self._length(n_frames, length, lengths is not None, start, shape)
        ends = flat_lengths(lengths, shape, self._gives(self.framing.longest(n_frames)), values.device)
        if isinstance(invert, OneWindowInversion) and invert.is_long(values, n_frames, start):
            length = self.shortest(n_frames) if length is None else length
            return invert_long(self, values, length, ends, start, invert.coefficients(n_frames), invert.stereo)
        return self.at_once(values, length, None if ends is None else ends.view(shape), start)

    def rows_first(self, features: Any, is_chunk: bool = False) -> Tensor:
        """The ``features`` as ``(..., row, frame)``, after a check. Only a chunk of a stream may have no frames."""
        layout = f"(..., frame, {self.rows})" if self.frames_first else f"(..., {self.rows}, frame)"
        if isinstance(features, np.ndarray):
            features = torch.from_numpy(np.array(features))
        if not (is_chunk and isinstance(features, Tensor) and features.ndim > 1 and 0 in features.shape[-2:]):
            _checks.real_array("features", features, layout, 2)
        if features.ndim >= len(self.unit_axes) + 2 and all(features.shape[axis] == 1 for axis in self.unit_axes):
            features = features.squeeze(self.unit_axes) if self.unit_axes else features
        values = features.mT if self.frames_first else features
        if values.shape[-2] != self.rows:
            swapped = values.shape[-1] == self.rows
            raise ValueError(
                f"features must have the layout {layout}, but have shape {tuple(features.shape)}. "
                + ("Swap the last two axes." if swapped else "Pass the settings that they were made with.")
            )
        return self.unstacked(values)

    def unstacked(self, values: Tensor) -> Tensor:
        """Features ``(..., row, frame)`` with each frame on its own."""
        return (
            values
            if self.stack == 1
            else values.mT.unflatten(-1, (self.stack, self.rows // self.stack)).flatten(-3, -2).mT
        )

    def magnitudes(self, values: Tensor, is_chunk: bool = False) -> Tensor:
        """What ``invert`` takes for these features. A chunk of a stream is too short to be judged."""
        if self.expected is not None and not is_chunk:
            self.expected.warn_unless_met(values)
        with no_autocast(values):
            return self.before(promote(values))

    def at_once(self, values: Tensor, length: int | None, lengths: Tensor | None, start: Tensor | None) -> Tensor:
        """The sound of features, for checked arguments."""
        magnitudes = self.magnitudes(values)
        sizes = self.sizes(length)
        ends = self.sizes(lengths)
        start = None if start is None else self._redone(start)
        if isinstance(self.invert, OneWindowInversion):
            signal = self.invert.at_once(magnitudes, sizes[0], ends[0], start, self._dropped())
        else:
            signal = self.invert(magnitudes, sizes[0], lengths=ends[0], start=start)
        shape = signal.shape[:-1]
        signal = signal.reshape(math.prod(shape), signal.shape[-1])
        for step, size, end in zip(self.signal_steps(), sizes[1:], ends[1:], strict=True):
            size = step.gives(signal.shape[-1]) if size is None else size
            with no_autocast(signal):
                signal = keep_lengths(fit(step(signal), size), None if end is None else end.flatten())
        return signal.reshape(*shape, signal.shape[-1])

    def invert_blocks(self, blocks: Iterable[Tensor], length: int, start: Tensor | None = None) -> Iterator[Tensor]:
        """The ``length`` samples ``(channel, time)`` of one window's features in blocks ``(channel, row, frame)``."""
        first, *sizes = self.sizes(length)
        start = None if start is None else self._redone(start)
        sounds = self.one_window.invert_blocks(map(self.magnitudes, blocks), first, start, self._dropped())
        for step, size in zip(self.signal_steps(), sizes, strict=True):
            sounds = step.on_blocks(sounds, size)
        return sounds

    def frames_for(self, length: int) -> int:
        """The frames of the features of ``length`` samples."""
        return self.framing.n_frames(self.sizes(length)[0])

    def shortest(self, n_frames: int) -> int:
        """The default length for ``n_frames``."""
        return self._gives(self.framing.output_length(n_frames, None))

    def sizes(self, length: Any) -> list[Any]:
        """The samples that go into each of the steps ``after``, and last ``length``. All are None if that is."""
        sizes = [length]
        for step in self.signal_steps()[::-1]:
            sizes.insert(0, None if length is None else step.needs(sizes[0]))
        return sizes

    def checked_length(self, length: int, n_frames: int) -> int:
        """``length``, if ``n_frames`` reach so far. An error counts in the caller's samples."""
        return checked_length(length, self._gives(self.framing.furthest(n_frames)), n_frames, self.framing.hop_length)

    def _length(
        self, n_frames: int, length: int | None, is_padded: bool, start: Tensor | None, shape: torch.Size
    ) -> int | None:
        """The checked ``length`` of a call, or what stands in for it."""
        if start is not None:
            _checks.floating("start", start, "(..., time)", 1)
            if start.shape[:-1] != shape or self.frames_for(start.shape[-1]) != n_frames:
                raise ValueError(
                    f"start must have the batch axes {tuple(shape)} and give {n_frames} frames, but has shape "
                    f"{tuple(start.shape)}. Pass a waveform of the shape that the features were made from."
                )
            length = start.shape[-1] if length is None else length
        if length is not None:
            return self.checked_length(length, n_frames)
        if own := getattr(self.invert, "length", None):
            return self._gives(own)
        return self._gives(self.framing.longest(n_frames)) if is_padded else None

    def _gives(self, length: int) -> int:
        for step in self.signal_steps():
            length = step.gives(length)
        return length

    def _dropped(self) -> int:
        return self.signal_steps()[0].after if self.after else 0

    def _redone(self, waveform: Tensor) -> Tensor:
        """``waveform`` as the front end's STFT saw it."""
        signal = promote(waveform).reshape(-1, waveform.shape[-1])
        for step in self.signal_steps()[::-1]:
            signal = step.redo(signal)
        return signal.reshape(*waveform.shape[:-1], -1)

    def extra_repr(self) -> str:
        layout = f"(frame, {self.rows})" if self.frames_first else f"({self.rows}, frame)"
        return f"layout={layout}" + (f"\nfound: {self.found}" if self.found else "")
