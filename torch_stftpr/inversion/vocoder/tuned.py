"""The constants of the vocoder's solver, and the settings that its network serves.

``examples/benchmarks/tune_vocoder.py`` checks both.
"""

from typing import NamedTuple

from ..spectrogram.mel import MelSpectrogramInversion


class Solver(NamedTuple):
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


SOLVER = Solver()


def outside_training(invert: MelSpectrogramInversion) -> str:
    """Why the network does not serve the settings of ``invert``; or else nothing."""
    ranges = {
        "the window's width in ms": (1000 * invert.width / invert.sample_rate, 15, 140),
        "the hop as a share of that width": (invert.hop_length / invert.width, 0.15, 0.55),
        "n_fft as a multiple of that width": (invert.n_fft / invert.width, 0.9, 2.8),
        "power": (invert.power, 1, 2),
    }
    for name, (value, lowest, highest) in ranges.items():
        if not lowest <= value <= highest:
            return f"its network knows {name} from {lowest} to {highest}, and that is {value:.3g}"
    return ""


def is_seldom_trained(invert: MelSpectrogramInversion) -> bool:
    """Whether a window is padded to a long frame, as Tacotron's is. Training had few such settings."""
    return invert.n_fft > 1.5 * invert.width and invert.n_fft > 0.07 * invert.sample_rate
