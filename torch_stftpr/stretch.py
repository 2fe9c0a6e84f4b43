"""A change of speed or of pitch that keeps the relations between the phases of neighbouring bins.

Frames are taken at one hop and put down at another. Each coefficient must then be turned, to continue both the frame
before it and the bin below it. A phase vocoder sees only to the first. Here the steps of that turn are found in both
directions, and synchronised (after Průša and Holighaus, 2017).
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from . import _checks
from ._module import TableModule
from ._numerics import fast_size, no_autocast, promote, unit_gain
from ._runtime import double_device, empty_result
from .framing import fit, flat_lengths, keep_lengths
from .phase.edges import TAU, Edges, from_polar, within, wrap
from .phase.pyramid import synchronise_smoothly
from .phase.real_axis import turned_as_a_whole
from .resampling import Resampler
from .transform import inverse_dft

_SLOWEST = 0.25
_FASTEST = 4.0
# The default window: 32 ms at 16 kHz, and 46 ms at 44.1 kHz, where there is more music with deep notes.
_SAMPLES_AT_16K = 512
_GROWTH = 1.36
# The variance of a step along frequency, as a multiple of that in time. examples/benchmarks/stretch.py checks it.
FREQ_VARIANCE = 5.0
# Added to the weight of an edge, for a signal with a peak near 1.
_FLOOR = 1e-20
# The largest denominator of a pitch's ratio, which keeps the resampling filters few. The pitch is then within 5 cents.
_DENOMINATOR = 200


def _rates(name: str, rate: Any) -> Any:
    """``rate``, if it is a number or a tensor of numbers within the range."""
    is_many = isinstance(rate, Tensor | list | tuple)
    values = torch.as_tensor(rate).flatten().tolist() if is_many else [_checks.positive(name, rate)]
    for value in values:
        if not _SLOWEST <= value <= _FASTEST:
            raise ValueError(
                f"{name} must lie between {_SLOWEST} and {_FASTEST}, but is {value}. For more, do it twice."
            )
    return torch.as_tensor(rate).detach() if is_many else float(rate)


class _Grid(NamedTuple):
    """Where the frames lie."""

    rate: Tensor  # (batch, 1)
    hop: Tensor  # (batch, 1): between the frames of the result
    centres: Tensor  # (batch, frame): of the frames of the input
    mask: Tensor  # (batch, frame, 1): the frames that each item needs


def _angles(products: Tensor) -> tuple[Tensor, Tensor]:
    """The angle in turns, and its variance, of products ``(batch, channel, frame, freq)`` summed over the channels."""
    real, imag = torch.view_as_real(products).movedim(-1, 0).contiguous().sum(2).unbind()
    return torch.atan2(imag, real) / TAU, (real * real + imag * imag + _FLOOR).reciprocal()


def _turn_edges(stft: Tensor, grid: _Grid, n_fft: int) -> Edges:
    """The steps of the turn that is to be added to ``stft`` ``(batch, channel, frame, freq)``, in all its channels."""
    later_angle, later_variance = _angles(stft.roll(-1, 2) * stft.conj())
    higher_angle, higher_variance = _angles(-stft.roll(-1, 3) * stft.conj())
    dtype = later_angle.dtype
    bins = torch.arange(stft.shape[-1], device=stft.device)
    taken = (grid.centres.roll(-1, 1) - grid.centres).clamp_min(1)[..., None]
    added = grid.hop[..., None] - taken

    def steady(samples: Tensor) -> Tensor:
        return (bins * samples.to(dtype) / n_fft).frac()

    deviation = wrap(later_angle - steady(taken))
    time = torch.addcmul(steady(added), deviation, added.to(dtype) / taken)
    freq = higher_angle * (1 / grid.rate[..., None] - 1).to(dtype)
    return within(Edges(time, later_variance, freq, FREQ_VARIANCE * higher_variance), grid.mask)


class Stretch(TableModule):
    """A waveform ``(..., time)``, ``rate`` times as fast and at the same pitch: ``(..., round(time / rate))``.

    Gradients treat the turns of phase as constants.

    Args:
        sample_rate: in Hz. It chooses the default ``n_fft``.
        rate: from 0.25 to 4. Above 1 is faster.
        n_fft: the samples in a frame; by default 32 ms at 16 kHz, and 46 ms at 44.1 kHz. More suit deep notes,
            and fewer suit drums.
        stereo: the axis before ``time`` holds audio channels, which keep their relation.

    Examples:
        >>> Stretch(16000, 1.25)(torch.randn(2, 4000)).shape
        torch.Size([2, 3200])
    """

    fixed = ("sample_rate", "n_fft")
    checks = {"rate": _rates}

    def __init__(
        self, sample_rate: int, rate: float | Tensor, *, n_fft: int | None = None, stereo: bool = False
    ) -> None:
        super().__init__()
        relative = _checks.positive("sample_rate", sample_rate) / 16000
        usual = _SAMPLES_AT_16K * min(max(relative, relative**_GROWTH), 1.45 * relative)
        self.sample_rate = sample_rate
        self.rate = rate
        self.n_fft = fast_size(max(int(usual), 16)) if n_fft is None else _checks.integer("n_fft", n_fft, 16)
        self.stereo = stereo
        self.register_table("window", torch.hann_window(self.n_fft, dtype=torch.float64, device="cpu"))

    def forward(self, waveform: Tensor, rate: float | Tensor | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """``(..., time)`` to ``(..., time / rate)``.

        Args:
            waveform: the sound.
            rate: in place of the module's. A tensor holds one rate for each item. The result is then as long as the
                slowest needs, and zero after each item's end. Keep that tensor on the CPU, since its values are read.
            lengths: the samples of each item of a padded batch. Each comes back with ``round(lengths / rate)``.
        """
        _checks.floating("waveform", waveform, "(..., time)", 1)
        if waveform.is_complex():
            raise ValueError(f"waveform must be real, but is {waveform.dtype}. Pass the sound, and not its STFT.")
        rate = self.rate if rate is None else _rates("rate", rate)
        channels = _checks.stereo_channels(waveform, 1) if self.stereo else 1
        shape = waveform.shape[:-1]
        length = waveform.shape[-1]
        each = (rate.flatten().tolist() or [1.0]) if isinstance(rate, Tensor) else [rate]
        new_length = max(round(length / min(each)), 1)
        signal = promote(waveform).to(double_device(waveform.device))
        if math.prod(shape) == 0:
            return empty_result(signal, (*shape, new_length)).to(waveform.device)

        rates = _per_item(rate, shape[:-1] if self.stereo else shape, signal.device)
        ends = flat_lengths(lengths, shape, length, signal.device)
        ends = torch.full_like(rates, length, dtype=torch.int64) if ends is None else ends[::channels, None]
        n_frames = max([round(length / r) // int(self.n_fft / 4 / max(r, 1)) for r in each]) + 2
        with no_autocast(signal):
            result = self._stretched(signal.reshape(-1, channels, length), rates, ends, n_frames, new_length)
        return result.reshape(*shape, new_length).to(waveform.device)

    def _stretched(self, signal: Tensor, rate: Tensor, lengths: Tensor, n_frames: int, new_length: int) -> Tensor:
        """The method, for ``(batch, channel, time)``. ``rate`` and ``lengths`` are ``(batch, 1)``."""
        new_lengths = (lengths / rate).round().clamp_min(1)
        frames = torch.arange(n_frames, device=signal.device)
        hop = (self.n_fft / 4 / rate.clamp_min(1)).long()
        mask = (frames <= new_lengths // hop + 1)[..., None]
        grid = _Grid(rate, hop, (frames * hop * rate).round().long(), mask)

        # The mean would be turned like a tone, so it stays out.
        inside = (torch.arange(signal.shape[-1], device=signal.device) < lengths)[:, None]
        signal = torch.where(inside, signal, 0)
        mean = signal.sum(-1, keepdim=True) / lengths[:, None]
        signal = (signal - mean) * inside

        stft = self._analyse(signal, grid.centres)
        edges = _turn_edges(stft.detach() * unit_gain(signal)[..., None], grid, self.n_fft)
        # One turn of all phases is free. The one that leaves DC real keeps the shape of a pulse.
        turn = turned_as_a_whole(synchronise_smoothly(edges), edges.freq_variance[..., 0].rsqrt())
        result = self._synthesise(stft * from_polar(mask, turn)[:, None], grid, new_length) + mean
        return result * (torch.arange(new_length, device=signal.device) < new_lengths)[:, None]

    def _places(self, centres: Tensor, last: int) -> Tensor:
        """``(batch, 1, frame · n_fft)``: the samples of each frame, in a signal that is padded by half a frame."""
        samples = torch.arange(self.n_fft, device=centres.device)
        return (centres.clamp_max(last)[..., None] + samples).flatten(1)[:, None]

    def _analyse(self, signal: Tensor, centres: Tensor) -> Tensor:
        padded = F.pad(signal, (self.n_fft // 2, 2 * self.n_fft))
        places = self._places(centres, signal.shape[-1] + self.n_fft).expand(-1, signal.shape[1], -1)
        frames = padded.gather(-1, places).unflatten(-1, (-1, self.n_fft))
        return torch.fft.rfft(frames * self.table("window", signal))

    def _synthesise(self, stft: Tensor, grid: _Grid, length: int) -> Tensor:
        """The overlap-add, with each item at its own hop."""
        window = self.table("window", stft)
        centres = torch.arange(stft.shape[2], device=stft.device) * grid.hop
        places = self._places(centres, length + self.n_fft)

        def overlap_add(frames: Tensor) -> Tensor:
            sums = frames.new_zeros(*frames.shape[:2], length + 2 * self.n_fft)
            sums = sums.scatter_add(-1, places.expand(-1, frames.shape[1], -1), frames.flatten(2))
            return sums[..., self.n_fft // 2 :][..., :length]

        envelope = overlap_add((grid.mask * window.square())[:, None])
        return overlap_add(inverse_dft(stft, self.n_fft, onesided=True) * window) / envelope.clamp_min(1e-3)

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate}, rate={self.rate}, n_fft={self.n_fft}, stereo={self.stereo}"


def _per_item(rate: float | Tensor, shape: torch.Size, device: torch.device) -> Tensor:
    """``(batch, 1)``: the rate of each item of a batch of that ``shape``."""
    if not isinstance(rate, Tensor):
        return torch.full((math.prod(shape), 1), rate, dtype=torch.float64, device=device)
    if rate.shape != shape[: rate.ndim]:
        raise ValueError(
            f"rate must be a number, or one for each item of the batch axes {tuple(shape)}, but has shape "
            f"{tuple(rate.shape)}. Pass one rate per item."
        )
    rate = rate.reshape(rate.shape + (1,) * (len(shape) - rate.ndim))
    return rate.expand(shape).reshape(-1, 1).to(device, torch.float64)


class PitchShift(TableModule):
    """A waveform ``(..., time)`` at another pitch and the same speed. It is called as torchaudio's ``PitchShift`` is.

    It stretches the sound and resamples it, so formants move with the pitch. Gradients are those of ``Stretch``.

    Args:
        sample_rate: in Hz. It chooses the default ``n_fft``.
        n_steps: how far the pitch rises, up to two octaves either way. It need not be whole.
        bins_per_octave: the steps in an octave.
        n_fft: as in ``Stretch``.
        stereo: as in ``Stretch``.

    Examples:
        >>> PitchShift(16000, 4)(torch.randn(2, 4000)).shape
        torch.Size([2, 4000])
    """

    fixed = ("sample_rate", "n_steps", "bins_per_octave", "n_fft", "stereo")

    def __init__(
        self,
        sample_rate: int,
        n_steps: float,
        bins_per_octave: int = 12,
        *,
        n_fft: int | None = None,
        stereo: bool = False,
    ) -> None:
        super().__init__()
        octaves = n_steps / _checks.positive("bins_per_octave", bins_per_octave)
        if not abs(octaves) <= math.log2(_FASTEST):
            raise ValueError(
                f"n_steps must lie within two octaves, ±{2 * bins_per_octave}, but is {n_steps}. For more, shift twice."
            )
        ratio = Fraction(2 ** float(octaves)).limit_denominator(_DENOMINATOR)
        self.stretch = Stretch(sample_rate, float(1 / ratio), n_fft=n_fft, stereo=stereo)
        self.resample = Resampler(ratio.numerator, ratio.denominator)
        self.sample_rate = sample_rate
        self.n_steps = n_steps
        self.bins_per_octave = bins_per_octave
        self.n_fft = self.stretch.n_fft
        self.stereo = stereo

    def forward(self, waveform: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """``(..., time)`` to the same shape.

        Args:
            waveform: the sound.
            lengths: the samples of each item of a padded batch. The result is zero after them.
        """
        stretched = self.stretch(waveform, lengths=lengths)
        shape = waveform.shape[:-1]
        length = waveform.shape[-1]
        with no_autocast(stretched):
            shifted = fit(self.resample(stretched.reshape(math.prod(shape), stretched.shape[-1])), length)
        return keep_lengths(shifted, flat_lengths(lengths, shape, length, shifted.device)).reshape(waveform.shape)

    def extra_repr(self) -> str:
        return f"n_steps={self.n_steps}, bins_per_octave={self.bins_per_octave}"
