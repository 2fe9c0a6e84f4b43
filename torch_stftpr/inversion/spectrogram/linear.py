"""An approximate inversion of one ordinary spectrogram, called as ``torchaudio.transforms.GriffinLim`` is."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ..._numerics import cast_like, unit_gain
from ..._runtime import TableModule, in_blocks
from ...framing import Framing
from ...phase.adaptive import synchronise_adaptively
from ...phase.edges import from_polar
from ...phase.pyramid import synchronise_smoothly
from ...transform import analyse
from ...windows.polarized import hop_turns, ordinary_window
from ..base import flat_batch, waveforms
from .iteration import alternate
from .steps import gradient_edges

_SYNCHRONISERS = {"adaptive": synchronise_adaptively, "pyramid": synchronise_smoothly}
# With rand_init, the spread in turns of the noise added to the first phases.
_JITTER = 0.05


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
        self.synchronisation = _checks.one_of("synchronisation", synchronisation, _SYNCHRONISERS)
        self.framing = Framing(self.n_fft, self.hop_length, "reflect")
        self.register_table("window", ordinary_window(self.n_fft, self.hop_length, win_length, window_fn, wkwargs))
        self.register_table("turns", hop_turns(self.n_fft, self.hop_length))

    def forward(self, specgram: Tensor, length: int | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """``length`` overrides the module's. ``lengths`` gives the samples of each item of a padded batch."""
        _checks.magnitudes(specgram, self.n_fft, self.n_fft // 2 + 1)
        framing, n_frames, length = self.framing, specgram.shape[-1], self.length if length is None else length
        batch = flat_batch(specgram.unsqueeze(-3), framing, self.power, length, lengths)
        shortest = framing.output_length(n_frames, None)
        measured = min(max(batch.length, shortest), framing.span(n_frames + 1) - 2 * framing.left - 1)
        return waveforms(batch, framing, partial(in_blocks, partial(self._recover, measured), *batch[:3]))

    def _recover(self, length: int, amplitude: Tensor, mask: Tensor | None, lengths: Tensor | None) -> Tensor:
        framing, amplitude = self.framing, amplitude[:, 0].abs().contiguous()
        gain, window = unit_gain(amplitude), cast_like(self.window, amplitude)
        amplitude = amplitude * gain
        edges = gradient_edges(amplitude, self.window.to(window.device), self.turns, self.hop_length, mask)
        phase = _SYNCHRONISERS[self.synchronisation](edges)
        if self.rand_init:
            phase = phase + _JITTER * torch.randn_like(phase)
        scale = framing.inverse_envelope(window.square(), amplitude.shape[1], mask)

        def signal(stft: Tensor) -> Tensor:
            return framing.overlap_add(torch.fft.irfft(stft, self.n_fft), window) * scale

        def consistent(stft: Tensor) -> Tensor:
            return analyse(framing.pad(framing.crop(signal(stft), length), lengths), window, framing, onesided=True)

        stft = alternate(from_polar(amplitude, phase), amplitude, consistent, self.n_iter, self.momentum)
        return signal(stft) / gain[:, 0]

    def extra_repr(self) -> str:
        names = "n_fft n_iter win_length hop_length power momentum length rand_init synchronisation"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names.split())
