"""Measurement and polarized inversion chunk by chunk, with constant memory."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks
from .._numerics import cast_like, modulus, no_autocast, promote, unit_gain
from .._runtime import without_bookkeeping
from ..framing import fit
from ..measurement import STFTMagnitude
from ..windows import PolarizedWindows
from .edges import TAU, from_polar, wrap
from .neighbours import levelled, polarized_edges, polarized_steps
from .pyramid import cheapest_link, synchronise_from
from .real_phase import CUT_RATIO, real_bins, turn_to_real


class _Stream(nn.Module):
    """A module whose calls continue one another until ``flush`` or ``reset``."""

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__()
        if not spec.onesided or spec.framing.pad_mode == "circular":
            raise ValueError(
                f"a stream is real and has no period, but the measurement has {spec.extra_repr()}. Use the defaults."
            )
        self.spec = spec
        self.reset()

    def reset(self) -> None:
        """Forget the stream so far."""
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


class StreamingSTFTMagnitude(_Stream):
    """``spec`` on a signal that arrives in chunks ``(..., time)`` of any size.

    Each call returns the frames ``(..., window, freq, frame)`` that are complete, perhaps none, and ``flush`` returns
    the rest. Joined, they equal ``spec(signal)``. A frame is complete one hop after its last sample.
    """

    def reset(self) -> None:
        super().reset()
        self._samples: Tensor | None = None
        self._length = 0  # of the signal so far
        self._padded = False  # whether _samples began with the left padding
        self._done = 0  # samples at the start of _samples that are kept only for the right padding

    def forward(self, chunk: Tensor) -> Tensor:
        if not isinstance(chunk, Tensor) or chunk.shape[-1:] != (0,):
            self.spec.check_waveform(chunk, "chunk")
        self._check_batch(chunk.shape[:-1])
        framing, chunk = self.spec.framing, promote(chunk).reshape(chunk.shape[:-1].numel(), chunk.shape[-1])
        samples = chunk.clone() if self._samples is None else torch.cat([self._samples, chunk], -1)
        self._length += chunk.shape[-1]
        if not self._padded and self._length > framing.left:
            samples, self._padded = torch.cat([framing.pad(samples)[:, : framing.left], samples], -1), True
        count = max(samples.shape[-1] - self._done - framing.n_fft, 0) // framing.hop_length if self._padded else 0
        frames = self._frames(samples[:, self._done :], count, count + 1)
        done = self._done + count * framing.hop_length
        self._done = min(done, framing.n_fft)
        self._samples = samples[:, done - self._done :].detach()
        return frames

    def flush(self) -> Tensor:
        """The last frames. The module is then ready for a new stream."""
        framing, samples = self.spec.framing, self._samples
        self._flushed_shape()
        assert samples is not None
        if self._length == 0:
            frames = self._frames(samples, 0, 0)
        else:
            if not self._padded:
                samples = framing.pad(samples)
            elif framing.pad_mode in ("reflect", "replicate"):
                samples = F.pad(samples[:, None], (0, framing.right), framing.pad_mode)[:, 0, self._done :]
            else:
                samples = F.pad(samples, (0, framing.right))[:, self._done :]
            count = max(samples.shape[-1] - framing.n_fft, 0) // framing.hop_length + 1
            frames = self._frames(fit(samples, framing.span(count)), count, count)
        self.reset()
        return frames

    def _frames(self, samples: Tensor, count: int, analysed: int) -> Tensor:
        spec, shape = self.spec, (*self._flushed_shape(), self.spec.windows.n_windows, count, self.spec.n_bins)
        if 0 in shape:
            return samples.new_zeros(shape).mT
        with no_autocast(samples):
            coefficients = spec.analyse(samples[:, : spec.framing.span(analysed)])[:, :, :count]
            return modulus(coefficients, spec.power).reshape(shape).mT


class StreamingInversion(_Stream):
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
        self._first: list[Tensor] = []  # frames that wait for company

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
        turns, n_fft = self.windows.turns, self.spec.framing.n_fft
        known = None if self._last is None else self._last[1]
        joined = amplitude if self._last is None else torch.cat([self._last[0], amplitude], 2)
        if known is not None and amplitude.shape[2] == 1:
            return _next_frame(known, joined.double(), turns, n_fft).to(amplitude.dtype)
        scaled, floor = levelled(joined.unbind(1), unit_gain(joined)[:, 0])
        power = torch.addcmul(floor, scaled[0], scaled[0])
        phase, energy = synchronise_from(polarized_edges(scaled, floor, turns), known), power.sum(-1)
        anchor = None if known is None else 1e-3 * energy[:, 0].double()
        turn = turn_to_real(real_bins(phase, n_fft), real_bins(power, n_fft), energy, anchor=anchor)
        return wrap(phase - turn)[:, -amplitude.shape[2] :]


def _next_frame(known: Tensor, amplitude: Tensor, turns: Tensor, n_fft: int) -> Tensor:
    """The second of two frames' phases, from the ``known`` first, at a fraction of the cost of a pyramid.

    The frame's own steps along frequency are followed from its loudest link to the frame before. Where two bins are
    so unequal that the step between them is imprecise, each side follows a link of its own.
    """
    floor = amplitude.amax((1, 2, 3))[:, None, None].square_().mul_(1e-18).add_(1e-100)
    time, freq, power = polarized_steps(amplitude.unbind(1), floor, turns)
    (before, now), energy = power.unbind(1), power.sum(-1, keepdim=True)
    ratio, link_error = now / now.roll(1, -1), (energy[:, 1] / torch.minimum(before, now)).sqrt_()
    link_error.scatter_(-1, link_error.argmin(-1, keepdim=True), 0.0)  # Equals must not each go their own way.
    step_error = ratio.reciprocal().add_(ratio).mul_(3e-3)
    phase = cheapest_link(time[:, 0] + known[:, 0], link_error, freq[:, 1].roll(1, -1), step_error)
    # DC and Nyquist set the phase after a cut. Elsewhere they only lean against drift.
    weight, (earlier, energy) = real_bins(now, n_fft), energy.unbind(1)
    inertia = weight.mul(30).add_(energy, alpha=1e-7).mul_(energy < CUT_RATIO * earlier)
    votes = torch.polar(weight, real_bins(phase, n_fft) * (2 * TAU)).add_(inertia).sum(-1, keepdim=True)
    return wrap(phase.sub_(votes.angle(), alpha=1 / (2 * TAU)))[:, None]
