"""Synthetic voices: glottal pulses and hiss, through formants that move from one random speech sound to the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

from .chance import LENGTH, MILLISECONDS, PER_MS, RATE, Array, Chance, normalised, per_sample, smoothed

# The range and the usual bandwidth of each formant of an adult, in Hz.
_LOWEST = (270, 850, 2300, 3200, 4200, 5300, 6500)
_HIGHEST = (800, 2300, 3000, 3900, 4900, 6000, 7300)
_BANDWIDTHS = np.array([70, 100, 140, 200, 280, 400, 600])
_KINDS = {"vowel": 0.3, "nasal": 0.2, "fricative": 0.16, "plosive": 0.2, "pause": 0.07, "voiced fricative": 0.07}
# The vocal tract is renewed every _HOP samples, and its response has _SIZE.
_HOP, _SIZE = 96, 512
_DELAY = np.exp(-2j * np.pi * np.fft.rfftfreq(_SIZE)).astype(np.complex64)  # of one sample, at each frequency


class Phone(NamedTuple):
    """One speech sound. A whole utterance has the same fields, as slow curves."""

    formants: Array
    bandwidths: Array
    accent: float  # moves the pitch
    hiss_hz: float
    creak: float = 0.0
    voicing: float = 0.0
    hiss: float = 0.0


def _phones(chance: Chance, kind: str, size: float) -> Iterator[tuple[float, Phone]]:
    """The one or two sounds of a ``kind``, with their durations in ms, from a vocal tract of that ``size``."""
    formants = np.minimum(chance.uniform(_LOWEST, _HIGHEST) * size, 7400)
    bandwidths = _BANDWIDTHS * chance.scale(0.6, 2, len(formants))
    phone = Phone(formants, bandwidths, chance.normal(), chance.scale(1200, 7000), chance.happens(0.05))
    if kind != "vowel":
        formants[0] = chance.uniform(200, 400)
    if kind == "vowel":
        yield chance.scale(50, 240), phone._replace(voicing=chance.scale(0.4, 1))
    elif kind == "nasal":
        bandwidths[1:] *= 2.5
        yield chance.scale(35, 110), phone._replace(voicing=chance.scale(0.15, 0.7))
    elif kind == "plosive":
        murmur = chance.happens(0.4) * chance.scale(0.03, 0.2)
        yield chance.scale(30, 90), phone._replace(voicing=murmur, bandwidths=2 * bandwidths)
        yield chance.scale(6, 50), phone._replace(hiss=chance.scale(0.03, 0.5))
    elif kind == "pause":
        yield chance.scale(60, 350), phone._replace(hiss=chance.happens(0.3) * chance.scale(0.003, 0.03))
    else:
        voicing = (kind == "voiced fricative") * chance.scale(0.08, 0.3)
        yield chance.scale(50, 150), phone._replace(voicing=voicing, hiss=chance.scale(0.02, 0.4))


def _utterance(chance: Chance) -> Phone:
    """Random sounds one after another, as curves with time on their last axis."""
    pace, size = chance.scale(0.65, 1.5), chance.uniform(0.85, 1.25)
    durations, phones, kind = [], [], "pause"
    while sum(durations) < MILLISECONDS:
        is_free = kind == "vowel" or chance.happens(0.3)
        kind = chance.choice(list(_KINDS), p=list(_KINDS.values())) if is_free else "vowel"
        for duration, phone in _phones(chance, kind, size):
            durations.append(int(duration * pace) + 1)
            phones.append(phone)
    fields = zip(*phones, strict=True)
    return Phone(*(np.repeat(np.array(field, float), durations, 0)[:MILLISECONDS].T for field in fields))


def _pitch(chance: Chance, speech: Phone, creak: Array, roughness: float) -> Array:
    """In Hz: an intonation, with jitter that grows where the voice begins, ends or creaks."""
    unsteady = 1 - smoothed(speech.voicing > 0, 50)
    intonation = 0.15 * chance.wander(chance.scale(150, 500)) + 0.025 * chance.wander(70)
    intonation += 0.04 * smoothed(speech.accent, chance.scale(30, 120)) + 0.1 * unsteady * chance.wander(80)
    jitter = 0.005 * chance.wander(20) + 0.004 * chance.wander(6)
    octaves = chance.scale(0.35, 1.6) * intonation + roughness * jitter + creak * (0.08 * chance.wander(10) - 0.3)
    return (chance.scale(75, 310) * np.exp(octaves)).clip(45, 700)


def _pulses(chance: Chance, cycles: Array, height: Array, shimmer: Array) -> Array:
    """A band-limited pulse wherever ``cycles`` passes a whole number. The other two are slow curves."""
    (before,) = np.diff(np.floor(cycles)).nonzero()
    fraction = (np.floor(cycles[before + 1]) - cycles[before]) / (cycles[before + 1] - cycles[before])
    heights = height[before // PER_MS] * np.exp(shimmer[before // PER_MS] * chance.noise(len(before)))
    taps = np.arange(-7, 9)
    distance = taps - fraction[:, None]
    shapes = heights[:, None] * np.sinc(distance) * np.cos(np.pi * distance / 17) ** 2
    return np.bincount((before[:, None] + taps + 7).ravel(), shapes.ravel(), LENGTH + 16)[7 : LENGTH + 7]


def _per_frame(curve: Array, span: float) -> Array:
    return smoothed(curve, span)[..., :: _HOP // PER_MS, None].astype(np.float32)


def _resonance(centre: Array, bandwidth: Array) -> Array:
    """The response ``(frame, freq)`` of a pair of poles, with gain 1 at DC."""
    radius = np.exp(-np.pi / RATE * bandwidth)
    first, second = -2 * radius * np.cos(2 * np.pi / RATE * centre), radius**2
    return (1 + first + second) / (1 + (first + second * _DELAY) * _DELAY)


def _filtered(signal: Array, response: Array) -> Array:
    """``signal`` through a ``response`` ``(frame, freq)`` that is scaled to gain 1 in each frame."""
    response = response / np.sqrt(np.mean(np.abs(response) ** 2, 1, keepdims=True))
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(signal, _HOP), 2 * _HOP)[::_HOP][: len(response)]
    frames = (frames * scipy.signal.get_window("hann", 2 * _HOP)).astype(np.float32)
    frames = scipy.fft.irfft(scipy.fft.rfft(frames, _SIZE) * response)
    places = _HOP * np.arange(len(frames))[:, None] + np.arange(_SIZE)
    return np.bincount(places.ravel(), frames.ravel())[_HOP:][: LENGTH + _HOP]


def _glottis(chance: Chance, pitch: Array, voicing: Array) -> Array:
    """The response of one pulse as the lips radiate it: a slow opening before the closure, and a decay after it."""
    centre = _per_frame(pitch * chance.scale(0.7, 1.8) * np.exp(0.15 * chance.wander(120)), 40)
    opening = _resonance(centre, centre * float(chance.scale(0.8, 2.5))).conj() * _DELAY**_HOP
    corner = float(chance.scale(800, 6000)) * (_per_frame(voicing, 10) + 0.08) ** chance.uniform(0.3, 1.2)
    pole = np.exp(-2 * np.pi / RATE * corner)
    return opening * (1 - 0.99 * _DELAY) / (1 - pole * _DELAY)


def voice(chance: Chance) -> Array:
    """Three seconds of a made speaker."""
    speech = _utterance(chance)
    roughness = chance.scale(0.3, 2.2)
    creak = smoothed(speech.creak, 50)
    voicing = smoothed(speech.voicing, chance.scale(12, 60))
    pitch = _pitch(chance, speech, creak, roughness)
    cycles = per_sample(pitch).cumsum() / RATE
    loudness = voicing * np.exp(0.2 * chance.wander(90) + 0.06 * roughness * chance.wander(25))
    pulses = normalised(_pulses(chance, cycles, loudness / np.sqrt(pitch), 0.025 * roughness + 0.3 * creak))
    breath = scipy.signal.lfilter(*scipy.signal.butter(1, chance.scale(1000, 4000), "high", fs=RATE), chance.noise())
    breath *= per_sample(normalised(loudness)) * (1 + 0.7 * np.cos(2 * np.pi * cycles)) * chance.scale(0.03, 0.5)

    glide = chance.scale(25, 80)
    formants, bandwidths = _per_frame(speech.formants, glide), _per_frame(speech.bandwidths, glide)
    tract = _resonance(formants, bandwidths).prod(0)
    voiced = _filtered(pulses + breath, tract * _glottis(chance, pitch, voicing))[_HOP:]  # Less the opening's delay.

    centre = _per_frame(speech.hiss_hz, 15)
    cavity = (1 - chance.random() * _DELAY) * _resonance(centre, centre * chance.uniform(0.2, 0.6))
    cavity *= _resonance(formants[1], 3 * bandwidths[1]) / _resonance(formants[1], 9 * bandwidths[1])
    hiss = _filtered(chance.noise() * per_sample(smoothed(speech.hiss, chance.scale(3, 30))), cavity)[:LENGTH]
    return normalised(voiced) * loudness.std() + hiss
