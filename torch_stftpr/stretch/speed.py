"""``Stretch``: its arguments, the window for each item, and long calls."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import checks
from ..core.module import TableModule
from ..core.numerics import fast_size, no_autocast, promote, squared, unit_gain
from ..core.runtime import double_device, empty_result, is_concrete, on_host, refuse_jit_trace
from ..core.warning import warn
from ..stft.framing import flat_lengths
from ..stft.splitting import in_parts, is_long, piece_size
from .phase_vocoder import Items, StretchTuning, hop_for, stretched, stretched_in_pieces

SLOWEST = 0.25
FASTEST = 4.0
# The default window: 32 ms at 16 kHz, and 46 ms at 44.1 kHz, where there is more music with deep notes.
_SAMPLES_AT_16K = 512
_GROWTH = 1.36
# The window for steady notes is this many times as long.
_LONGER = 4
# A last axis up to this size, after one of more than the second, holds channels rather than samples.
_FEW_CHANNELS = 8
_MANY_SAMPLES = 64


def _rates(name: str, rate: Any) -> Any:
    """``rate``, if it is a number or a tensor of numbers within the range."""
    is_many = isinstance(rate, Tensor | list | tuple)
    values = torch.as_tensor(rate).flatten().tolist() if is_many else [checks.positive(name, rate)]
    for value in values:
        if not SLOWEST <= value <= FASTEST:
            raise ValueError(f"{name} must lie between {SLOWEST} and {FASTEST}, but is {value}. For more, do it twice.")
    return torch.as_tensor(rate).detach() if is_many else float(rate)


def default_n_fft(sample_rate: float) -> int:
    """The shorter of the two windows that an item may get."""
    relative = checks.positive("sample_rate", sample_rate) / 16000
    usual = _SAMPLES_AT_16K * min(max(relative, relative**_GROWTH), 1.45 * relative)
    return fast_size(checks.frame_size("the window for this sample_rate", max(int(usual), 16)))


class Call(NamedTuple):
    """The checked arguments of one call, with the batch axes flattened."""

    signal: Tensor  # (row, time)
    rates: Tensor  # (row,)
    lengths: Tensor | None  # (row,)
    channels: int  # the rows of one item
    each: list[float]  # the rates, as numbers: one for each of as many equal runs of rows
    new_length: int

    def rate_of(self, rows: slice) -> float:
        """The rate of the item with these ``rows``."""
        return self.each[int(rows.start) * len(self.each) // self.signal.shape[0]]

    def readable_length(self, rows: slice) -> int:
        """The samples of the item with these ``rows``; or of the batch, if to read them would wait for a GPU."""
        return (
            self.signal.shape[-1] if self.lengths is None or not on_host(self.lengths) else int(self.lengths[rows][0])
        )


class Stretch(TableModule):
    """Plays a waveform ``(..., time)`` ``rate`` times as fast, at the same pitch.

    It returns ``(..., round(time / rate))``. Gradients treat the turns of phase as constants.

    Args:
        sample_rate: the sample rate, in Hz. It sets the size of the windows.
        rate: the speed, from 0.25 to 4. Above 1 is faster.
        n_fft: the samples in a frame. By default each item's sound chooses: speech and drums get 32 ms at 16 kHz and
            46 ms at 44.1 kHz, and steady notes four times that.
        stereo: whether the axis before ``time`` holds audio channels, which then keep their relation.

    Examples:
        >>> Stretch(16000, 1.25)(torch.randn(2, 4000)).shape
        torch.Size([2, 3200])
    """

    fixed = ("sample_rate", "n_fft", "long_n_fft")
    validators = {"rate": _rates, "stereo": checks.switch}
    tuning = StretchTuning()

    def __init__(
        self, sample_rate: int, rate: float | Tensor, *, n_fft: int | None = None, stereo: bool = False
    ) -> None:
        super().__init__()
        usual = default_n_fft(sample_rate)
        self.sample_rate = sample_rate
        self.rate = rate
        self.n_fft = usual if n_fft is None else checks.frame_size("n_fft", n_fft, 16)
        self.long_n_fft = _LONGER * usual if n_fft is None else None
        self.stereo = stereo
        self.register_table("window", torch.hann_window(self.n_fft, dtype=torch.float64, device="cpu"))
        if self.long_n_fft:
            self.register_table("long_window", torch.hann_window(self.long_n_fft, dtype=torch.float64, device="cpu"))
        self.pickle_as(sample_rate=sample_rate, rate=self.rate, n_fft=n_fft, stereo=stereo)

    def forward(self, waveform: Tensor, rate: float | Tensor | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """Returns the sound at the new speed, as ``(..., time / rate)``.

        Args:
            waveform: the sound ``(..., time)``.
            rate: a speed in place of the module's. A tensor holds one for each item. The result is then as long as the
                slowest needs, and zero after each item's end. Keep that tensor on the CPU, since its values are read.
            lengths: the samples of each item of a padded batch. Each comes back with ``round(lengths / rate)``.
        """
        call = self.checked(waveform, rate, lengths)
        result = self.in_memory(call, call.new_length, self.at_once, self.in_pieces)
        return result.reshape(*waveform.shape[:-1], call.new_length).to(waveform.device)

    def in_memory(
        self, call: Call, length: int, at_once: Callable[..., Tensor], in_pieces: Callable[..., Any]
    ) -> Tensor:
        """The ``length`` samples of each row of the ``call``: made at once, or in parts if they would not fit."""
        n_rows = call.signal.shape[0]
        per_row = self._n_frames(call, self.n_fft) * (self.n_fft // 2 + 1)
        if n_rows == 0:
            return empty_result(promote(call.signal), (0, length))
        if not is_long(call.signal, n_rows, per_row):
            return at_once(call, slice(None))
        return in_parts(
            call.signal, (n_rows, length), call.channels, per_row, partial(at_once, call), partial(in_pieces, call)
        )

    def checked(self, waveform: Tensor, rate: float | Tensor | None, lengths: Tensor | None) -> Call:
        """Check the arguments of ``forward``, and flatten their batch axes."""
        refuse_jit_trace("a change of speed or pitch")
        checks.floating("waveform", waveform, "(..., time)", 1)
        if waveform.is_complex():
            raise ValueError(f"waveform must be real, but is {waveform.dtype}. Pass the sound, and not its STFT.")
        shape = waveform.shape[:-1]
        length = waveform.shape[-1]
        if is_concrete(waveform) and shape and length <= _FEW_CHANNELS and shape[-1] > _MANY_SAMPLES:
            warn(
                f"waveform must have the layout (..., time), but has shape {tuple(waveform.shape)}, as if its channels "
                "came last. If so, pass waveform.mT."
            )
        rate = self.rate if rate is None else _rates("rate", rate)
        channels = checks.stereo_channels(waveform, 1) if self.stereo else 1
        signal = waveform.reshape(math.prod(shape), length).to(double_device(waveform.device))
        rates = _per_item(rate, shape[:-1] if self.stereo else shape, signal.device).repeat_interleave(channels)
        each = (rate.flatten().tolist() or [1.0]) if isinstance(rate, Tensor) else [rate]
        ends = flat_lengths(lengths, shape, length, signal.device)
        return Call(signal, rates, ends, channels, each, max(round(length / min(each)), 1))

    def at_once(self, call: Call, rows: slice) -> Tensor:
        """The result ``(row, time)`` for those ``rows`` of the ``call``."""
        signal = promote(call.signal[rows]).unflatten(0, (-1, call.channels))
        rate = call.rates[rows][:: call.channels, None, None]
        length = torch.full_like(rate, signal.shape[-1], dtype=torch.int64)
        length = length if call.lengths is None else call.lengths[rows][:: call.channels, None, None]
        with no_autocast(signal):
            inside = torch.arange(signal.shape[-1], device=signal.device) < length
            signal = torch.where(inside, signal, 0)
            items = Items(signal, rate, length, unit_gain(signal))
            if self.long_n_fft is None:
                return self._stretched(call, items, "window")
            mean = signal.sum(-1, keepdim=True) / length
            short, long = self._spreads((signal - mean).detach() * inside * items.gain)
            is_steady = (long < self.tuning.sparser * short).repeat_interleave(call.channels)[:, None]
            if on_host(is_steady) and is_steady.all() == is_steady.any():  # Elsewhere that answer would wait.
                return self._stretched(call, items, "long_window" if is_steady.any() else "window")
            steady = self._stretched(call, items, "long_window")
            return torch.where(is_steady, steady, self._stretched(call, items, "window"))

    def in_pieces(self, call: Call, rows: slice) -> Iterator[Tensor]:
        """The result for the ``rows`` of one item of the ``call``, in blocks ``(channel, time)``."""
        signal = call.signal[None, rows, : call.readable_length(rows)]
        rate = call.rates[rows][:1, None, None]
        length = torch.full_like(rate, signal.shape[-1], dtype=torch.int64)
        length = length if call.lengths is None else call.lengths[rows][:1, None, None]
        size = piece_size(signal) // call.channels

        def blocks(offset: Tensor | float = 0) -> Iterator[Tensor]:
            for first in range(0, signal.shape[-1], size):
                block = promote(signal[..., first : first + size]) - offset
                yield torch.where(torch.arange(block.shape[-1], device=block.device) + first < length, block, 0)

        def by(name: str) -> Iterator[Tensor]:
            window = self.table(name, mean)
            n_frames = size // (len(window) // 2)
            return stretched_in_pieces(item, call.rate_of(rows), window, self.tuning.freq_variance, n_frames)

        mean = torch.stack([block.sum(-1, keepdim=True) for block in blocks()]).sum(0) / length
        gain = unit_gain(torch.stack([block.abs().amax() for block in blocks()])[None, None])
        item = Items(signal, rate, length, gain)
        if self.long_n_fft is None:
            return by("window")
        short, long = torch.stack([torch.stack(self._spreads(block * gain)) for block in blocks(mean)]).sum(0)
        is_steady = long < self.tuning.sparser * short
        if on_host(is_steady):
            return by("long_window" if is_steady else "window")
        return _either(is_steady, by("long_window"), by("window"))

    def _spreads(self, signal: Tensor) -> list[Tensor]:
        return [spread(signal, self.table(name, signal)) for name in ("window", "long_window")]

    def _n_frames(self, call: Call, n_fft: int) -> int:
        return max([round(call.signal.shape[-1] / rate) // hop_for(n_fft, rate) for rate in call.each]) + 2

    def _stretched(self, call: Call, items: Items, name: str) -> Tensor:
        window = self.table(name, items.signal)
        n_frames = self._n_frames(call, len(window))
        result, _ = stretched(items, window, self.tuning.freq_variance, 0, n_frames, call.new_length, None)
        return result.flatten(0, 1)

    def extra_repr(self) -> str:
        n_fft = f"{self.n_fft} or {self.long_n_fft}" if self.long_n_fft else self.n_fft
        return f"sample_rate={self.sample_rate}, rate={self.rate}, n_fft={n_fft}, stereo={self.stereo}"


def _per_item(rate: float | Tensor, shape: torch.Size, device: torch.device) -> Tensor:
    """The rate ``(batch,)`` of each item of a batch of that ``shape``."""
    if not isinstance(rate, Tensor):
        return torch.full((math.prod(shape),), rate, dtype=torch.float64, device=device)
    if rate.shape != shape[: rate.ndim]:
        raise ValueError(
            f"rate must be a number, or one for each item of the batch axes {tuple(shape)}, but has shape "
            f"{tuple(rate.shape)}. Pass one rate per item."
        )
    rate = rate.reshape(rate.shape + (1,) * (len(shape) - rate.ndim))
    return rate.expand(shape).reshape(-1).to(device, torch.float64, non_blocking=device.type == "cuda")


def _either(condition: Tensor, first: Iterator[Tensor], second: Iterator[Tensor]) -> Iterator[Tensor]:
    """``torch.where`` for two signals of one length that come in blocks of different sizes."""
    held = next(first)
    for block in second:
        size = block.shape[-1]
        while held.shape[-1] < size:
            held = torch.cat([held, next(first)], -1)
        yield torch.where(condition, held[:, :size], block)
        held = held[:, size:]


def spread(signal: Tensor, window: Tensor) -> Tensor:
    """``Σ|STFT|`` of each item ``(batch, channel, time)``, whose peak is near 1. Windows of any size compare by it.

    A short window detunes partials that it does not resolve, and a long one blurs speech. The sparser STFT is better.
    """
    size = len(window)
    frames = F.pad(signal, (size, size)).unfold(-1, size, size // 2)
    return squared(torch.fft.rfft(frames * F.normalize(window, dim=0))).sqrt_().sum((1, 2, 3))
