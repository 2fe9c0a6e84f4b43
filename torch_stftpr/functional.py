"""The modules as functions on tensors, and the steps they are made of.

The inversions here build their tables on every call. Keep a module to invert more than once.
"""

from typing import Any

from torch import Tensor, nn

from .inversion.auto import InverseSTFTMagnitude
from .inversion.base import Inversion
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


def _taken(options: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Those of ``keys`` that ``options`` has, which loses them."""
    return {key: options.pop(key) for key in keys if key in options}


def _measurement(windows: Family, options: dict[str, Any]) -> STFTMagnitude:
    """The measurement that ``options`` describe, which loses the keys that are used."""
    family = TensorWindows(windows, options.pop("hop_length", 1)) if isinstance(windows, Tensor) else windows
    return STFTMagnitude(family, **_taken(options, "power", "onesided", "pad_mode", "center"))


def _invert(kind: type[Inversion], magnitude: Tensor, windows: Family, length: int | None, **options: Any) -> Tensor:
    spec = _measurement(windows, options)
    call = _taken(options, "lengths", "start")
    return kind(spec, **options)(magnitude, length, **call)


def stft_magnitude(waveform: Tensor, windows: Family, **options: Any) -> Tensor:
    """``STFTMagnitude``, for a window family or a ``(window, n_fft)`` tensor with an optional ``hop_length``.

    Gradients reach a tensor of windows.

    Args:
        waveform: the sound ``(..., time)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        **options: keyword arguments of the module and of its call.
    """
    return _measurement(windows, options)(waveform, **options)


def summed_inversion(magnitude: Tensor, windows: Family, length: int | None = None, **options: Any) -> Tensor:
    """``SummedInversion``. ``options`` are its own and those given to ``stft_magnitude``.

    Args:
        magnitude: the measurement ``(..., window, freq, frame)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        length: of the result, in samples.
        **options: keyword arguments of the module and of its call.
    """
    return _invert(SummedInversion, magnitude, windows, length, **options)


def partitioned_inversion(magnitude: Tensor, windows: Family, length: int | None = None, **options: Any) -> Tensor:
    """``PartitionedInversion``. ``options`` are its own and those given to ``stft_magnitude``.

    Args:
        magnitude: the measurement ``(..., window, freq, frame)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        length: of the result, in samples.
        **options: keyword arguments of the module and of its call.
    """
    return _invert(PartitionedInversion, magnitude, windows, length, **options)


def least_squares_inversion(magnitude: Tensor, windows: Family, length: int | None = None, **options: Any) -> Tensor:
    """``LeastSquaresInversion``. ``options`` are its own and those given to ``stft_magnitude``.

    Args:
        magnitude: the measurement ``(..., window, freq, frame)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        length: of the result, in samples.
        **options: keyword arguments of the module and of its call.
    """
    return _invert(LeastSquaresInversion, magnitude, windows, length, **options)


def inverse_stft_magnitude(magnitude: Tensor, windows: Family, length: int | None = None, **options: Any) -> Tensor:
    """``InverseSTFTMagnitude``. ``options`` are its own and those given to ``stft_magnitude``.

    Args:
        magnitude: the measurement ``(..., window, freq, frame)``.
        windows: a family of windows, or their samples ``(window, n_fft)``.
        length: of the result, in samples.
        **options: keyword arguments of the module and of its call.
    """
    return _invert(InverseSTFTMagnitude, magnitude, windows, length, **options)


def spectrogram_inversion(specgram: Tensor, n_fft: int = 400, **options: Any) -> Tensor:
    """``SpectrogramInversion``, with the keyword arguments of the module and of its call.

    Args:
        specgram: the magnitudes ``(..., freq, frame)``.
        n_fft: the samples in a frame.
        **options: keyword arguments of the module and of its call.
    """
    call = _taken(options, "lengths", "start")
    return SpectrogramInversion(n_fft, **options)(specgram, **call)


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
    """``SpectrogramInversion``, with the arguments of ``torchaudio.functional.griffinlim``.

    Args:
        specgram: the magnitudes ``(..., freq, frame)``.
        window: the window, of ``win_length`` samples.
        n_fft: the samples in a frame.
        hop_length: the samples between frames.
        win_length: the samples of the window.
        power: the exponent of the magnitudes.
        n_iter: steps of the iteration.
        momentum: scales its momentum.
        length: of the result, in samples.
        rand_init: add noise to the first phases.
    """
    settings = n_fft, n_iter, win_length, hop_length, lambda _: window, power, None, momentum, length, rand_init
    return SpectrogramInversion(*settings)(specgram)


def mel_spectrogram_inversion(mel_specgram: Tensor, mel: Any, *sizes: int, **options: Any) -> Tensor:
    """``MelSpectrogramInversion``, with the keyword arguments of the module and of its call.

    Args:
        mel_specgram: the mel spectrogram ``(..., mel, frame)``.
        mel: torchaudio's ``MelSpectrogram``, or a filterbank.
        *sizes: after a filterbank: ``sample_rate``, ``n_fft`` and ``hop_length``.
        **options: keyword arguments of the module and of its call.
    """
    call = _taken(options, "length", "lengths", "start")
    build: Any = MelSpectrogramInversion if isinstance(mel, nn.Module) else MelSpectrogramInversion.from_filterbank
    return build(mel, *sizes, **options)(mel_specgram, **call)
