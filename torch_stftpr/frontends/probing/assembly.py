"""Turns the findings of probing into the description of a front end."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...core import checks
from ...core.warning import warn
from ...pipeline.feature_stages import (
    AUDIBLE_SPAN,
    Affine,
    AsSilence,
    BelowFloor,
    BelowPeak,
    FeatureStage,
    FromLog,
    PickRows,
    Power,
)
from ...pipeline.inverse_chain import Layout
from ...pipeline.waveform_stages import Crop, Deemphasis, Resample
from ...solvers.settings import Settings
from ...stft.resampling import Resampler
from ...stft.waveform_stage import WaveformStage
from ..description import FrontEnd
from .curve import Curve
from .extractor import Extractor, modules_kept, noise, seeded
from .findings import Findings, described, find, is_spectrogram, synthetic_speech
from .timing import find_timing, length_of_a_new_frame, padding_frame, probe_rate

# A band that was clipped at a floor is taken to lie this many times below it.
_BELOW_FLOOR = 10.0
# Of a longer ``like``, only so many seconds are used.
_LIKE_SECONDS = 60


def _checked_like(like: Any, sample_rate: float) -> Tensor:
    sound = torch.from_numpy(np.array(like)) if isinstance(like, np.ndarray) else like
    checks.real_array("like", sound, "(time,)", 1)
    sound = sound.detach().cpu().double().squeeze()
    if sound.ndim != 1 or not sound.isfinite().all() or not sound.any():
        raise ValueError(
            f"like must be one finite waveform (time,) that is not silent, but has shape {tuple(like.shape)} and the "
            f"peak {sound.abs().max():g}. Pass one channel of a recording at {sample_rate} Hz."
        )
    return sound[: _LIKE_SECONDS * probe_rate(sample_rate)]


def _level_of(findings: Findings, like: Tensor | None, sample_rate: float) -> Curve:
    """The curve of features with per-utterance CMVN, as it would be for a recording ``like`` the user's."""
    made = findings.curve_for(synthetic_speech(findings.timing))
    if like is None:
        warn(
            "these features are normalised by the utterance (CMVN), so they lack the level of each band. A synthetic "
            "voice gives it now, which may be 10 dB off. Pass like=, a recording of the same kind."
        )
        return made
    rate = findings.timing.rate
    own = findings.curve_for(like if rate == sample_rate else Resampler(int(sample_rate), int(rate))(like[None])[0])
    is_told = own.factor.isfinite()
    if is_told.double().mean() < 0.5:
        raise ValueError(
            f"like must tell the level of each band, but its {len(like) / sample_rate:.2g} s tell only "
            f"{int(is_told.sum())} of {len(is_told)}. Pass a few seconds of the kind of sound that the features hold."
        )
    return own._replace(factor=own.factor.where(is_told, made.factor), offset=own.offset.where(is_told, made.offset))


def _floor_stages(findings: Findings, power: float) -> list[FeatureStage]:
    """The stage that lowers logarithms at a floor, if that floor is constant or lies a constant span below the peak."""
    timing = findings.timing
    factor = float(findings.curve.factor.median())
    drop = math.log(_BELOW_FLOOR) / power / factor
    floors = []
    spans = []
    for sound in (synthetic_speech(timing), 0.05 * noise(timing.length // 2, 17)):
        values = timing.call(F.pad(sound, (4 * timing.margin, 0)))[:, findings.rows]
        floors.append(values[max(timing.lead, 0)])
        spans.append(float(values.max() - floors[-1].min()))
    if torch.allclose(floors[0], floors[1]):
        return [BelowFloor(float(floors[0].min()), drop)]
    if math.isclose(*spans, rel_tol=1e-5) and spans[0] * factor * 20 / math.log(10) < AUDIBLE_SPAN:
        return [BelowPeak(spans[0], drop)]
    return []


def _feature_stages(findings: Findings, power: float) -> list[FeatureStage]:
    """The stages from the features to the magnitudes, at that ``power``, of the rows that probing explained."""
    timing, _, rows, _, curve, _, n_rows, _ = findings
    stages: list[FeatureStage] = [Affine(-1)] if timing.is_falling else []
    stages += [PickRows(rows)] if len(rows) < n_rows else []
    padding = padding_frame(timing)
    if padding is not None and padding.any():
        stages.append(AsSilence(padding[rows]))
    if curve.kind != "power" or timing.is_falling:  # Zeros pad a batch, and would be loud.
        stages.append(AsSilence())
    if curve.kind == "log":
        stages += _floor_stages(findings, power)
        return [*stages, Affine(power * curve.factor, power * curve.offset), FromLog()]
    stages.append(Affine(curve.factor, curve.offset))
    return [*stages, *([FromLog(offset=1)] if curve.kind == "offset log" else []), Power(power / curve.degree)]


def _as_bins(filterbank: Tensor, exponent: float) -> list[FeatureStage]:
    """The stages from rows that each hold one bin to a spectrogram. A bin that no row holds is silent."""
    weights, rows = filterbank.max(1)
    is_held = weights > 0.5 * filterbank.amax(0)[rows]
    return [PickRows(rows), Affine(torch.where(is_held, filterbank.sum(0)[rows] ** -exponent, 0))]


def _front_end(findings: Findings, unit_axes: tuple[int, ...], sample_rate: float) -> FrontEnd:
    timing, analysis, _, filterbank, curve, _, n_rows, _ = findings
    n_fft = analysis.n_fft
    found = analysis.framed()
    odd = (n_fft - len(found.samples)) % 2
    window = F.pad(found.samples, (odd, 0))  # So that it stands in the middle of its frame.
    settings = partial(Settings, n_fft, timing.hop, win_length=len(window), window_fn=lambda _: window, center=False)
    if is_spectrogram(filterbank):
        stft = settings(power=1 if curve.kind == "log" else curve.degree)
        before = _feature_stages(findings, stft.power) + _as_bins(filterbank, stft.power / analysis.power)
    else:
        stft = settings(power=analysis.power, filterbank=filterbank, sample_rate=timing.rate)
        before = _feature_stages(findings, stft.power)
    early = (n_fft - len(window)) // 2 + odd - found.start
    # Where the number of frames is fixed, those count whose centre lies within the sound.
    length, frame = length_of_a_new_frame(timing) or (n_fft // 2 - early, 0)
    after: list[WaveformStage] = [Crop(early, frame * timing.hop + n_fft - early - length)]
    after += [Deemphasis(found.emphasis)] if found.emphasis else []
    after += [Resample(int(timing.rate), int(sample_rate))] if timing.rate != sample_rate else []
    layout = Layout(n_rows * timing.stack, timing.frames_first, timing.stack, unit_axes)
    return FrontEnd(stft, layout, before=before, after=after, found=described(findings))


def probe_front_end(function: Callable[[Any], Any], sample_rate: float, like: Any) -> FrontEnd:
    """The description of a ``function`` whose settings cannot be read."""
    like = None if like is None else _checked_like(like, sample_rate)
    extractor = Extractor(function)
    with seeded(), modules_kept():
        findings = find(find_timing(extractor, sample_rate))
        if findings.is_normalised:
            findings = findings._replace(curve=_level_of(findings, like, sample_rate))
        return _front_end(findings, extractor.unit_axes, sample_rate)
