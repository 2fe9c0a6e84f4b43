"""The description of a front end that is made of torchaudio's transforms, with every setting read from them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core.warning import warn
from ..pipeline.feature_stages import (
    AUDIBLE_SPAN,
    CLIPPED_BY,
    Affine,
    AsSilence,
    BelowPeak,
    FeatureStage,
    FromDecibels,
    FromLog,
    InverseDCT,
    PositiveHalf,
)
from ..pipeline.inverse_chain import Layout
from ..pipeline.waveform_stages import Deemphasis, Resample
from ..solvers.settings import torchaudio_settings
from ..stft.waveform_stage import WaveformStage
from .description import FrontEnd

_MASKS = ("FrequencyMasking", "TimeMasking", "SpecAugment")
_LOGARITHMS = ("AmplitudeToDB", "log")
_ON_SIGNALS = ("Preemphasis", "Resample")
_MEASUREMENTS = ("Spectrogram", "STFTMagnitude")
_KNOWN = "Spectrogram, MelSpectrogram, MFCC, LFCC, STFTMagnitude, Preemphasis, Resample, MelScale and AmplitudeToDB"
# What torchaudio's MFCC and LFCC add before they take a natural logarithm.
_LOG_OFFSET = 1e-6


class UnknownStage(ValueError):
    """A stage whose settings cannot be read."""


class _Part(NamedTuple):
    """One stage of a front end."""

    kind: str
    value: Any  # the transform; or for a stage within one, what describes it
    place: str  # of the transform, as a user would index it


class _Filters(NamedTuple):
    filterbank: Tensor
    sample_rate: int
    is_mel: bool


def _kind(transform: Any) -> str:
    """The name of the class of torch, torchaudio or this package that ``transform`` behaves as, if any."""
    if isinstance(transform, torch.jit.ScriptModule):  # It no longer tells what it is.
        return ""
    for kind in type(transform).__mro__:
        if kind.__module__.partition(".")[0] in ("torch", "torchaudio", "torch_stftpr"):
            return kind.__name__ if getattr(kind, "forward", None) is type(transform).forward else ""
    return ""


def _parts(transform: Any, place: str) -> Iterator[_Part]:
    """The plain stages within ``transform``, in their order."""
    kind = _kind(transform)
    if kind == "Sequential":
        for index, stage in enumerate(transform):
            yield from _parts(stage, f"{place}[{index}]")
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
            warn(f"{place} fills its masks with the mean, so they come back as noise. Build it with zero_masking=True.")
        yield _Part("mask", None, place)
    elif kind != "Identity":
        raise UnknownStage(
            f"inverse_of reads the settings of {_KNOWN}, but {place} is a {type(transform).__name__}. Pass "
            "sample_rate, and it finds them by calling it on test signals."
        )


def _misplaced(part: _Part, rule: str) -> ValueError:
    return ValueError(f"{rule}, but {part.place} is a {part.kind} elsewhere. Reorder the stages, or undo it yourself.")


def _waveform_stage(part: _Part) -> WaveformStage:
    if part.kind == "Preemphasis":
        return Deemphasis(part.value.coeff)
    if part.kind == "Resample":
        return Resample(int(part.value.new_freq), int(part.value.orig_freq))
    raise _misplaced(part, "a stage on features must come after the spectrogram")


def _feature_stages(part: _Part, is_masked: bool) -> list[FeatureStage]:
    """The stages that undo a ``part``, after which the features were perhaps masked."""
    unmasking = [AsSilence(whole_frames=False)] if is_masked else []
    if part.kind == "AmplitudeToDB":
        reference = part.value.multiplier * part.value.db_multiplier
        span = part.value.top_db
        floor = [BelowPeak(span, CLIPPED_BY)] if span and span < AUDIBLE_SPAN else []
        shift = [Affine(1, reference)] if reference else []
        return [*unmasking, *floor, *shift, FromDecibels(part.value.multiplier)]
    if part.kind == "log":
        return [*unmasking, FromLog(offset=_LOG_OFFSET)]
    if part.kind == "dct":
        return [InverseDCT(part.value)]
    if part.kind == "MelScale":
        raise _misplaced(part, "a MelScale must follow a Spectrogram directly")
    raise _misplaced(part, "a stage on the waveform must come before the one spectrogram")


def read_front_end(transform: nn.Module) -> FrontEnd:
    """The description of a ``transform``. Raises ``UnknownStage`` if the settings of a part cannot be read."""
    parts = list(_parts(transform, "transform"))
    masked = [part for at, part in enumerate(parts) if any(other.kind == "mask" for other in parts[at:])]
    parts = [part for part in parts if part.kind != "mask"]
    index = next((index for index, part in enumerate(parts) if part.kind in _MEASUREMENTS), None)
    if index is None:
        raise ValueError("transform must take a spectrogram, but none of its stages does. Pass the whole front end.")
    measurement = parts[index]
    later = parts[index + 1 :]
    is_one_window = measurement.kind == "Spectrogram"
    filters = later.pop(0).value if is_one_window and later and later[0].kind == "MelScale" else None
    after = [_waveform_stage(part) for part in reversed(parts[:index])]
    before = [stage for part in reversed(later) for stage in _feature_stages(part, any(part is m for m in masked))]
    stft = measurement.value
    if not is_one_window:
        rows = stft.n_bins
    elif stft.power is None:
        raise ValueError(
            f"inverse_of undoes magnitudes, but {measurement.place} has power=None, and keeps the phases. Use "
            "torchaudio's InverseSpectrogram."
        )
    else:
        is_two_sided = not (filters or stft.onesided)
        before += [PositiveHalf(stft.n_fft)] if is_two_sided else []
        stft = torchaudio_settings(stft, *(filters[:2] if filters else ()))
        rows = stft.n_fft if is_two_sided else stft.n_rows
    rows = next((stage.n_coefficients for stage in before if isinstance(stage, InverseDCT)), rows)
    scale = "linear" if any(part.kind in _LOGARITHMS for part in later) else None
    return FrontEnd(stft, Layout(rows), scale, before, after, is_mel=bool(filters and filters.is_mel))
