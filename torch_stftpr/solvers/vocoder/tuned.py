"""The constants of the vocoder's solver, and the settings that its network serves.

``examples/tuning/mel_vocoder.py`` checks both, and ``examples/tuning/vocoder_options.py`` those of its two options.
"""

from typing import NamedTuple

from ..settings import Settings


class IterationTuning(NamedTuple):
    """The factors of the vocoder's iteration."""

    n_iter: int  # by default. More gain little, and would move far more bytes than Griffin-Lim
    momentum: float
    share: float  # of the predicted amplitudes in those that it aims at. With less, steady noise gets a comb of tones
    strength: float  # with which it imposes the powers of a short window


class NetworkTuning(NamedTuple):
    """How the predictions are turned into sound."""

    node_floor: float = 1e-4  # added to the amplitudes that weigh an edge
    least_confidence: float = 0.025  # added to its squared confidence
    frame_weight: float = 0.7  # in the overlap-add, the exponent by which a frame weighs less as its energy grows
    pull: float = 1.0  # the weight of a neighbour whose phase difference is certain
    sure: float = 10.0  # the confidence at which it has half its squared weight
    # For a window that is long enough to show the harmonics of a voice, and for a shorter one.
    long_window: IterationTuning = IterationTuning(n_iter=3, momentum=0.5, share=0.3, strength=1.0)
    short_window: IterationTuning = IterationTuning(n_iter=4, momentum=0.9, share=0.7, strength=0.6)


class HighBandTuning(NamedTuple):
    """How the band above the filters is filled."""

    seconds: float = 0.024  # of a frame
    offset_db: float = -4.0  # its level at the filters' top, against the band below. Louder begins to harm music
    db_per_octave: float = -8.0


class NoiseTuning(NamedTuple):
    """How noise is given back to a predicted mel."""

    seconds: float = 0.008  # of a frame: short enough to keep a voice's pulses and onsets
    lowest: float = 1000.0  # in Hz: the share of noise rises from 0 here
    whole: float = 4000.0  # to 1 here
    gain: float = 1.08  # makes up for the level that frames with unrelated phases lose in the overlap-add
    bend: float = 0.475  # a value is smooth if it bends less than this share of what noise does
    shut: float = 0.42  # the share of smooth values up to which a mel counts as true
    open: float = 0.62  # and from which on as predicted


NETWORK_TUNING = NetworkTuning()
HIGH_BAND = HighBandTuning()
NOISE = NoiseTuning()


def outside_training(settings: Settings) -> str:
    """The reason why the network does not serve these ``settings``. It is empty if the network does."""
    ranges = {
        "the window's width in ms": (1000 * settings.width / settings.mel()[1], 15, 140),
        "the hop as a share of that width": (settings.hop_length / settings.width, 0.15, 0.55),
        "n_fft as a multiple of that width": (settings.n_fft / settings.width, 0.9, 2.8),
        "power": (settings.power, 1, 2),
    }
    for name, (value, lowest, highest) in ranges.items():
        if not lowest <= value <= highest:
            return f"its network knows {name} from {lowest} to {highest}, and that is {value:.3g}"
    return ""


def is_seldom_trained(settings: Settings) -> bool:
    """Whether a window is padded to a long frame, as Tacotron's is. Training had few such settings."""
    return settings.n_fft > 1.5 * settings.width and settings.n_fft > 0.07 * settings.mel()[1]
