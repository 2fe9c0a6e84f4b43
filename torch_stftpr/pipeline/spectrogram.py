"""An approximate inversion of one ordinary spectrogram, called as ``torchaudio.transforms.GriffinLim`` is."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..solvers.settings import STFT_NAMES, Settings
from ..solvers.spectrogram import SpectrogramSolver
from .one_window import OneWindowInversion, of_the_solver

_OPTIONS = ("n_iter", "momentum", "length", "rand_init", "synchronisation", "scale", "hold_phase", "stereo")


def _momentum(name: str, value: float) -> float:
    if not 0 <= value < 1:
        raise ValueError(f"{name} must lie in [0, 1), but is {value}. Use the default, 0.99.")
    return value


class SpectrogramInversion(OneWindowInversion):
    """Takes a spectrogram ``(..., freq, frame)``, and returns a sound ``(..., time)``, as ``GriffinLim`` does.

    One spectrogram does not give the waveform back. The result sounds like it, with a spectrogram close to the
    given one. Phases are first estimated from the magnitudes, then refined for ``n_iter`` iterations.

    The positional arguments are GriffinLim's, with two other defaults: ``n_iter`` is 16, and ``rand_init`` is off.

    Args:
        n_fft: the samples in a frame.
        n_iter: the number of iterations.
        win_length: the samples of the window; by default ``n_fft``.
        hop_length: the samples between frames; by default half of ``win_length``.
        window_fn: makes the window from its length.
        power: the exponent of the magnitudes: 1 for amplitudes, 2 for their squares.
        wkwargs: more arguments of ``window_fn``.
        momentum: scales the momentum of the iteration.
        length: the samples of the result, unless the call gives one.
        rand_init: add noise to the first phases, for a different result on each call.
        center: whether the signal was padded so that the frames are centred, as in torchaudio's ``Spectrogram``.
        pad: the zeros that were put on both sides of the signal first, as in ``Spectrogram``.
        pad_mode: how the signal was padded, as in ``Spectrogram``.
        normalized: what the STFT was divided by, as in ``Spectrogram``.
        scale: ``"linear"``, or the ``"log"``, ``"log10"`` or ``"db"`` of the spectrogram. Decibels are
            ``20·log10`` of the amplitude, which is ``10·log10`` of the power.
        synchronisation: ``"pyramid"`` is a little less accurate than ``"adaptive"``, but has fixed shapes: it
            compiles, exports, maps, and never waits for the device.
        hold_phase: with ``True``, gradients treat the phases as constants. **Use that to train.** ``False`` gives the
            exact derivative, which is chaotic. So does ``None``, with a warning if there are more than four iterations.
        stereo: the axis before ``freq`` holds audio channels, which come back in phase with each other.

    Examples:
        >>> SpectrogramInversion(n_fft=512, hop_length=128)(torch.rand(2, 257, 11)).shape
        torch.Size([2, 1280])
    """

    validators = OneWindowInversion.validators | {
        "power": checks.positive,
        "momentum": _momentum,
        "length": checks.optional_integer,
        "rand_init": checks.switch,
        "synchronisation": checks.choice("adaptive", "pyramid"),
    }
    takes_stft = True
    momentum = of_the_solver("momentum")
    rand_init = of_the_solver("rand_init")
    synchronisation = of_the_solver("synchronisation")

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
        pad: int = 0,
        pad_mode: str = "reflect",
        normalized: bool | str = False,
        scale: str = "linear",
        synchronisation: str = "adaptive",
        hold_phase: bool | None = None,
        stereo: bool = False,
    ) -> None:
        if isinstance(n_fft, torch.nn.Module):
            raise TypeError(
                f"n_fft must be a number, but is a {type(n_fft).__name__}. Pass a Spectrogram to inverse_of, a "
                "MelSpectrogram to MelSpectrogramInversion, and an STFTMagnitude to InverseSTFTMagnitude."
            )
        given = locals()
        settings = Settings(window_fn=window_fn, wkwargs=wkwargs, **{name: given[name] for name in STFT_NAMES})
        super().__init__(settings, SpectrogramSolver(settings), scale, hold_phase, stereo)
        self.n_iter = n_iter
        self.momentum = momentum
        self.length = length
        self.rand_init = rand_init
        self.synchronisation = synchronisation
        self.pickle_as(**settings.arguments(), **{name: given[name] for name in _OPTIONS})

    def extra_repr(self) -> str:
        return self._settings("n_fft n_iter win_length hop_length power momentum length rand_init synchronisation")
