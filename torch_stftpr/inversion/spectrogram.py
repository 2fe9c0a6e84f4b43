"""An approximate inversion of one ordinary spectrogram, called as ``torchaudio.transforms.GriffinLim`` is."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._numerics import cast_like, masked, modulus, no_autocast, promote, unit_gain, with_modulus
from .._runtime import TableModule, empty_result, in_blocks
from ..framing import Framing, mirrored
from ..transform import analyse, synthesise
from ..windows.polarized import hop_turns, ordinary_window
from .adaptive import synchronise_adaptively
from .edges import TAU, Edges, from_polar
from .pyramid import synchronise_smoothly

# Amplitudes below this share of the peak are left out of the logarithm's slopes.
_FLOOR = 1e-4
# The first steps are relaxed reflections (RAAR), which leave a poor local fit sooner than projections do.
_REFLECTING_SHARE, _RELAXATION = 0.75, 0.95
# With rand_init, the spread in turns of the noise added to the first phases.
_JITTER = 0.05


def gradient_edges(amplitude: Tensor, window: Tensor, turns: Tensor, hop_length: int, mask: Tensor | None) -> Edges:
    """Phase steps from the slopes of the log-magnitude ``(batch, frame, freq)``, whose peak is near 1.

    The relation is exact for a Gaussian window ``exp(-πt²/γ)`` (Průša, Balazs and Søndergaard, 2017). Any other is
    taken for the Gaussian with its centre and spread.
    """
    n_fft, (n_frames, n_bins) = len(window), amplitude.shape[1:]
    t, energy = torch.arange(n_fft, device=window.device), window.square() / window.square().sum()
    centre = (energy * t).sum()
    ratio = cast_like(4 * math.pi * ((energy * (t - centre).square()).sum() + 1 / 12) / (hop_length * n_fft), amplitude)
    level = (amplitude + _FLOOR).log()

    bins, frames = (torch.arange(-1, size + 1, device=level.device) for size in (n_bins, n_frames))
    wider = level.index_select(2, mirrored(bins, n_bins))
    frames = mirrored(frames[None], n_frames if mask is None else mask.sum(1))
    longer = level.gather(1, frames[..., None].expand(len(level), -1, n_bins))
    along_freq, along_time = wider[..., 2:] - wider[..., :-2], longer[:, 2:] - longer[:, :-2]
    time = cast_like(turns[:n_bins], level) + (along_freq + along_freq.roll(-1, 1)) / (4 * TAU * ratio)
    freq = -cast_like(centre / n_fft, level) - (along_time + along_time.roll(-1, 2)) * (ratio / (4 * TAU))
    node = (amplitude + _FLOOR).square().reciprocal()
    node = node if mask is None else torch.where(mask, node, 1e16)
    return Edges(time, node * node.roll(-1, 1), freq, node * node.roll(-1, 2))


def alternate(
    stft: Tensor, amplitude: Tensor, consistent: Callable[[Tensor], Tensor], n_iter: int, momentum: float
) -> Tensor:
    """``n_iter`` steps between ``consistent`` STFTs and those of the given ``amplitude``, from one of the latter."""
    reflecting, point = int(_REFLECTING_SHARE * n_iter), stft
    for _ in range(reflecting):
        beyond = stft - point
        point = torch.add(stft * (1 - _RELAXATION), consistent(stft + beyond).sub_(beyond), alpha=_RELAXATION)
        stft = with_modulus(point, amplitude)
    previous = None
    for _ in range(n_iter - reflecting):  # Fast Griffin-Lim.
        current = consistent(stft)
        ahead = current if previous is None else torch.add(current, previous, alpha=-momentum / (1 + momentum))
        stft, previous = with_modulus(ahead, amplitude), current
    return stft


class SpectrogramInversion(TableModule):
    """A drop-in for ``torchaudio.transforms.GriffinLim``: ``(..., freq, frame)`` to ``(..., time)``.

    One spectrogram does not give the waveform back. The result sounds like it, with a spectrogram close to the
    given one. Phases are first integrated from the slopes of the magnitudes, then refined for ``n_iter`` steps.

    The positional arguments are GriffinLim's. ``rand_init`` adds noise to the first phases, for a different result
    on each call. ``synchronisation="pyramid"`` is a little less accurate, but has fixed shapes: it compiles, exports,
    maps, and never waits for the device.

    >>> SpectrogramInversion(n_fft=512, hop_length=128)(torch.rand(2, 257, 11)).shape
    torch.Size([2, 1280])
    """

    window: Tensor
    turns: Tensor

    def __init__(
        self,
        n_fft: int = 400,
        n_iter: int = 16,
        win_length: int | None = None,
        hop_length: int | None = None,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        power: float = 2.0,
        wkwargs: dict[str, Any] | None = None,
        momentum: float = 0.99,
        length: int | None = None,
        rand_init: bool = False,
        *,
        synchronisation: str = "adaptive",
    ) -> None:
        super().__init__()
        if not 0 <= momentum < 1:
            raise ValueError(f"momentum must lie in [0, 1), but is {momentum}. Use the default, 0.99.")
        self.n_fft, self.n_iter = _checks.integer("n_fft", n_fft, 2), _checks.integer("n_iter", n_iter, 0)
        self.win_length = self.n_fft if win_length is None else _checks.integer("win_length", win_length)
        self.hop_length = _checks.integer("hop_length", self.win_length // 2 if hop_length is None else hop_length)
        self.power, self.momentum, self.length = _checks.positive("power", power), momentum, length
        self.rand_init = rand_init
        self.synchronisation = _checks.one_of("synchronisation", synchronisation, ("adaptive", "pyramid"))
        self.framing = Framing(self.n_fft, self.hop_length, "reflect")
        self.register_table("window", ordinary_window(self.n_fft, self.hop_length, win_length, window_fn, wkwargs))
        self.register_table("turns", hop_turns(self.n_fft, self.hop_length))

    def forward(self, specgram: Tensor, length: int | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """``length`` overrides the module's. ``lengths`` gives the samples of each item of a padded batch."""
        _checks.magnitudes(specgram, self.n_fft, self.n_fft // 2 + 1)
        framing, shape, n_frames = self.framing, specgram.shape[:-2], specgram.shape[-1]
        shortest, length = framing.output_length(n_frames, None), self.length if length is None else length
        length, lengths = framing.output_lengths(n_frames, length, lengths, shape, specgram.device)
        if math.prod(shape) == 0:
            return empty_result(promote(specgram), (*shape, length))
        with no_autocast(specgram):
            magnitude = promote(specgram).reshape(-1, *specgram.shape[-2:]).mT
            measured = min(max(length, shortest), framing.span(n_frames + 1) - 2 * framing.left - 1)
            padded = in_blocks(lambda block, ends: self._recover(block, measured, ends), magnitude, lengths)
            return framing.crop(padded, length, lengths).reshape(*shape, length).contiguous()

    def _recover(self, magnitude: Tensor, length: int, lengths: Tensor | None) -> Tensor:
        framing, mask = self.framing, self.framing.frame_mask(lengths, magnitude.shape[1])
        amplitude = modulus(magnitude if mask is None else masked(magnitude, mask), 1 / self.power).contiguous()
        gain, window = unit_gain(amplitude), cast_like(self.window, amplitude)
        amplitude = amplitude * gain
        edges = gradient_edges(amplitude, self.window.to(window.device), self.turns, self.hop_length, mask)
        phase = (synchronise_adaptively if self.synchronisation == "adaptive" else synchronise_smoothly)(edges)
        if self.rand_init:
            phase = phase + _JITTER * torch.randn_like(phase)
        scale = framing.inverse_envelope(window.square(), amplitude.shape[1], mask)

        def signal(stft: Tensor) -> Tensor:
            return synthesise(stft, window, framing, onesided=True) * scale

        def consistent(stft: Tensor) -> Tensor:
            return analyse(framing.pad(framing.crop(signal(stft), length), lengths), window, framing, onesided=True)

        return (
            signal(alternate(from_polar(amplitude, phase), amplitude, consistent, self.n_iter, self.momentum))
            / gain[:, 0]
        )

    def extra_repr(self) -> str:
        names = ["n_fft", "n_iter", "win_length", "hop_length", "power", "momentum", "length", "rand_init"]
        names.append("synchronisation")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
