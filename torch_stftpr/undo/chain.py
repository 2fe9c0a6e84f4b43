"""The steps that undo a front end, as one module."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from .. import _checks
from .._module import TableModule
from .._numerics import no_autocast, promote
from ..framing import fit, flat_lengths, keep_lengths
from ..inversion.auto import InverseSTFTMagnitude
from ..inversion.pieces import invert_in_pieces
from ..inversion.spectrogram.call import OneWindowInversion


class SignalStep(TableModule):
    """A step on signals ``(batch, time)``. Its result may be longer than it should be, and is then cut."""

    after = 0  # the samples at the end that it drops, and that therefore no window need have seen

    def needs(self, length: Any) -> Any:
        """The samples that give ``length``: a number, or a tensor of them."""
        return length

    def gives(self, length: int) -> int:
        """The samples that ``length`` give."""
        return length


class InverseChain(TableModule):
    """Features back to sound. ``inverse_of`` and the recipes return one, and its ``repr`` shows the steps."""

    def __init__(
        self,
        before: Sequence[nn.Module],
        invert: OneWindowInversion | InverseSTFTMagnitude,
        after: Sequence[SignalStep],
        rows: int,
        *,
        frames_first: bool = False,
    ) -> None:
        super().__init__()
        self.before = nn.Sequential(*before)
        self.invert = invert
        self.after = nn.ModuleList(after)
        self.rows = rows
        self.frames_first = frames_first

    def forward(self, features: Tensor, length: int | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """Features to the waveform ``(..., length)``.

        Args:
            features: in the layout that their tool returns, with any batch axes in front.
            length: of the result; by default the shortest that gives this many frames.
            lengths: the samples of each item of a padded batch. The result is zero after them.
        """
        values = self._values(features)
        length = None if length is None else _checks.integer("length", length)
        sizes = self._sizes(length)
        ends = self._sizes(None if lengths is None else torch.as_tensor(lengths))
        if isinstance(self.invert, OneWindowInversion):
            signal = self.invert.invert(values, sizes[0], lengths=ends[0], dropped=self._dropped()).signal
        else:
            signal = self.invert(values, sizes[0], lengths=ends[0])
        return self._finished(signal, sizes[1:], ends[1:])

    def _dropped(self) -> int:
        return self._steps()[0].after if self.after else 0

    def invert_blocks(self, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
        """The ``length`` samples of one window's features in blocks ``(channel, row, frame)``, at their own rate."""
        return invert_in_pieces(self._invert_piece, cast(OneWindowInversion, self.invert).framing, blocks, length)

    def shortest(self, n_frames: int) -> int:
        """The default length for ``n_frames`` of one window."""
        length = cast(OneWindowInversion, self.invert).framing.output_length(n_frames, None)
        for step in self._steps():
            length = step.gives(length)
        return length

    def _invert_piece(self, frames: Tensor, length: int | None, known: Tensor | None) -> tuple[Tensor, Tensor]:
        values = self._values(frames.mT if self.frames_first else frames)
        sizes = self._sizes(length)
        signal, first_phases = cast(OneWindowInversion, self.invert).invert(
            values, sizes[0], known, dropped=self._dropped()
        )
        return self._finished(signal, sizes[1:], self._sizes(None)[1:]), first_phases

    def _steps(self) -> list[SignalStep]:
        return cast("list[SignalStep]", list(self.after))

    def _values(self, features: Tensor) -> Tensor:
        """The magnitudes that ``invert`` takes."""
        layout = f"(..., frame, {self.rows})" if self.frames_first else f"(..., {self.rows}, frame)"
        _checks.real_array("features", features, layout, 2)
        values = promote(features.mT if self.frames_first else features)
        if values.shape[-2] != self.rows:
            swapped = values.shape[-1] == self.rows
            raise ValueError(
                f"features must have the layout {layout}, but have shape {tuple(features.shape)}. "
                + ("Swap the last two axes." if swapped else "Pass the settings that they were made with.")
            )
        with no_autocast(values):
            return self.before(values)

    def _sizes(self, length: Any) -> list[Any]:
        """The samples that go into each of the steps ``after``, and last ``length``. All are None if that is."""
        sizes = [length]
        for step in self._steps()[::-1]:
            sizes.insert(0, None if length is None else step.needs(sizes[0]))
        return sizes

    def _finished(self, signal: Tensor, sizes: Sequence[int | None], ends: Sequence[Tensor | None]) -> Tensor:
        shape = signal.shape[:-1]
        signal = signal.reshape(math.prod(shape), signal.shape[-1])
        for step, size, end in zip(self._steps(), sizes, ends, strict=True):
            size = step.gives(signal.shape[-1]) if size is None else size
            with no_autocast(signal):
                signal = fit(step(signal), size)
            signal = keep_lengths(signal, flat_lengths(end, shape, 2**62, signal.device))
        return signal.reshape(*shape, signal.shape[-1])

    def extra_repr(self) -> str:
        return f"layout={f'(frame, {self.rows})' if self.frames_first else f'({self.rows}, frame)'}"
