"""Synthetic notes, drums, tones, noises and clicks, and the rooms and microphones that all signals pass through."""

import numpy as np
import scipy.signal
from scipy.ndimage import uniform_filter1d

from .chance import LENGTH, RATE, Array, Chance, normalised, per_sample

_TIME = np.arange(LENGTH, dtype=np.float32) / RATE


def _butterworth(signal: Array, order: int, corner: float | list[float], kind: str) -> Array:
    return scipy.signal.sosfilt(scipy.signal.butter(order, corner, kind, fs=RATE, output="sos"), signal)


def _place(track: Array, sound: Array, start: int) -> None:
    """Add what of ``sound`` falls within ``track``."""
    part = sound[max(-start, 0) : LENGTH - start]
    track[max(start, 0) :][: len(part)] += part


def notes(chance: Chance) -> Array:
    """A melody or chords on one instrument, whose partials may be stretched or, as a bell's, unrelated."""
    root, gap, chord = chance.scale(35, 500), chance.scale(0.1, 1), chance.integers(1, 4)
    attack, decay, tilt = chance.scale(0.001, 0.1), chance.scale(0.08, 4), chance.uniform(0.5, 2.2)
    stiffness, disorder = chance.scale(1e-6, 1e-3), 0.2 * chance.happens(0.15)
    vibrato = chance.happens(0.3) * chance.scale(0.001, 0.02)
    track = np.zeros(LENGTH)
    starts = (gap * chance.choice([0.5, 1, 1, 2], 80)).cumsum() - gap - chance.random()
    for start in np.repeat(starts[starts < _TIME[-1]], chord):
        time = _TIME[: int(RATE * min(5 * decay, gap * chance.scale(0.8, 4)))]
        pitch = root * 2 ** (chance.integers(24) / 12)
        numbers = np.arange(1, min(int(7000 / pitch), 14) + 1)
        ratios = numbers * np.sqrt(1 + stiffness * numbers**2) * (1 + disorder * chance.uniform(-1, 1, len(numbers)))
        heights = numbers**-tilt * chance.scale(0.3, 1, len(numbers))
        columns = [2 * np.pi * pitch * ratios, chance.uniform(0, 2 * np.pi, len(numbers)), np.sqrt(numbers) / decay]
        speeds, phases, dampings = np.array(columns, np.float32)[..., None]
        warped = (time + vibrato / 35 * np.sin(chance.uniform(25, 45) * time)).astype(np.float32)
        note = heights.astype(np.float32) @ (np.exp(-dampings * time) * np.sin(speeds * warped + phases))
        envelope = np.minimum(time / attack, 1) * np.minimum(time[::-1] / 0.03, 1)
        _place(track, note * envelope * chance.scale(0.3, 1), int(start * RATE))
    return track


def _drum(chance: Chance) -> Array:
    """A falling tone, and a burst of noise."""
    time = _TIME[: RATE // 2]
    pitch = chance.scale(40, 400) * (1 + chance.scale(0.02, 3) * np.exp(-time / chance.scale(0.005, 0.06)))
    body = np.sin(2 * np.pi * pitch.cumsum() / RATE) * np.exp(-time / chance.scale(0.015, 0.25))
    low = chance.scale(60, 4000)
    rattle = normalised(_butterworth(chance.noise(len(time)), 1, [low, min(low * chance.scale(1.5, 20), 7900)], "band"))
    rattle *= np.exp(-time / chance.scale(0.003, 0.15)) * chance.scale(0.03, 1)
    return (body * chance.happens(0.7) + rattle) * np.minimum(time[::-1] / 0.1, 1)


def drums(chance: Chance) -> Array:
    """Four drums on a beat."""
    kit = [_drum(chance) for _ in range(4)]
    beat = int(RATE * chance.scale(0.07, 0.4))
    track = np.zeros(LENGTH)
    for start in range(chance.integers(beat), LENGTH, beat):
        _place(track, chance.choice(kit) * chance.scale(0.2, 1) * chance.happens(0.8), start)
    return track


def music(chance: Chance) -> Array:
    """Notes, drums, or both."""
    players = [[notes], [drums], [notes, drums], [notes, notes, drums]][chance.choice(4, p=[0.35, 0.2, 0.25, 0.2])]
    return sum(normalised(player(chance)) * chance.scale(0.3, 1.5) for player in players)


def tones(chance: Chance) -> Array:
    """One to three steady or gliding sine waves."""
    count = chance.choice([1, 1, 2, 3])
    glide = chance.happens(0.25) * chance.normal(0, 0.2)
    pitches = chance.scale(100, 5000, count)[:, None] * np.exp(glide * (_TIME.astype(float) - 1.5))
    return chance.scale(0.1, 1, count) @ np.sin(2 * np.pi * pitches.cumsum(1) / RATE)


def _switched(chance: Chance) -> Array:
    """A level that steps between silence and other values, at once or over up to 30 ms."""
    durations = (RATE * chance.scale(0.05, 0.7, 64)).astype(int)
    levels = chance.scale(0.03, 1, len(durations))
    levels[chance.integers(2) :: 2] *= chance.happens(0.3)
    return uniform_filter1d(np.repeat(levels, durations)[:LENGTH], int(chance.scale(1, 0.03 * RATE))).clip(0)


def beeps(chance: Chance) -> Array:
    """Steady tones that are switched on and off. Round frequencies often lie on a bin, and leave the others empty."""
    count = chance.choice([1, 1, 1, 2])
    pitches = chance.scale(100, 7000, count)[:, None]
    step = chance.choice([1, 20, 40, 62.5, 125])
    return (
        chance.scale(0.3, 1, count)
        @ np.sin(2 * np.pi * step * (pitches / step).round() * _TIME.astype(float))
        * _switched(chance)
    )


def noises(chance: Chance) -> Array:
    """White or darker noise, which is steady or steps in level."""
    pole = 0 if chance.happens(0.4) else 1 - chance.scale(0.01, 1)
    noise = scipy.signal.lfilter([1], [1, -pole], chance.noise())
    return noise * _switched(chance) if chance.happens(0.35) else noise


def clicks(chance: Chance) -> Array:
    """Single samples, far apart."""
    track = np.zeros(LENGTH)
    places = (RATE * chance.scale(0.07, 0.4, 50)).cumsum().astype(int)
    places = places[places < LENGTH]
    track[places] = chance.scale(0.2, 1, len(places))
    return track


def recorded(chance: Chance, signal: Array) -> Array:
    """``signal`` in a room, over noise, through a microphone, and perhaps cut by an editor or a gate."""
    if chance.happens(0.55):
        time = _TIME[: int(RATE * (decay := chance.scale(0.06, 0.7)))]
        echoes = scipy.signal.lfilter([1], [1, -chance.uniform(0, 0.8)], chance.noise(len(time)))
        echoes *= 1e-3 ** (time / decay) * (time > chance.uniform(0.001, 0.01))
        echoes *= 10 ** -chance.uniform(0.1, 1.4) / np.linalg.norm(echoes)
        signal = signal + scipy.signal.fftconvolve(signal, echoes)[:LENGTH]
    signal = normalised(signal)
    if chance.happens(0.88):
        noise = scipy.signal.lfilter([1], [1, chance.scale(0.005, 1) - 1], chance.noise())
        signal = signal + normalised(noise) * 10 ** -chance.uniform(1.1, 3.3)
    if chance.happens(0.7):
        signal = _butterworth(
            signal, chance.integers(1, 4), 300 if chance.happens(0.1) else chance.scale(20, 160), "high"
        )
    if chance.happens(0.14):
        signal = _butterworth(signal, 10, chance.uniform(3000, 7500), "low")
    signal = scipy.signal.lfilter([1, chance.uniform(-0.8, 0.5)], [1], signal)
    if chance.happens(0.08):
        signal = signal * (per_sample(chance.wander(300)) > -0.5)
    return signal
