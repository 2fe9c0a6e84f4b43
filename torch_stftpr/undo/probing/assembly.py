"""From what was found of an extractor to the chain that undoes it."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import _checks
from ...inversion.spectrogram import SpectrogramInversion
from ...inversion.spectrogram.call import OneWindowInversion
from ...inversion.spectrogram.settings import Settings
from ...inversion.vocoder import mel_inversion, refuse_vocoder
from ...resampling import Resampler
from ...signal_steps import SignalStep
from ..chain import InverseChain
from ..emphasis import Deemphasis
from ..levels import BelowFloor, FrameAsSilence, FromLog, Power
from ..rows import AffineRows, PickRows, ScaleRows
from ..timing import Crop, Resample
from .curve import Curve
from .extractor import Extractor, seeded
from .findings import Findings, described, find, is_spectrogram, made_speech
from .timing import find_timing, length_of_a_new_frame, padding_frame

# A band that was clipped at a floor is taken to lie this many times below it.
_BELOW_FLOOR = 10.0
# Of a longer ``like``, only so many seconds are heard.
_LIKE_SECONDS = 60


def _checked_like(like: Any, sample_rate: int) -> Tensor:
    sound = torch.from_numpy(np.array(like)) if isinstance(like, np.ndarray) else like
    _checks.real_array("like", sound, "(time,)", 1)
    sound = sound.detach().cpu().double().squeeze()
    if sound.ndim != 1 or not sound.isfinite().all() or not sound.any():
        raise ValueError(
            f"like must be one finite waveform (time,) that is not silent, but has shape {tuple(like.shape)} and the "
            f"peak {sound.abs().max():g}. Pass one channel of a recording at {sample_rate} Hz."
        )
    return sound[: _LIKE_SECONDS * sample_rate]


def _level_of(findings: Findings, like: Tensor | None, sample_rate: int) -> Curve:
    """The curve of features that are normalised by the utterance, as it is for a sound ``like`` the user's."""
    made = findings.curve_for(made_speech(findings.timing))
    if like is None:
        warnings.warn(
            "these features are normalised by the utterance, so they do not hold the level of each band. A made voice "
            "gives it now, which may be 10 dB off. Pass like=, a recording of the same kind.",
            stacklevel=4,
        )
        return made
    own = findings.curve_for(Resampler(sample_rate, findings.timing.rate)(like[None])[0])
    is_told = own.factor.isfinite()
    if is_told.double().mean() < 0.5:
        raise ValueError(
            f"like must tell the level of each band, but its {len(like) / sample_rate:.2g} s tell only "
            f"{int(is_told.sum())} of {len(is_told)}. Pass a few seconds of the kind of sound that the features hold."
        )
    return own._replace(factor=own.factor.where(is_told, made.factor), offset=own.offset.where(is_told, made.offset))


def _feature_steps(findings: Findings, n_rows: int, power: float) -> list[nn.Module]:
    """From the features to the amplitudes of the explained rows at that ``power``."""
    timing, _, rows, _, curve, is_normalised = findings
    steps: list[nn.Module] = [PickRows(rows)] if len(rows) < n_rows else []
    padding = padding_frame(timing)
    if padding is not None and padding.any():
        steps.append(FrameAsSilence(padding[rows]))
    if curve.kind != "power":  # Zeros pad a batch, and would be loud.
        steps.append(FrameAsSilence(torch.zeros(len(rows))))
    if curve.kind == "log":
        floors = timing.call(F.pad(made_speech(timing), (4 * timing.margin, 0)))[max(timing.lead, 0), rows]
        if not is_normalised and torch.equal(floors, timing.call(torch.zeros(timing.length))[1, rows]):
            steps.append(BelowFloor(float(floors.min()), math.log(_BELOW_FLOOR) / power / float(curve.factor.median())))
        return [*steps, AffineRows(power * curve.factor, power * curve.offset), FromLog(0)]
    steps.append(AffineRows(curve.factor, curve.offset))
    return [*steps, *([FromLog(1)] if curve.kind == "offset log" else []), Power(power / curve.degree)]


def _as_bins(filterbank: Tensor, exponent: float) -> list[nn.Module]:
    """From rows that each hold one bin to a spectrogram. A bin that none holds is silent."""
    weights, rows = filterbank.max(1)
    is_held = weights > 0.5 * filterbank.amax(0)[rows]
    return [PickRows(rows), ScaleRows(torch.where(is_held, filterbank.sum(0)[rows] ** -exponent, 0))]


def _chain(findings: Findings, extractor: Extractor, sample_rate: int, vocoder: bool, options: Any) -> InverseChain:
    timing, analysis, _, filterbank, curve, _ = findings
    n_fft = analysis.n_fft
    found = analysis.framed()
    n_rows = timing.call(made_speech(timing)).shape[1]
    odd = (n_fft - len(found.samples)) % 2
    window = F.pad(found.samples, (odd, 0))  # So that it stands in the middle of its frame.
    stft: dict[str, Any] = {"win_length": len(window), "window_fn": lambda _: window, "center": False}
    invert: OneWindowInversion
    if is_spectrogram(filterbank):
        refuse_vocoder(vocoder, options, "the function makes a spectrogram")
        power = 1 if curve.kind == "log" else curve.degree
        before = _feature_steps(findings, n_rows, power) + _as_bins(filterbank, power / analysis.power)
        invert = SpectrogramInversion(n_fft, hop_length=timing.hop, power=power, **stft, **options)
    else:
        before = _feature_steps(findings, n_rows, analysis.power)
        mel: dict[str, Any] = {"filterbank": filterbank, "sample_rate": timing.rate}
        invert = mel_inversion(Settings(n_fft, timing.hop, power=analysis.power, **stft, **mel), vocoder, **options)
    early = (n_fft - len(window)) // 2 + odd - found.start
    # Where the number of frames is fixed, those count whose centre lies within the sound.
    length, frame = length_of_a_new_frame(timing) or (n_fft // 2 - early, 0)
    after: list[SignalStep] = [Crop(early, frame * timing.hop + n_fft - early - length)]
    after += [Deemphasis(found.emphasis)] if found.emphasis else []
    after += [Resample(timing.rate, sample_rate)] if timing.rate != sample_rate else []
    chain = InverseChain(before, invert, after, n_rows * timing.stack, frames_first=timing.frames_first)
    chain.stack = timing.stack
    chain.unit_axes = extractor.unit_axes
    chain.found = described(findings)
    return chain


def probed_inverse(
    function: Callable[[Any], Any], sample_rate: int, like: Any, vocoder: bool, options: dict[str, Any]
) -> InverseChain:
    """What ``inverse_of`` returns for a ``function`` whose steps it cannot read."""
    if "scale" in options:
        raise ValueError(f"inverse_of finds the features' scale itself, but got scale={options['scale']!r}. Drop it.")
    like = None if like is None else _checked_like(like, sample_rate)
    extractor = Extractor(function)
    with seeded():
        findings = find(find_timing(extractor, sample_rate))
        if findings.is_normalised:
            findings = findings._replace(curve=_level_of(findings, like, sample_rate))
        return _chain(findings, extractor, sample_rate, vocoder, options)
