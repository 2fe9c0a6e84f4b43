"""What every layer for one window is: stages on the features, an inversion, and stages on its waveform."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from ..core import checks
from ..core.module import TableModule
from ..core.numerics import no_autocast, promote
from ..core.runtime import on_host
from ..stft.batch import check_start
from ..stft.framing import Framing, checked_length, checked_lengths, fit, keep_lengths, warn_of_counted_frames
from .feature_stages import FeatureStage
from .plausibility import Expected

if TYPE_CHECKING:
    from .one_window import OneWindowInversion


class Request(NamedTuple):
    """The arguments of a call, apart from its features."""

    length: int | None = None  # the samples of the result
    lengths: Tensor | None = None  # the samples of each item of a padded batch
    start: Tensor | None = None  # a waveform whose phases the iteration begins with


class Chain(TableModule):
    """The stages ``before`` an inversion, and those ``after`` it. A plain inversion is a chain with no stages.

    The driver and the stream work on this interface alone. Features are ``(..., row, frame)`` once they are checked.
    """

    before: Any  # each a FeatureStage
    after: Any  # each a WaveformStage
    framing: Framing  # where the frames lie on the waveform of the inversion
    expected: Expected | None = None  # the features that the front end can make

    @property
    def inversion(self) -> "OneWindowInversion":
        """The module that holds the solver."""
        raise NotImplementedError

    def rows_first(self, features: Any, is_chunk: bool = False) -> Tensor:
        """The ``features`` as ``(..., row, frame)``, after a check. Only a chunk of a stream may have no frames."""
        raise NotImplementedError

    def checked(self, request: Request, values: Tensor, n_axes: int = 2) -> Request:
        """The checked ``request``, with the length that it implies, for features of ``n_axes`` axes to an item."""
        length, lengths, start = request
        shape = values.shape[:-n_axes]
        n_frames = values.shape[-1]
        framing = self.framing
        warn_of_counted_frames(values, framing.hop_length, length, lengths)
        if start is not None:
            checks.floating("start", start, "(..., time)", 1)
            check_start(start, shape, self.frames_for(start.shape[-1]), n_frames)
            length = start.shape[-1] if length is None else length
        if length is not None:
            length = self.checked_length(length, n_frames)
        if lengths is not None:
            longest = self.gives(framing.longest(n_frames))
            length = longest if length is None else length
            lengths = checked_lengths(lengths, shape, longest)
        return Request(length, lengths, start)

    def checked_length(self, length: int, n_frames: int) -> int:
        """``length``, after a check that ``n_frames`` reach so far. An error counts in the caller's samples."""
        return checked_length(length, self.gives(self.framing.furthest(n_frames)), n_frames, self.framing.hop_length)

    def magnitudes(self, values: Tensor, is_chunk: bool = False) -> Tensor:
        """The features after the stages ``before``. Implausible ones get a warning, unless they are only a chunk."""
        is_judged = not is_chunk and on_host(values) and values.numel()
        if is_judged and self.expected is not None:
            self.expected.warn_unless_met(values.detach())
        values = promote(values)
        with no_autocast(values):
            for stage in self.before:
                if is_judged and isinstance(stage, FeatureStage):
                    stage.warn_of(values.detach())
                values = stage(values)
        return values

    def at_the_stft(self, request: Request) -> Request:
        """The ``request`` for the inversion, whose waveform has not been through the stages ``after``."""
        start = None if request.start is None else self._redone(request.start)
        return Request(self.sizes(request.length)[0], self.sizes(request.lengths)[0], start)

    def restored(self, waveform: Tensor, request: Request) -> Tensor:
        """The inversion's ``waveform`` after the stages ``after``, at the lengths of the ``request``."""
        shape = waveform.shape[:-1]
        signal = waveform.reshape(math.prod(shape), waveform.shape[-1])
        lengths = request.lengths
        lengths = None if lengths is None else lengths.flatten().to(signal.device, non_blocking=signal.is_cuda)
        for stage, size, ends in zip(self.after, self.sizes(request.length)[1:], self.sizes(lengths)[1:], strict=True):
            size = stage.gives(signal.shape[-1]) if size is None else size
            with no_autocast(signal):
                signal = keep_lengths(fit(stage(signal), size), ends)
        return signal.reshape(*shape, signal.shape[-1])

    def sizes(self, length: Any) -> list[Any]:
        """The samples that enter each of the stages ``after``, and last ``length``. All are None if that is."""
        sizes = [length]
        for stage in list(self.after)[::-1]:
            sizes.insert(0, None if length is None else stage.needs(sizes[0]))
        return sizes

    def gives(self, length: int) -> int:
        """The samples that the stages ``after`` make of ``length`` samples."""
        for stage in self.after:
            length = stage.gives(length)
        return length

    def frames_for(self, length: int) -> int:
        """The frames of the features of ``length`` samples."""
        return self.framing.n_frames(self.sizes(length)[0])

    def shortest(self, n_frames: int) -> int:
        """The default length for ``n_frames``."""
        return self.gives(self.framing.output_length(n_frames, None))

    def _redone(self, waveform: Tensor) -> Tensor:
        """``waveform`` as the front end's STFT saw it."""
        signal = promote(waveform).reshape(-1, waveform.shape[-1])
        for stage in list(self.after)[::-1]:
            signal = stage.redo(signal)
        return signal.reshape(*waveform.shape[:-1], signal.shape[-1])
