"""An approximate inversion of a mel spectrogram."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.docstrings import arguments_as_in
from ..solvers.mel import MelSolver
from ..solvers.settings import Settings, mel_settings
from ..solvers.solver import Solver
from .driver import invert
from .one_window import OneWindowInversion
from .request import Request
from .spectrogram import SpectrogramInversion


class MelSpectrogramInversion(OneWindowInversion):
    """Takes a mel spectrogram ``(..., mel, frame)``, and returns a sound ``(..., time)``. It has no weights.

    It replaces ``InverseMelScale`` followed by ``GriffinLim``. A mel does not give the waveform back: the result
    sounds like it, and has nearly the given mel. Frequencies that no filter covers come back silent.

    Args:
        mel: a ``torchaudio.transforms.MelSpectrogram``, from which every setting is taken. For a mel that was made in
            another way, use ``from_filterbank``.
        n_iter: the number of iterations.
        scale: ``"linear"``, or the ``"log"``, ``"log10"`` or ``"db"`` of the mel. Decibels are ``10·log10`` of a mel
            of power 2, and ``20·log10`` of one of power 1.
        hold_phase: with ``True``, gradients treat the phases as constants. **Use that to train.** ``False`` gives the
            exact derivative, which is chaotic. So does ``None``, with a warning if there are more than four iterations.
        stereo: the axis before ``mel`` holds audio channels, which come back in phase with each other.

    Examples:
        >>> import torchaudio
        >>> mel = torchaudio.transforms.MelSpectrogram(16000, n_fft=1024, hop_length=256, n_mels=80)
        >>> MelSpectrogramInversion(mel)(mel(torch.randn(2, 4000)), length=4000).shape
        torch.Size([2, 4000])
    """

    fixed = (*OneWindowInversion.fixed, "sample_rate", "n_mels", "power")

    def __init__(
        self, mel: Any, *, n_iter: int = 32, scale: str = "linear", hold_phase: bool | None = None, stereo: bool = False
    ) -> None:
        settings = mel_settings(mel)
        self._hold(settings, MelSolver(settings), scale, hold_phase, stereo)
        self.n_iter = n_iter
        self.pickle_as(mel=settings.arguments(), n_iter=n_iter, scale=scale, hold_phase=hold_phase, stereo=stereo)

    def _hold(self, settings: Settings, solver: Solver, scale: str, hold_phase: bool | None, stereo: bool) -> None:
        super().__init__(settings, solver, scale, hold_phase, stereo)
        self.sample_rate = settings.sample_rate
        self.n_mels = settings.n_rows

    @classmethod
    @arguments_as_in(SpectrogramInversion)
    def from_filterbank(
        cls,
        filterbank: Any,
        sample_rate: int,
        n_fft: int,
        hop_length: int,
        *,
        power: float,
        win_length: int | None = None,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: str = "reflect",
        normalized: bool | str = False,
        n_iter: int = 32,
        scale: str = "linear",
        hold_phase: bool | None = None,
        stereo: bool = False,
    ) -> "MelSpectrogramInversion":
        """Returns the inversion of ``filterbank`` times a spectrogram, such as librosa's, Whisper's or a vocoder's mel.

        Args:
            filterbank: a tensor or an array, ``(freq, mel)`` or ``(mel, freq)``; a square one is read as the first. It
                may be singular, have empty filters, or stop below Nyquist.
            sample_rate: the sample rate, in Hz.
            hop_length: the samples between frames.
            power: the exponent of the spectrogram that the filters were applied to.
            pad_mode: how the signal was padded. librosa pads with ``"constant"``.
            scale: ``"linear"``, or the ``"log"``, ``"log10"`` or ``"db"`` of the mel.
            stereo: whether the axis before ``mel`` holds audio channels, which are to stay in phase.
        """
        mel = {name: value for name, value in locals().items() if name != "cls"}
        options = {name: mel.pop(name) for name in ("n_iter", "scale", "hold_phase", "stereo")}
        return cls(mel, **options)

    @arguments_as_in(OneWindowInversion.forward)
    def forward(
        self,
        mel_specgram: Tensor,
        length: int | None = None,
        *,
        lengths: Tensor | None = None,
        start: Tensor | None = None,
        reference: Tensor | None = None,
        missing: Tensor | None = None,
    ) -> Tensor:
        """Takes a mel spectrogram ``(..., mel, frame)``, and returns its sound ``(..., length)``.

        Args:
            mel_specgram: the mel spectrogram.
        """
        return invert(self, *self.checked(mel_specgram, Request(length, lengths, start, reference, missing)))

    def check(self, values: Tensor) -> None:
        checks.real_array("mel_specgram", values, "(..., mel, frame)", 2)
        rows, frames = values.shape[-2:]
        if rows != self.n_mels:
            remedy = "did you swap the last two axes?" if frames == self.n_mels else "use the same filterbank."
            remedy = "for a linear spectrogram use SpectrogramInversion." if rows == self.n_fft // 2 + 1 else remedy
            raise ValueError(
                f"mel_specgram has {frames} frames of {rows} bands, but the filterbank has {self.n_mels}. The layout "
                f"is (..., mel, frame); {remedy}"
            )

    def extra_repr(self) -> str:
        return self._settings("sample_rate n_mels n_fft n_iter win_length hop_length power")
