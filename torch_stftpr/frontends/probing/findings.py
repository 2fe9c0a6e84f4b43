"""Runs the probes in order, checks what they found on a new signal, and describes it in words."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...signals import synthetic_voice
from ...stft.framing import fit
from ...stft.windows.ordinary import centre_of, hann_width
from .curve import AmplitudeProbe, Curve, find_curve
from .extractor import noise, unexplained
from .filters import Analysis, find_filters
from .probe import Probe, line_through
from .timing import Timing, probe_rate
from .window import find_window

# In dB: the most that the features of a new sound may differ from ours, in the mean and in any one row.
TOLERANCE = 0.1
_ROW_TOLERANCE = 1.0
# Amplitudes this far below their frame's peak are mostly rounding, and count for less.
_FAINT = 3e-3
# The fewest frames that tell a band's level.
_TELLING_FRAMES = 8


class Findings(NamedTuple):
    """All that probing found out about an extractor."""

    timing: Timing
    analysis: Analysis
    rows: Tensor  # of the features: those that are explained
    filterbank: Tensor  # (bin, row), for those
    curve: Curve  # of those
    is_normalised: bool
    n_rows: int  # of the features, with those that are not explained
    step: float  # to multiples of which the features are rounded, or 0

    def beside_ours(self, sound: Tensor) -> tuple[Tensor, Tensor]:
        """The extractor's values for a ``sound``, and our amplitudes, in the frames that lie wholly within it."""
        values = self.timing.call(sound)[:, self.rows]
        places = torch.arange(len(values)) * self.timing.hop
        first = places + self.analysis.window.start
        is_inside = (first > 0) & (first + len(self.analysis.window.samples) + 1 < len(sound))
        if not is_inside.any():
            return values[:0], values[:0]
        spectra = self.analysis.spectra(self.analysis.frames(sound, places[is_inside]))
        return values[is_inside], (spectra @ self.filterbank) ** (1 / self.analysis.power)

    def curve_for(self, sound: Tensor) -> Curve:
        """The curve under the CMVN of this ``sound``, fitted on the louder half of each row; or else NaN."""
        values, amplitude = self.beside_ours(sound)
        if len(values) < 2 * _TELLING_FRAMES:
            return self.curve._replace(factor=self.curve.factor * math.nan)
        factor, offset = line_through(values, self.curve.z(amplitude), values > values.median(0).values)
        return self.curve._replace(factor=factor.where(factor > 0, math.nan), offset=offset)


def synthetic_speech(timing: Timing) -> Tensor:
    """A test signal unlike the probes: a synthetic voice with a varying hiss, soft in its last third."""
    return _speech(timing.length * 2 // 3 // timing.hop * timing.hop + timing.hop // 3, probe_rate(timing.rate))


@lru_cache(maxsize=1)
def _speech(length: int, rate: int) -> Tensor:
    voice = synthetic_voice(length, rate, generator=torch.Generator().manual_seed(13)).double()
    swells = F.interpolate(noise(24, 14)[None, None], length, mode="linear")[0, 0]
    gain = torch.where(torch.arange(length) < length * 2 // 3, 0.5, 0.02)
    return (voice + noise(length, 15) * 0.05 * (5 * swells).exp()) * gain


def _errors(findings: Findings, probe: AmplitudeProbe) -> Tensor:
    """The mean difference of each row in dB, on a sound that nothing was fitted on."""
    sound = synthetic_speech(findings.timing)
    sound = fit(F.pad(sound, (4 * findings.timing.margin, 0)), len(sound))
    curve = findings.curve_for(sound) if findings.is_normalised else findings.curve
    values, ours = findings.beside_ours(sound)
    theirs = curve.amplitude(values)
    floor = theirs[:1]  # The sound begins with silence.
    ours = ours.maximum(floor).minimum(probe.ceiling)
    if findings.step:  # What the rounding explains is no error.
        theirs = ours.clamp(curve.amplitude(values - findings.step / 2), curve.amplitude(values + findings.step / 2))
    gains = findings.filterbank.sum(0) ** (1 / findings.analysis.power)
    peaks = (ours / gains).nan_to_num(0, 0).amax(1, keepdim=True)
    faint = _FAINT * (peaks + _FAINT * peaks.max()) * gains + 100 * probe.dither
    errors = 20 * ((theirs + faint) / (ours + faint)).log10().abs()
    is_telling = (theirs.maximum(ours) > 1.01 * floor) & (theirs.minimum(ours) < probe.ceiling)
    return (errors * is_telling).sum(0).div(is_telling.sum(0).clamp_min(1)).nan_to_num(math.inf)


def _checked(findings: Findings, probe: AmplitudeProbe) -> Findings:
    """The ``findings``, if they predict a new signal. A stray row at either end (Kaldi's energy) is left out."""
    errors = _errors(findings, probe)
    index = torch.arange(len(errors))
    is_kept = (errors <= _ROW_TOLERANCE) | ((index >= 2) & (index < len(errors) - 1))
    kept = errors[is_kept]
    if not (len(kept) and kept.mean() <= TOLERANCE and kept.max() <= _ROW_TOLERANCE):
        raise unexplained(
            f"the nearest one ({described(findings)}) is off by {errors.median():.2g} dB on a new sound, and by "
            f"{errors.max():.2g} dB in row {findings.rows[errors.argmax()]}, where {TOLERANCE} dB is allowed. PCEN, "
            "smoothing, chroma and a CQT do that"
        )
    filterbank = findings.filterbank[:, is_kept]
    runs = F.pad(filterbank > 0.05 * filterbank.amax(0), (0, 0, 1, 1)).diff(dim=0).sum(0) / 2
    if runs.median() > 1:  # A wrong size of the FFT may fit too, but the bins that it skips would come back silent.
        raise unexplained("its filters seem to have gaps, so the size of its FFT was not found")
    return findings._replace(rows=findings.rows[is_kept], filterbank=filterbank, curve=findings.curve.of_rows(is_kept))


def find(timing: Timing) -> Findings:
    """Measure each part of the extractor, and check the whole."""
    probe = find_curve(Probe(timing))
    raw = probe.raw
    analysis, filterbank = find_filters(probe, find_window(probe))
    findings = Findings(timing, analysis, probe.rows, filterbank, probe.curve, raw.is_normalised, raw.n_rows, raw.step)
    return _checked(findings, probe)


def is_spectrogram(filterbank: Tensor) -> bool:
    """Whether each row is one bin, and hardly a bin is missing."""
    peaks, bins = filterbank.max(0)
    return bool((peaks / filterbank.sum(0)).median() > 0.98 and len(bins.unique()) >= len(filterbank) - 3)


def _window_name(samples: Tensor) -> str:
    """The name and the length of the window with these ``samples``, whose faint ends may be missing."""
    shapes = {
        "Hann": lambda hann: hann,
        "Hamming": lambda hann: 0.08 + 0.92 * hann,
        "Povey": lambda hann: hann**0.85,
        "Blackman": lambda hann: 0.36 * hann + 0.64 * hann**2,
        "rectangular": torch.ones_like,
    }
    place = torch.arange(len(samples)) - centre_of(samples)
    periods = torch.arange(max(len(samples) * 9 // 10, 1), len(samples) * 1.06 + 3)
    hanns = (math.pi * (place / periods[:, None]).clamp(-0.5, 0.5)).cos().square()
    for name, shape in shapes.items():
        error, best = (shape(hanns) - samples).abs().mean(1).min(0)
        if error < 1e-3:
            return f"a {name} window of about {len(samples) if name == 'rectangular' else int(periods[best])} samples"
    return f"a window of {len(samples)} samples, as wide as a Hann window of {hann_width(samples):.0f}"


def described(findings: Findings) -> str:
    """The ``findings`` in plain words."""
    timing, analysis, rows, filterbank, curve, is_normalised, *_ = findings
    window = analysis.framed()
    bins = filterbank.any(1).nonzero()[:, 0].tolist() or [0]
    low, high = (bins[end] * timing.rate / analysis.n_fft for end in (0, -1))
    bands = f"{len(rows)} bands from {low:.0f} to {high:.0f} Hz, of magnitudes to the power {analysis.power:g}"
    scale = {"log": "logarithms", "offset log": "logarithms with an offset under them"}
    parts = [
        f"sound at {timing.rate:.10g} Hz",
        f"pre-emphasis of {window.emphasis:g}" if window.emphasis else "",
        f"frames {timing.hop} samples apart, the first centred on sample {window.start + len(window.samples) // 2}",
        _window_name(window.samples),
        f"an FFT of {analysis.n_fft}",
        f"a spectrogram of {len(rows)} bins" if is_spectrogram(filterbank) else bands,
        scale.get(curve.kind, f"values that grow with the amplitude to the power {curve.degree:.3g}"),
        "falling as the sound grows" if timing.is_falling else "",
        f"rounded to steps of {findings.step:.3g}" if findings.step else "",
        "normalised by the utterance (CMVN)" if is_normalised else "",
        f"{timing.stack} frames stacked in one" if timing.stack > 1 else "",
    ]
    return "; ".join(filter(None, parts))
