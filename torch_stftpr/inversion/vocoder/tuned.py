"""The constants of the vocoder's solver, and the settings that its network serves.

``examples/tuning/mel_vocoder.py`` checks both.
"""

from typing import NamedTuple

from ..spectrogram.settings import Settings


class NetworkTuning(NamedTuple):
    """How the predictions are turned into sound."""

    node_floor: float = 1e-4  # added to the amplitudes that weigh an edge
    least_confidence: float = 0.025  # added to its squared confidence
    momentum: float = 0.9
    share: float = 0.2  # of the predicted amplitudes in those that a step aims at
    pull: float = 0.5  # the weight of a neighbour whose step is certain
    sure: float = 10.0  # the confidence at which it has half its squared weight
    # For each step the short window to impose, 0 for the half and 1 for the quarter; and how strongly.
    long_window: tuple[tuple[int, ...], float] = ((1, 0, 1, 0, 1, 0), 1.0)
    short_window: tuple[tuple[int, ...], float] = ((0, 0, 0, 0, 0, 0), 0.5)


NETWORK_TUNING = NetworkTuning()


def outside_training(settings: Settings) -> str:
    """Why the network does not serve these ``settings``; or else nothing."""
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
