"""An approximate inversion of one ordinary spectrogram, called as ``torchaudio.transforms.GriffinLim`` is."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import _checks
from ...phase.adaptive import synchronise_adaptively
from ...phase.edges import Edges
from ...phase.pyramid import synchronise_smoothly
from ...phase.real_axis import turned_as_a_whole
from ...windows.polarized import ordinary_window
from .base import OneWindowInversion, Synchroniser, Target
from .iteration import schedule
from .pins import real_pins
from .tuned import LINEAR_KNOTS, knots_at

_SYNCHRONISATIONS = ("adaptive", "pyramid")
# With rand_init, the spread in radians of the noise added to the first phases.
_JITTER = 0.3
# The default momentum, at which the tuned factors hold. Another scales the iteration's in proportion.
_MOMENTUM = 0.99


class SpectrogramInversion(OneWindowInversion):
    """A drop-in for ``torchaudio.transforms.GriffinLim``: ``(..., freq, frame)`` to ``(..., time)``.

    One spectrogram does not give the waveform back. The result sounds like it, with a spectrogram close to the
    given one. Phases are first estimated from the magnitudes, then refined for ``n_iter`` steps.

    The positional arguments are GriffinLim's, with two other defaults: ``n_iter`` is 16, and ``rand_init`` is off.

    Args:
        momentum: scales the momentum of the iteration.
        rand_init: add noise to the first phases, for a different result on each call.
        center: as in ``torchaudio.transforms.Spectrogram``, and so are ``pad_mode`` and ``normalized``.
        scale: ``"linear"``, or the ``"log"``, ``"log10"`` or ``"db"`` of the spectrogram. Decibels are
            ``20·log10`` of the amplitude, which is ``10·log10`` of the power.
        synchronisation: ``"pyramid"`` is a little less accurate than ``"adaptive"``, but has fixed shapes: it
            compiles, exports, maps, and never waits for the device.

    Examples:
        >>> SpectrogramInversion(n_fft=512, hop_length=128)(torch.rand(2, 257, 11)).shape
        torch.Size([2, 1280])
    """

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
        center: bool = True,
        pad_mode: str = "reflect",
        normalized: bool | str = False,
        scale: str = "linear",
        synchronisation: str = "adaptive",
    ) -> None:
        super().__init__()
        if isinstance(n_fft, torch.nn.Module):
            raise TypeError(
                f"n_fft must be a number, but is a {type(n_fft).__name__}. Pass a Spectrogram's settings one by one; a "
                "MelSpectrogram goes to MelSpectrogramInversion, and an STFTMagnitude to InverseSTFTMagnitude."
            )
        if not 0 <= momentum < 1:
            raise ValueError(f"momentum must lie in [0, 1), but is {momentum}. Use the default, 0.99.")
        self.n_fft, self.n_iter = _checks.integer("n_fft", n_fft, 2), _checks.integer("n_iter", n_iter, 0)
        self.win_length = self.n_fft if win_length is None else _checks.integer("win_length", win_length)
        self.hop_length = _checks.integer("hop_length", self.win_length // 2 if hop_length is None else hop_length)
        self.power, self.momentum, self.length = _checks.positive("power", power), momentum, length
        self.rand_init = rand_init
        self.synchronisation = _checks.one_of("synchronisation", synchronisation, _SYNCHRONISATIONS)
        window = ordinary_window(self.n_fft, self.hop_length, win_length, window_fn, wkwargs)
        self._knots = knots_at(LINEAR_KNOTS, self._build(window, center, pad_mode, normalized, scale))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "scale" not in state:  # Pickled by 0.1.0, which had other tables and none of the later settings.
            device, hop = self.window.device, self._build(self._host_tables["window"], True, "reflect", False, "linear")
            self._knots = knots_at(LINEAR_KNOTS, hop)
            self.to(device)

    def forward(
        self, specgram: Tensor, length: int | None = None, *, lengths: Tensor | None = None, start: Tensor | None = None
    ) -> Tensor:
        """``(..., freq, frame)`` to ``(..., length)``.

        Args:
            length: of the result, in place of the module's.
            lengths: the samples of each item of a padded batch.
            start: a waveform whose phases the iteration begins with, in place of the estimated ones.
        """
        _checks.magnitudes(specgram, self.n_fft, self.n_fft // 2 + 1)
        return self._invert(specgram, self.length if length is None else length, lengths, start)

    def _target(self, amplitude: Tensor, mask: Tensor | None) -> Target:
        return Target(amplitude, None, mask)

    def synchronise(self, edges: Edges, lengths: Tensor | int | None = None) -> Tensor:
        if self.synchronisation == "adaptive":
            pins = real_pins(edges, self.framing, self.hop_length / self._hop, lengths)
            return self._relaxed(edges, synchronise_adaptively(edges, pins))
        phase = self._relaxed(edges, synchronise_smoothly(edges))
        # A sound in the lowest bins meets its own mirror image, and then the common turn of all phases matters.
        return turned_as_a_whole(phase, edges.freq_variance[..., 0].rsqrt())

    def _first_stft(self, amplitude: Tensor, mask: Tensor | None, synchronise: Synchroniser) -> Tensor:
        stft = super()._first_stft(amplitude, mask, synchronise)
        return stft * torch.exp(1j * _JITTER * torch.randn_like(amplitude)) if self.rand_init else stft

    def _factors(self) -> list[list[float]]:
        return schedule(self._knots, self.n_iter, self.momentum / _MOMENTUM)

    def extra_repr(self) -> str:
        return self._settings("n_fft n_iter win_length hop_length power momentum length rand_init synchronisation")
