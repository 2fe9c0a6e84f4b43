"""The polarized inversion of frames that arrive in chunks."""

import torch
from torch import Tensor

from ...core import checks
from ...core.numerics import joined_frames, modulus, no_autocast, promote, unit_gain
from ...core.plausibility import warn_of_logarithms
from ...core.runtime import double_device
from ...phase.blocks import Gap
from ...phase.edges import TAU, edges_by_level, from_polar, wrap
from ...phase.links import cheapest_sources
from ...phase.pyramid import synchronise_from
from ...phase.real_axis import CUT_RATIO, real_bins, turn_to_real
from ...stft.fading import gain, safe_tail
from ...stft.framing import fit
from ...stft.measurement import STFTMagnitude
from ...stft.stream import Stream, check_streamable
from ...stft.transform import inverse_dft
from ...stft.windows import PolarizedWindows
from ..inversion import UNDO_LOGARITHM
from .neighbours import apart, floor_share, inconsistency, polarized_differences


class StreamingInversion(Stream):
    """The direct polarized inversion of frames ``(..., 5, freq, frame)`` that arrive in chunks of any size.

    Each call returns the samples ``(..., time)`` that no later frame touches, and ``flush`` returns the rest.
    After ``StreamingSTFTMagnitude``, a sample comes out at most ``n_fft + hop_length`` samples after it went in.
    Gradients do not pass through it.

    Args:
        spec: the measurement, with ``PolarizedWindows``.

    Examples:
        >>> spec = STFTMagnitude(PolarizedWindows(64, 16))
        >>> stream, x = StreamingInversion(spec), torch.linspace(1, 2, 320)
        >>> y = torch.cat([*map(stream, spec(x).split(3, -1)), stream.flush()])
        >>> torch.allclose(y.abs(), x, atol=1e-4)
        True
    """

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__()
        self.spec = check_streamable(spec)
        if not isinstance(spec.windows, PolarizedWindows):
            raise ValueError(f"only PolarizedWindows invert as a stream, but got {spec.windows}. Measure with those.")
        self.windows = spec.windows
        self._safe_tail = safe_tail(spec.framing, spec.windows.constant("window"))

    def reset(self) -> None:
        super().reset()
        self._last: tuple[Tensor, Tensor] | None = None  # the amplitudes and phases of the last frame
        self._tail: Tensor | None = None  # the unfinished overlap-add of the signal and, in the last row, of window²
        self._frames = 0
        self._device = torch.device("cpu")  # of the input and the result
        self._first: list[Tensor] = []  # the first frames, held back until they complete a sample

    def forward(self, magnitude: Tensor) -> Tensor:
        framing = self.spec.framing
        if not isinstance(magnitude, Tensor) or magnitude.shape[-3:] != (5, self.spec.n_bins, 0):
            checks.magnitudes(magnitude, framing.n_fft, self.spec.n_bins, 5)
        self._check_batch(magnitude.shape[:-3])
        if self._last is None:
            warn_of_logarithms(magnitude, UNDO_LOGARITHM)
        self._device = magnitude.device
        magnitude = promote(magnitude.detach()).to(double_device(magnitude.device))
        if self._last is None and magnitude.numel():
            # A reflected first frame has a real spectrum, whose zeros hide its signs from it alone. Waiting for its
            # neighbours costs no delay while they complete only padding.
            magnitude = joined_frames([*self._first, magnitude])
            self._first = [magnitude] if magnitude.shape[-1] * framing.hop_length <= framing.left else []
        if self._first or not magnitude.numel():
            return magnitude.new_zeros(*magnitude.shape[:-3], 0, device=self._device)
        with torch.inference_mode():  # It makes small operations cheaper.
            samples = self._advance(magnitude)
        return samples.clone()

    def flush(self, length: int | None = None) -> Tensor:
        """The last samples, up to a total of ``length`` if that is more than was returned. A new stream may follow.

        Args:
            length: the samples of the whole signal; by default the shortest that gives this many frames.
        """
        framing = self.spec.framing
        if self._first:
            self._advance(self._first.pop())
        samples = torch.zeros(*self._flushed_shape(), 0, device=self._device)
        if self._tail is not None and self._last is not None:
            returned = max(self._frames * framing.hop_length - framing.left, 0)
            samples = self._samples(self._tail, inconsistency(self._last[0], None, ends=False))
            samples = fit(samples, max(framing.output_length(self._frames, length) - returned, 0))
        self.reset()
        return samples

    def _advance(self, magnitude: Tensor) -> Tensor:
        framing = self.spec.framing
        count = magnitude.shape[-1]
        with no_autocast(magnitude):
            amplitude = modulus(magnitude.reshape(-1, *magnitude.shape[-3:]).mT, 1 / self.spec.power)
            phase = self._phases(amplitude)
            window = self.windows.table("window", amplitude)
            self._last = amplitude[:, :, -1:].clone(), phase[:, -1:]
            frames = inverse_dft(from_polar(amplitude[:, 0], phase), framing.n_fft, onesided=True)
            sums = framing.overlap_add(torch.cat([frames, window.expand(1, count, -1)]) * window)
            if self._tail is not None:
                sums[:, : self._tail.shape[-1]].add_(self._tail)
            error = inconsistency(amplitude, None, ends=False) if self._safe_tail < framing.hop_length else None
            samples = self._samples(sums[:, : count * framing.hop_length], error)
        self._tail = sums[:, count * framing.hop_length :]
        self._frames += count
        return samples

    def _samples(self, sums: Tensor, error: Tensor | None) -> Tensor:
        """Divide complete ``sums`` by their envelope, drop the padding, and fade by any ``error`` of the frames."""
        framing = self.spec.framing
        sums = sums[:, max(framing.left - self._frames * framing.hop_length, 0) :]
        samples = sums[:-1] / (sums[-1] + 1e-14)
        if error is not None:
            samples = samples * gain(sums[-1] / self.windows.table("window", sums).square().amax(), error)
        return samples.reshape(*self._flushed_shape(), sums.shape[-1]).to(self._device)

    def _phases(self, amplitude: Tensor) -> Tensor:
        turns = self.windows.table("turns", amplitude)
        if self._last is None:
            return next_frames(None, amplitude, turns)
        known = self._last[1]
        joined = torch.cat([self._last[0], amplitude], 2)
        if amplitude.shape[2] == 1:
            return next_frame(known, joined.double(), self.windows.table("turns", known.double())).to(amplitude.dtype)
        return next_frames(known, joined, turns)[:, 1:]


def next_frames(known: Tensor | None, amplitude: Tensor, turns: Tensor) -> Tensor:
    """The phases of amplitudes ``(batch, 5, frame, freq)``, whose first frame keeps those that are ``known``."""
    time, freq, power = polarized_differences(*apart(amplitude), unit_gain(amplitude), turns)
    phase = synchronise_from(edges_by_level(time, freq, power), known)
    energy = power.sum(-1)
    anchor = None if known is None else 1e-3 * energy[:, 0].double()
    return wrap(phase - turn_to_real(real_bins(phase, len(turns)), real_bins(power, len(turns)), energy, anchor=anchor))


def next_frame(known: Tensor, amplitude: Tensor, turns: Tensor) -> Tensor:
    """The second of two frames' phases, from the ``known`` first, at a fraction of the cost of ``next_frames``.

    Each bin could take its phase from the frame before, or from its neighbour. The loudest bin does the first, and
    the rest follow it along frequency, until two bins are so unequal that the difference between them is imprecise.
    """
    gain = amplitude.amax((1, 2, 3), keepdim=True).add_(1e-100).reciprocal_()
    time, freq, power = polarized_differences(*apart(amplitude), gain, turns, floor_share(torch.float32))
    before, now = power.unbind(1)
    earlier, energy = power.sum(-1, keepdim=True).unbind(1)
    time_error = (energy / torch.minimum(before, now)).sqrt_()
    time_error.scatter_(-1, time_error.argmin(-1, keepdim=True), 0.0)  # Among equally loud bins, one must lead.
    ratio = now / now.roll(1, -1)
    sources = cheapest_sources(Gap(time_error, ratio.reciprocal().add_(ratio).mul_(3e-3)))
    drift = freq[:, 1].roll(1, -1).cumsum(-1)
    phase = (time[:, 0] + known[:, 0]).sub_(drift).gather(-1, sources).add_(drift)
    # As in turn_to_real, DC and Nyquist vote for a turn. Except after a cut, a heavier vote for none damps theirs.
    weight = real_bins(now, len(turns))
    inertia = weight.mul(30).add_(energy, alpha=1e-7).mul_(energy < CUT_RATIO * earlier)
    votes = torch.polar(weight, real_bins(phase, len(turns)) * (2 * TAU)).add_(inertia).sum(-1, keepdim=True)
    return wrap(phase.sub_(votes.angle(), alpha=1 / (2 * TAU)))[:, None]
