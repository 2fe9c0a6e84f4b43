"""The modules as functions on tensors, and the steps they are made of.

The inversions here build their tables on every call. Keep a module to invert more than once.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .core.docstrings import arguments_as_in
from .metrics import align_phase, magnitude_distance, relative_error, spectral_convergence
from .multiwindow.auto import InverseSTFTMagnitude
from .multiwindow.paper.algorithms import LeastSquaresInversion, PartitionedInversion, SummedInversion
from .multiwindow.polarized.neighbours import neighbour_products
from .phase.adaptive import synchronise_adaptively
from .phase.edges import Edges, edges_by_level, from_polar
from .phase.pyramid import synchronise, synchronise_smoothly
from .pipeline.mel import MelSpectrogramInversion
from .pipeline.spectrogram import SpectrogramInversion
from .stft.measurement import STFTMagnitude
from .stft.windows import Windows
from .stft.windows.custom import TensorWindows
from .stft.windows.gauss import fractional_gauss_windows
from .stft.windows.hermite import hermite_windows
from .stft.windows.polarized import polarized_windows

__all__ = [
    "Edges",
    "align_phase",
    "edges_by_level",
    "fractional_gauss_windows",
    "from_polar",
    "griffinlim",
    "hermite_windows",
    "inverse_stft_magnitude",
    "least_squares_inversion",
    "magnitude_distance",
    "mel_spectrogram_inversion",
    "neighbour_products",
    "partitioned_inversion",
    "polarized_windows",
    "relative_error",
    "spectral_convergence",
    "spectrogram_inversion",
    "stft_magnitude",
    "summed_inversion",
    "synchronise",
    "synchronise_adaptively",
    "synchronise_smoothly",
]

Family = Windows | Tensor


def _measurement(
    windows: Family, hop_length: int | None, power: float, onesided: bool, pad_mode: str | None, center: bool
) -> STFTMagnitude:
    if isinstance(windows, Tensor):
        windows = TensorWindows(windows, 1 if hop_length is None else hop_length)
    elif isinstance(windows, Windows) and hop_length not in (None, windows.hop_length):
        raise ValueError(
            f"a family of windows holds its own hop, {windows.hop_length}, but hop_length is {hop_length}. Drop it."
        )
    return STFTMagnitude(windows, power=power, onesided=onesided, pad_mode=pad_mode, center=center)


@arguments_as_in(STFTMagnitude, STFTMagnitude.forward)
def stft_magnitude(
    waveform: Tensor,
    windows: Family,
    *,
    hop_length: int | None = None,
    power: float = 1.0,
    onesided: bool = True,
    pad_mode: str | None = None,
    center: bool = True,
    lengths: Tensor | None = None,
) -> Tensor:
    """Returns the magnitudes ``(..., window, freq, frame)`` of ``STFTMagnitude``. Gradients reach a tensor of windows.

    Args:
        windows: a family of windows, or their samples ``(window, n_fft)``.
        hop_length: the samples between frames, for windows that are given as a tensor; by default 1.
    """
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    return spec(waveform, lengths=lengths)


@arguments_as_in(SummedInversion, SummedInversion.forward, stft_magnitude)
def summed_inversion(
    magnitude: Tensor,
    windows: Family,
    length: int | None = None,
    *,
    eps: float | None = None,
    hop_length: int | None = None,
    power: float = 1.0,
    onesided: bool = True,
    pad_mode: str | None = None,
    center: bool = True,
    lengths: Tensor | None = None,
) -> Tensor:
    """Returns the waveform ``(..., length)`` that ``SummedInversion`` finds."""
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    return SummedInversion(spec, eps=eps)(magnitude, length, lengths=lengths)


@arguments_as_in(PartitionedInversion, PartitionedInversion.forward, stft_magnitude)
def partitioned_inversion(
    magnitude: Tensor,
    windows: Family,
    length: int | None = None,
    *,
    eps: float | None = None,
    hop_length: int | None = None,
    power: float = 1.0,
    onesided: bool = True,
    pad_mode: str | None = None,
    center: bool = True,
    lengths: Tensor | None = None,
) -> Tensor:
    """Returns the waveform ``(..., length)`` that ``PartitionedInversion`` finds."""
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    return PartitionedInversion(spec, eps=eps)(magnitude, length, lengths=lengths)


@arguments_as_in(LeastSquaresInversion, LeastSquaresInversion.forward, stft_magnitude)
def least_squares_inversion(
    magnitude: Tensor,
    windows: Family,
    length: int | None = None,
    *,
    eps: float | None = None,
    completion_rounds: int = 0,
    hop_length: int | None = None,
    power: float = 1.0,
    onesided: bool = True,
    pad_mode: str | None = None,
    center: bool = True,
    lengths: Tensor | None = None,
) -> Tensor:
    """Returns the waveform ``(..., length)`` that ``LeastSquaresInversion`` finds."""
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    return LeastSquaresInversion(spec, eps=eps, completion_rounds=completion_rounds)(magnitude, length, lengths=lengths)


@arguments_as_in(InverseSTFTMagnitude, InverseSTFTMagnitude.forward, stft_magnitude)
def inverse_stft_magnitude(
    magnitude: Tensor,
    windows: Family,
    length: int | None = None,
    *,
    n_iter: int = 0,
    robust: bool = False,
    weights: Sequence[float] | None = None,
    start: Tensor | None = None,
    hop_length: int | None = None,
    power: float = 1.0,
    onesided: bool = True,
    pad_mode: str | None = None,
    center: bool = True,
    lengths: Tensor | None = None,
) -> Tensor:
    """Returns the waveform ``(..., length)`` that ``InverseSTFTMagnitude`` finds."""
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    invert = InverseSTFTMagnitude(spec, n_iter=n_iter, robust=robust, weights=weights)
    return invert(magnitude, length, lengths=lengths, start=start)


@arguments_as_in(SpectrogramInversion.forward, SpectrogramInversion)
def spectrogram_inversion(
    specgram: Tensor,
    n_fft: int = 400,
    *,
    n_iter: int = 16,
    hop_length: int | None = None,
    power: float = 2.0,
    momentum: float = 0.99,
    rand_init: bool = False,
    synchronisation: str = "adaptive",
    win_length: int | None = None,
    window_fn: Callable[..., Tensor] = torch.hann_window,
    wkwargs: dict[str, Any] | None = None,
    center: bool = True,
    pad_mode: str = "reflect",
    normalized: bool | str = False,
    scale: str = "linear",
    hold_phase: bool | None = None,
    stereo: bool = False,
    length: int | None = None,
    lengths: Tensor | None = None,
    start: Tensor | None = None,
    reference: Tensor | None = None,
    missing: Tensor | None = None,
) -> Tensor:
    """Returns the sound ``(..., length)`` that ``SpectrogramInversion`` finds."""
    arguments = dict(locals())
    call = {name: arguments.pop(name) for name in ("specgram", "lengths", "start", "reference", "missing")}
    return SpectrogramInversion(**arguments)(**call)


@arguments_as_in(SpectrogramInversion, SpectrogramInversion.forward)
def griffinlim(
    specgram: Tensor,
    window: Tensor,
    n_fft: int,
    hop_length: int,
    win_length: int,
    power: float,
    n_iter: int,
    momentum: float,
    length: int | None,
    rand_init: bool,
) -> Tensor:
    """Returns the sound of ``SpectrogramInversion``, for the arguments of ``torchaudio.functional.griffinlim``.

    Args:
        window: the window, of ``win_length`` samples.
        hop_length: the samples between frames.
        win_length: the samples of the window.
        length: the samples of the result.
    """
    settings = n_fft, n_iter, win_length, hop_length, lambda _: window, power, None, momentum, length, rand_init
    return SpectrogramInversion(*settings)(specgram)


@arguments_as_in(MelSpectrogramInversion.from_filterbank, MelSpectrogramInversion.forward)
def mel_spectrogram_inversion(
    mel_specgram: Tensor,
    mel: Any,
    sample_rate: int | None = None,
    n_fft: int | None = None,
    hop_length: int | None = None,
    *,
    n_iter: int = 32,
    power: float | None = None,
    win_length: int | None = None,
    window_fn: Callable[..., Tensor] = torch.hann_window,
    wkwargs: dict[str, Any] | None = None,
    center: bool = True,
    pad_mode: str = "reflect",
    normalized: bool | str = False,
    scale: str = "linear",
    hold_phase: bool | None = None,
    stereo: bool = False,
    length: int | None = None,
    lengths: Tensor | None = None,
    start: Tensor | None = None,
    reference: Tensor | None = None,
    missing: Tensor | None = None,
) -> Tensor:
    """Returns the sound ``(..., length)`` that ``MelSpectrogramInversion`` finds.

    Args:
        mel: torchaudio's ``MelSpectrogram``; or a filterbank, which needs the next three and ``power`` too.
    """
    stft = dict(locals())
    call = {name: stft.pop(name) for name in ("mel_specgram", "length", "lengths", "start", "reference", "missing")}
    options = {name: stft.pop(name) for name in ("n_iter", "scale", "hold_phase", "stereo")}
    defaults = inspect.signature(mel_spectrogram_inversion).parameters
    if not isinstance(stft.pop("mel"), nn.Module):
        invert = MelSpectrogramInversion.from_filterbank(mel, **stft, **options)
    elif all(defaults[name].default == value for name, value in stft.items()):
        invert = MelSpectrogramInversion(mel, **options)
    else:
        raise TypeError(
            "mel_spectrogram_inversion reads the settings of the STFT from a MelSpectrogram, but some were given too. "
            "Drop them, or pass the filterbank."
        )
    return invert(**call)
