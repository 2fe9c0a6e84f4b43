"""What every layer for one window is: stages on the features, an inversion, and stages on its waveform."""

import math
import sys
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..core import checks
from ..core.module import TableModule
from ..core.numerics import no_autocast, promote
from ..core.plausibility import Expected
from ..core.runtime import on_host
from ..stft.framing import (
    Framing,
    checked_length,
    checked_lengths,
    fit,
    flat_lengths,
    keep_lengths,
    warn_of_counted_frames,
)
from .feature_stages import FeatureStage
from .request import Request, checked_missing, checked_stft, checked_waveform

if TYPE_CHECKING:
    from .one_window import OneWindowInversion


class Chain(TableModule):
    """The stages ``before`` an inversion, and those ``after`` it. A plain inversion is a chain with no stages.

    The driver and the stream work on this interface alone. Features are ``(..., row, frame)`` once they are checked.
    """

    before: Any  # each a FeatureStage
    after: Any  # each a WaveformStage
    framing: Framing  # where the frames lie on the waveform of the inversion
    takes_stft = False  # whether start and reference may be complex STFTs
    expected: Expected | None = None  # the features that the front end can make

    @property
    def inversion(self) -> "OneWindowInversion":
        """The module that holds the solver."""
        raise NotImplementedError

    def rows_first(self, features: Any, is_chunk: bool = False) -> Tensor:
        """The ``features`` as ``(..., row, frame)``, after a check. Only a chunk of a stream may have no frames."""
        raise NotImplementedError

    def arranged(self, features: Tensor) -> Tensor:
        """A tensor in the layout of the features, as ``(..., row, frame)``."""
        return features

    def checked(self, features: Any, request: Request, n_axes: int = 2) -> tuple[Tensor, Request]:
        """The checked ``features``, of ``n_axes`` axes to an item, and ``request``, with the length that it implies."""
        values = self.rows_first(features)
        length, lengths, start, reference, missing, sources = request
        shape = values.shape[:-n_axes]
        n_frames = values.shape[-1]
        warn_of_counted_frames(values, self.framing.hop_length, length, lengths)
        if start is not None and reference is not None:
            raise ValueError(
                "a call takes start or reference, but got both. start only gives the first phases, which the iteration "
                "then leaves; reference holds the phases as far as it fits the magnitudes. Pass one of them."
            )
        if start is not None:
            start, length = self._checked_aid("start", start, values, n_axes, length)
        if reference is not None:
            reference, length = self._checked_aid(
                "mixture" if sources else "reference", reference, values, n_axes, length
            )
        if missing is not None:
            missing = self.arranged(checked_missing(missing, torch.Size(features.shape), values.device))
            values = values.masked_fill(missing, 0)
        if length is not None:
            length = self.checked_length(length, n_frames)
        if lengths is not None:
            longest = self.gives(self.framing.longest(n_frames))
            length = longest if length is None else length
            # People pass frames times the hop, which for centred frames is one sample more than they can come from.
            most = max(longest, self.gives(n_frames * self.framing.hop_length))
            lengths = checked_lengths(lengths, shape, most).clamp_max(longest)
        return values, Request(length, lengths, start, reference, missing, sources)

    def _checked_aid(
        self, name: str, aid: Tensor, values: Tensor, n_axes: int, length: int | None
    ) -> tuple[Tensor, int | None]:
        """A start or a reference with the batch axes of ``values``, and the ``length``, which is by default its own."""
        checks.floating(name, aid, "(..., time)", 1)
        if name != "start" and aid.device != values.device:
            raise ValueError(f"{name} must be on the input's device, {values.device}, but is on {aid.device}. Move it.")
        if aid.is_complex() and self.takes_stft:
            return checked_stft(name, aid, values), length
        if aid.is_complex() and n_axes == 2:
            raise ValueError(f"{name} must be a real waveform here, but is {aid.dtype}. Invert it with torch.istft.")
        aid = checked_waveform(name, aid, values.shape[:-n_axes], self.frames_for(aid.shape[-1]), values.shape[-1])
        return aid, aid.shape[-1] if length is None else length

    def holds_phase(self, request: Request) -> bool:
        """Whether the gradient holds the phases, which is the default with a reference. That of sources is exact."""
        if request.sources is not None:
            return False
        return request.reference is not None if self.inversion.hold_phase is None else self.inversion.hold_phase

    def together(self, values: Tensor, request: Request) -> int:
        """How many items in a row must be solved together: the channels of stereo, or the sources of a mixture."""
        return self.inversion.channels(values) if request.sources is None else request.sources.n_sources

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
        """The ``request`` for the inversion: after the stages ``before``, and before the stages ``after``."""
        length, lengths, start, reference, missing, sources = request
        start = None if start is None else self._redone(start, lengths)
        reference = None if reference is None else self._redone(reference, lengths)
        if missing is not None and self.before:  # A magnitude is missing if any feature that it depends on is.
            missing = self.magnitudes(torch.where(missing, torch.nan, 1.0), is_chunk=True).isnan()
        return Request(self.sizes(length)[0], self.sizes(lengths)[0], start, reference, missing, sources)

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

    def _redone(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        """``waveform`` as the front end's STFT saw it, without what lies beyond its ``lengths``."""
        if not self.after:
            return waveform
        signal = promote(waveform).reshape(-1, waveform.shape[-1])
        signal = keep_lengths(signal, flat_lengths(lengths, waveform.shape[:-1], sys.maxsize, signal.device))
        for stage in list(self.after)[::-1]:
            with no_autocast(signal):
                signal = stage.redo(signal)
        return signal.reshape(*waveform.shape[:-1], signal.shape[-1])
