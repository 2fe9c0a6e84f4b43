"""The chain that undoes torchaudio's transforms, with every setting read from them."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..inversion.auto import InverseSTFTMagnitude
from ..inversion.spectrogram import SpectrogramInversion
from ..inversion.spectrogram.call import OneWindowInversion
from ..inversion.spectrogram.settings import Settings, arguments_of
from ..inversion.vocoder import mel_inversion, refuse_vocoder
from ..signal_steps import SignalStep
from .chain import InverseChain
from .emphasis import Deemphasis
from .levels import Affine, FromDecibels, FromLog, MasksAsSilence
from .rows import InverseDCT, PositiveHalf
from .timing import Crop, Resample

_MASKS = ("FrequencyMasking", "TimeMasking", "SpecAugment")
_LOGARITHMS = ("AmplitudeToDB", "log")
_ON_SIGNALS = ("Preemphasis", "Resample")
_MEASUREMENTS = ("Spectrogram", "STFTMagnitude")
_KNOWN = "Spectrogram, MelSpectrogram, MFCC, LFCC, STFTMagnitude, Preemphasis, Resample, MelScale and AmplitudeToDB"
# What torchaudio's MFCC and LFCC add before they take a natural logarithm.
_LOG_OFFSET = 1e-6


class UnknownStep(ValueError):
    """A step whose settings cannot be read."""


class _Part(NamedTuple):
    """One step of a front end."""

    kind: str
    value: Any  # the transform; or for a step within one, what describes it
    place: str  # of the transform, as a user would index it


class _Filters(NamedTuple):
    filterbank: Tensor
    sample_rate: int
    is_mel: bool


def _kind(transform: Any) -> str:
    """The name of torch's, torchaudio's or our class that ``transform`` behaves as. So torchaudio is not imported."""
    if isinstance(transform, torch.jit.ScriptModule):  # It no longer tells what it is.
        return ""
    for kind in type(transform).__mro__:
        if kind.__module__.partition(".")[0] in ("torch", "torchaudio", "torch_stftpr"):
            return kind.__name__ if getattr(kind, "forward", None) is type(transform).forward else ""
    return ""


def _parts(transform: Any, place: str) -> Iterator[_Part]:
    """The plain steps within ``transform``, in their order."""
    kind = _kind(transform)
    if kind == "Sequential":
        for index, step in enumerate(transform):
            yield from _parts(step, f"{place}[{index}]")
    elif kind == "MelSpectrogram":
        yield from _parts(transform.spectrogram, place)
        yield from _parts(transform.mel_scale, place)
    elif kind == "MelScale":
        yield _Part(kind, _Filters(transform.fb, transform.sample_rate, is_mel=True), place)
    elif kind in ("MFCC", "LFCC"):
        yield from _parts(transform.MelSpectrogram if kind == "MFCC" else transform.Spectrogram, place)
        if kind == "LFCC":
            yield _Part("MelScale", _Filters(transform.filter_mat, transform.sample_rate, is_mel=False), place)
        is_log = transform.log_mels if kind == "MFCC" else transform.log_lf
        yield _Part("log", None, place) if is_log else _Part("AmplitudeToDB", transform.amplitude_to_DB, place)
        yield _Part("dct", transform.dct_mat, place)
    elif kind in (*_ON_SIGNALS, *_MEASUREMENTS, "AmplitudeToDB"):
        yield _Part(kind, transform, place)
    elif kind in _MASKS:
        if not getattr(transform, "zero_masking", True):
            warnings.warn(
                f"{place} fills its masks with the mean, so they come back as noise. Build it with zero_masking=True.",
                stacklevel=2,
            )
        yield _Part("mask", None, place)
    elif kind != "Identity":
        raise UnknownStep(
            f"inverse_of reads the settings of {_KNOWN}, but {place} is a {type(transform).__name__}. Pass "
            "sample_rate, and it finds them by playing made sounds."
        )


def _misplaced(part: _Part, rule: str) -> ValueError:
    return ValueError(f"{rule}, but {part.place} is a {part.kind} elsewhere. Reorder the steps, or undo it yourself.")


def _signal_step(part: _Part) -> SignalStep:
    if part.kind == "Preemphasis":
        return Deemphasis(part.value.coeff)
    if part.kind == "Resample":
        return Resample(int(part.value.new_freq), int(part.value.orig_freq))
    raise _misplaced(part, "a step on features must come after the spectrogram")


def _feature_steps(part: _Part, is_masked: bool) -> list[nn.Module]:
    """The steps that undo a ``part``, after which the features were perhaps masked."""
    unmasking = [MasksAsSilence()] if is_masked else []
    if part.kind == "AmplitudeToDB":
        reference = part.value.multiplier * part.value.db_multiplier
        return [*unmasking, *([Affine(1, reference)] if reference else []), FromDecibels(part.value.multiplier)]
    if part.kind == "log":
        return [*unmasking, FromLog(_LOG_OFFSET)]
    if part.kind == "dct":
        return [InverseDCT(part.value)]
    if part.kind == "MelScale":
        raise _misplaced(part, "a MelScale must follow a Spectrogram directly")
    raise _misplaced(part, "a step on the waveform must come before the one spectrogram")


def _one_window(part: _Part, filters: _Filters | None, vocoder: bool, options: dict[str, Any]) -> OneWindowInversion:
    if part.value.power is None:
        raise ValueError(
            f"inverse_of undoes magnitudes, but {part.place} has power=None, and keeps the phases. Use torchaudio's "
            "InverseSpectrogram."
        )
    arguments = arguments_of(part.value)
    if filters is None:
        return SpectrogramInversion(**arguments, **options)
    settings = Settings(**arguments, filterbank=filters.filterbank, sample_rate=filters.sample_rate)
    return mel_inversion(settings, vocoder, **options)


def read_inverse(transform: nn.Module, vocoder: bool, options: dict[str, Any]) -> InverseChain:
    """What ``inverse_of`` returns for a ``transform`` whose steps it knows."""
    parts = list(_parts(transform, "transform"))
    masked = [part for at, part in enumerate(parts) if any(other.kind == "mask" for other in parts[at:])]
    parts = [part for part in parts if part.kind != "mask"]
    index = next((index for index, part in enumerate(parts) if part.kind in _MEASUREMENTS), None)
    if index is None:
        raise ValueError("transform must take a spectrogram, but none of its steps does. Pass the whole front end.")
    measurement = parts[index]
    later = parts[index + 1 :]
    is_one_window = measurement.kind == "Spectrogram"
    filters = later.pop(0).value if is_one_window and later and later[0].kind == "MelScale" else None
    if not (filters and filters.is_mel):
        refuse_vocoder(vocoder, options, "transform makes none")

    after = [_signal_step(part) for part in reversed(parts[:index])]
    before = [step for part in reversed(later) for step in _feature_steps(part, any(part is m for m in masked))]
    if options.get("scale", "linear") != "linear" and any(part.kind in _LOGARITHMS for part in later):
        raise ValueError(
            f"inverse_of undoes the logarithm that transform takes, but scale={options['scale']!r} would undo it "
            "again. Drop scale."
        )
    stft = measurement.value
    invert: OneWindowInversion | InverseSTFTMagnitude
    if is_one_window:
        invert = _one_window(measurement, filters, vocoder, options)
        rows = filters.filterbank.shape[1] if filters else stft.n_fft // 2 + 1
        if not (filters or stft.onesided):
            before.append(PositiveHalf(stft.n_fft))
            rows = stft.n_fft
        if stft.pad:
            after.insert(0, Crop(stft.pad, stft.pad))
    else:
        invert = InverseSTFTMagnitude(stft, **options)
        rows = stft.n_bins
    rows = next((step.n_coefficients for step in before if isinstance(step, InverseDCT)), rows)
    return InverseChain(before, invert, after, rows)
