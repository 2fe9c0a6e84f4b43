"""The polarized inversion of frames that arrive in chunks."""

import torch
from torch import Tensor

from ... import _checks
from ..._numerics import cast_like, modulus, no_autocast, promote
from ..._runtime import without_bookkeeping
from ...framing import fit
from ...measurement import STFTMagnitude
from ...phase.edges import from_polar
from ...windows import PolarizedWindows
from .base import Stream
from .phases import next_frame, next_frames


class StreamingInversion(Stream):
    """The direct polarized inversion of frames ``(..., 5, freq, frame)`` that arrive in chunks of any size.

    Each call returns the samples ``(..., time)`` that no later frame touches, and ``flush`` returns the rest.
    After :class:`StreamingSTFTMagnitude`, a sample comes out at most ``n_fft + hop_length`` samples after it went in.
    Gradients do not pass through it.

    >>> spec = STFTMagnitude(PolarizedWindows(64, 16))
    >>> stream, x = StreamingInversion(spec), torch.linspace(1, 2, 320)
    >>> y = torch.cat([*map(stream, spec(x).split(3, -1)), stream.flush()])
    >>> torch.allclose(y.abs(), x, atol=1e-4)
    True
    """

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__(spec)
        if not isinstance(spec.windows, PolarizedWindows):
            raise ValueError(f"only PolarizedWindows invert as a stream, but got {spec.windows}. Measure with those.")
        self.windows = spec.windows

    def reset(self) -> None:
        super().reset()
        self._last: tuple[Tensor, Tensor] | None = None  # the amplitudes and phases of the last frame
        self._tail: Tensor | None = None  # the unfinished overlap-add of the signal and, in the last row, of window²
        self._frames = 0
        self._first: list[Tensor] = []  # the first frames, held back until they complete a sample

    def forward(self, magnitude: Tensor) -> Tensor:
        spec, framing = self.spec, self.spec.framing
        if not isinstance(magnitude, Tensor) or magnitude.shape[-3:] != (5, spec.n_bins, 0):
            _checks.magnitudes(magnitude, framing.n_fft, spec.n_bins, 5)
        self._check_batch(magnitude.shape[:-3])
        magnitude = promote(magnitude.detach())
        if self._last is None and magnitude.numel():
            # A reflected first frame has a real spectrum, whose zeros hide its signs from it alone. Waiting for its
            # neighbours costs no delay while they complete only padding.
            magnitude = torch.cat([part.mT for part in (*self._first, magnitude)], -2).mT
            self._first = [magnitude] if magnitude.shape[-1] * framing.hop_length <= framing.left else []
        if self._first or not magnitude.numel():
            return magnitude.new_zeros(*magnitude.shape[:-3], 0)
        return without_bookkeeping(lambda: self._advance(magnitude), magnitude)

    def flush(self, length: int | None = None) -> Tensor:
        """The last samples, up to a total of ``length`` if that is more than was returned. A new stream may follow."""
        framing, shape = self.spec.framing, self._flushed_shape()
        if self._first:
            self._advance(self._first.pop())
        samples = torch.zeros(*shape, 0)
        if self._tail is not None:
            returned = max(self._frames * framing.hop_length - framing.left, 0)
            samples = fit(self._samples(self._tail), max(framing.output_length(self._frames, length) - returned, 0))
        self.reset()
        return samples

    def _advance(self, magnitude: Tensor) -> Tensor:
        framing, count = self.spec.framing, magnitude.shape[-1]
        with no_autocast(magnitude):
            amplitude = modulus(magnitude.reshape(-1, *magnitude.shape[-3:]).mT, 1 / self.spec.power)
            phase, window = self._phases(amplitude), cast_like(self.windows.window, amplitude)
            self._last = amplitude[:, :, -1:].clone(), phase[:, -1:]
            frames = torch.fft.irfft(from_polar(amplitude[:, 0], phase), framing.n_fft)
            sums = framing.overlap_add(torch.cat([frames, window.expand(1, count, -1)]) * window)
            if self._tail is not None:
                sums[:, : self._tail.shape[-1]].add_(self._tail)
            samples = self._samples(sums[:, : count * framing.hop_length])
        self._tail, self._frames = sums[:, count * framing.hop_length :], self._frames + count
        return samples

    def _samples(self, sums: Tensor) -> Tensor:
        framing = self.spec.framing
        sums = sums[:, max(framing.left - self._frames * framing.hop_length, 0) :]
        return (sums[:-1] / (sums[-1] + 1e-14)).reshape(*self._flushed_shape(), sums.shape[-1])

    def _phases(self, amplitude: Tensor) -> Tensor:
        if self._last is None:
            return next_frames(None, amplitude, self.windows.turns)
        known, joined = self._last[1], torch.cat([self._last[0], amplitude], 2)
        if amplitude.shape[2] == 1:
            return next_frame(known, joined.double(), self.windows.turns).to(amplitude.dtype)
        return next_frames(known, joined, self.windows.turns)[:, 1:]
