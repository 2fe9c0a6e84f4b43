"""The modules as functions on tensors, and the steps they are made of.

The inversions here build their tables on every call. Keep a module to invert more than once.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .inversion.auto import InverseSTFTMagnitude
from .inversion.paper import LeastSquaresInversion, PartitionedInversion, SummedInversion
from .inversion.polarized.neighbours import neighbour_products
from .inversion.spectrogram import MelSpectrogramInversion, SpectrogramInversion
from .measurement import STFTMagnitude
from .metrics import align_phase, magnitude_distance, relative_error, spectral_convergence
from .phase.adaptive import synchronise_adaptively
from .phase.edges import Edges, edges_by_level, from_polar
from .phase.pyramid import synchronise, synchronise_smoothly
from .windows import Windows
from .windows.custom import TensorWindows
from .windows.gauss import fractional_gauss_windows
from .windows.hermite import hermite_windows
from .windows.polarized import polarized_windows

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
        waveform: the sound ``(..., time)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        hop_length: the samples between frames, for windows that are given as a tensor; by default 1.
        power: the exponent of the magnitudes.
        onesided: whether only the bins ``0 … n_fft // 2`` are kept.
        pad_mode: how the signal is padded, as in ``STFTMagnitude``.
        center: ``False`` if it is not padded at all.
        lengths: the samples of each item of a padded batch.
    """
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    return spec(waveform, lengths=lengths)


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
    """Returns the waveform ``(..., length)`` that ``SummedInversion`` finds.

    Args:
        magnitude: the measurement ``(..., window, freq, frame)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        length: the samples of the result.
        eps: the threshold of the paper's rule; by default it comes from the windows.
        hop_length: the samples between frames, for windows that are given as a tensor; by default 1.
        power: the exponent of the magnitudes.
        onesided: whether only the bins ``0 … n_fft // 2`` are kept.
        pad_mode: how the signal is padded, as in ``STFTMagnitude``.
        center: ``False`` if it is not padded at all.
        lengths: the samples of each item of a padded batch.
    """
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    return SummedInversion(spec, eps=eps)(magnitude, length, lengths=lengths)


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
    """Returns the waveform ``(..., length)`` that ``PartitionedInversion`` finds.

    Args:
        magnitude: the measurement ``(..., window, freq, frame)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        length: the samples of the result.
        eps: the threshold of the paper's rule; by default it comes from the windows.
        hop_length: the samples between frames, for windows that are given as a tensor; by default 1.
        power: the exponent of the magnitudes.
        onesided: whether only the bins ``0 … n_fft // 2`` are kept.
        pad_mode: how the signal is padded, as in ``STFTMagnitude``.
        center: ``False`` if it is not padded at all.
        lengths: the samples of each item of a padded batch.
    """
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    return PartitionedInversion(spec, eps=eps)(magnitude, length, lengths=lengths)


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
    """Returns the waveform ``(..., length)`` that ``LeastSquaresInversion`` finds.

    Args:
        magnitude: the measurement ``(..., window, freq, frame)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        length: the samples of the result.
        eps: the threshold of the paper's rule; by default it comes from the windows.
        completion_rounds: rounds that fill in what lies below the threshold.
        hop_length: the samples between frames, for windows that are given as a tensor; by default 1.
        power: the exponent of the magnitudes.
        onesided: whether only the bins ``0 … n_fft // 2`` are kept.
        pad_mode: how the signal is padded, as in ``STFTMagnitude``.
        center: ``False`` if it is not padded at all.
        lengths: the samples of each item of a padded batch.
    """
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    return LeastSquaresInversion(spec, eps=eps, completion_rounds=completion_rounds)(magnitude, length, lengths=lengths)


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
    """Returns the waveform ``(..., length)`` that ``InverseSTFTMagnitude`` finds.

    Args:
        magnitude: the measurement ``(..., window, freq, frame)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        length: the samples of the result.
        n_iter: steps of refinement.
        robust: keep the waveform under noise, at a cost in time.
        weights: how far refinement trusts each window.
        start: a waveform whose phases to begin with.
        hop_length: the samples between frames, for windows that are given as a tensor; by default 1.
        power: the exponent of the magnitudes.
        onesided: whether only the bins ``0 … n_fft // 2`` are kept.
        pad_mode: how the signal is padded, as in ``STFTMagnitude``.
        center: ``False`` if it is not padded at all.
        lengths: the samples of each item of a padded batch.
    """
    spec = _measurement(windows, hop_length, power, onesided, pad_mode, center)
    invert = InverseSTFTMagnitude(spec, n_iter=n_iter, robust=robust, weights=weights)
    return invert(magnitude, length, lengths=lengths, start=start)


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
) -> Tensor:
    """Returns the sound ``(..., length)`` that ``SpectrogramInversion`` finds.

    Args:
        specgram: the magnitudes ``(..., freq, frame)``.
        n_fft: the samples in a frame.
        n_iter: steps of the iteration.
        hop_length: the samples between frames.
        power: the exponent of the magnitudes.
        momentum: scales the momentum of the iteration.
        rand_init: add noise to the first phases.
        synchronisation: ``"adaptive"`` or ``"pyramid"``.
        win_length: the samples of the window; by default ``n_fft``.
        window_fn: makes the window from its length.
        wkwargs: more arguments of ``window_fn``.
        center: whether the frames were centred.
        pad_mode: how the signal was padded for that.
        normalized: what the STFT was divided by.
        scale: ``"linear"``, ``"log"``, ``"log10"`` or ``"db"``.
        hold_phase: whether gradients treat the phases as constants.
        stereo: whether the axis before the rows holds audio channels.
        length: the samples of the result.
        lengths: the samples of each item of a padded batch.
        start: a waveform whose phases to begin with.
    """
    invert = SpectrogramInversion(
        n_fft,
        n_iter=n_iter,
        hop_length=hop_length,
        power=power,
        momentum=momentum,
        rand_init=rand_init,
        synchronisation=synchronisation,
        win_length=win_length,
        window_fn=window_fn,
        wkwargs=wkwargs,
        center=center,
        pad_mode=pad_mode,
        normalized=normalized,
        scale=scale,
        hold_phase=hold_phase,
        stereo=stereo,
    )
    return invert(specgram, length, lengths=lengths, start=start)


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
        specgram: the magnitudes ``(..., freq, frame)``.
        window: the window, of ``win_length`` samples.
        n_fft: the samples in a frame.
        hop_length: the samples between frames.
        win_length: the samples of the window.
        power: the exponent of the magnitudes.
        n_iter: steps of the iteration.
        momentum: scales its momentum.
        length: the samples of the result.
        rand_init: add noise to the first phases.
    """
    settings = n_fft, n_iter, win_length, hop_length, lambda _: window, power, None, momentum, length, rand_init
    return SpectrogramInversion(*settings)(specgram)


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
) -> Tensor:
    """Returns the sound ``(..., length)`` that ``MelSpectrogramInversion`` finds.

    Args:
        mel_specgram: the mel spectrogram ``(..., mel, frame)``.
        mel: torchaudio's ``MelSpectrogram``; or a filterbank, which needs the next three and ``power`` too.
        sample_rate: the sample rate, in Hz.
        n_fft: the samples in a frame.
        hop_length: the samples between frames.
        n_iter: steps of the iteration.
        power: the exponent of the magnitudes.
        win_length: the samples of the window; by default ``n_fft``.
        window_fn: makes the window from its length.
        wkwargs: more arguments of ``window_fn``.
        center: whether the frames were centred.
        pad_mode: how the signal was padded for that.
        normalized: what the STFT was divided by.
        scale: ``"linear"``, ``"log"``, ``"log10"`` or ``"db"``.
        hold_phase: whether gradients treat the phases as constants.
        stereo: whether the axis before the rows holds audio channels.
        length: the samples of the result.
        lengths: the samples of each item of a padded batch.
        start: a waveform whose phases to begin with.
    """
    sizes: dict[str, Any] = dict(sample_rate=sample_rate, n_fft=n_fft, hop_length=hop_length)
    stft: dict[str, Any] = dict(
        power=power,
        win_length=win_length,
        window_fn=window_fn,
        wkwargs=wkwargs,
        center=center,
        pad_mode=pad_mode,
        normalized=normalized,
    )
    options: dict[str, Any] = dict(n_iter=n_iter, scale=scale, hold_phase=hold_phase, stereo=stereo)
    defaults = inspect.signature(mel_spectrogram_inversion).parameters
    if not isinstance(mel, nn.Module):
        invert = MelSpectrogramInversion.from_filterbank(mel, **sizes, **stft, **options)
    elif all(defaults[name].default == value for name, value in (sizes | stft).items()):
        invert = MelSpectrogramInversion(mel, **options)
    else:
        raise TypeError(
            "mel_spectrogram_inversion reads the settings of the STFT from a MelSpectrogram, but some were given too. "
            "Drop them, or pass the filterbank."
        )
    return invert(mel_specgram, length, lengths=lengths, start=start)
