"""The tuned constants of the one-window inversions. ``examples/benchmarks/tune.py`` finds them again."""

from typing import NamedTuple

# The knots of momentum, friction, memory, push and softness, by the hop as a share of the window's width.
LINEAR_KNOTS = {
    0.125: [
        [0.75, 0.95, 0.71, 0.93, 1.31],
        [0.49, 0.34, -0.23, -0.36, -0.96],
        [0.86, 0.46, 0.66, 0.22, 0.1],
        [0.61, 0.68, 0.68, 0.3, 0.0],
        [0.0, 0.0, 0.0, 0.0, 0.0],
    ],
    0.25: [
        [0.69, 1.02, 1.05, 0.95, 1.14],
        [-0.18, -0.43, -0.15, -0.47, -0.74],
        [1.09, 0.55, 0.37, 0.3, 0.2],
        [0.84, 0.7, 0.87, 0.72, 0.0],
        [0.0, 0.0, 0.0, 0.0, 0.0],
    ],
    0.4: [
        [1.32, 1.13, 1.16, 1.12, 0.98],
        [-0.69, -0.7, -1.0, -0.69, -0.78],
        [0.81, 1.0, 0.51, 0.55, 0.4],
        [1.46, 0.89, 1.06, 0.48, 0.22],
        [0.21, 0.0, 0.02, 0.12, 0.0],
    ],
    0.5: [
        [0.95, 1.45, 1.11, 1.09, 0.91],
        [-0.88, -0.72, -0.76, -0.73, -0.29],
        [0.79, 0.81, 0.74, 0.54, 0.0],
        [0.88, 0.96, 0.93, 0.42, 0.36],
        [0.15, 0.0, 0.19, 0.0, 0.05],
    ],
}
# The same for a mel, and then the share of the first guess in each aim. A strong last push would upset deep basses.
MEL_KNOTS = {
    0.25: [
        [1.0, 1.07, 0.95, 0.89],
        [0.27, -0.07, -0.15, -0.18],
        [0.26, 0.71, 0.65, 0.01],
        [0.87, 0.68, 0.46, 0.5],
        [0.0, 0.0, 0.0, 0.0],
        [0.21, 0.11, 0.0, 0.05],
    ],
    0.4: [
        [0.89, 1.36, 1.03, 1.01],
        [0.1, 0.16, -0.45, -0.46],
        [0.0, 0.88, 0.8, 0.28],
        [0.38, 0.58, 0.59, 0.5],
        [0.0, 0.1, 0.13, 0.0],
        [0.0, 0.34, 0.0, 0.0],
    ],
}
# From this hop on, the steps are so rough that it pays to fit each first phase to all four of its edges.
FITTED_HOP = 0.33
# From this hop on, the clarity of an edge misleads, and is drowned by a constant.
CLEAR_HOP = 0.42
# How much more a pin weighs than the edge beside it: at DC, and in a frame at a reflected end.
DC_PIN, END_PIN = 1.0, 3.0
# In the overlap-add a frame's weight is its energy to minus this power, so that loud frames do not spill into quiet.
FRAME_WEIGHT = 0.45


class Steadying(NamedTuple):
    """How much noise a mel of short windows is taken to have."""

    margin: float = 2.0  # its variance, as a multiple of that in the mel's steadiest places
    most: float = 0.15  # its largest size, in nepers. More would blur the clean mel of a restless sound.


class Prior(NamedTuple):
    """The shape of the harmonic prior."""

    width: float = 0.84  # of a harmonic, in bins of an unpadded window
    blur: float = 0.0023  # its growth with frequency, since the pitch moves within a frame
    floor: float = 0.25  # the level between harmonics
    floor_khz: float = 6.0  # where that has doubled, since high frequencies are noisier
    smoothing: float = 0.58  # in bands: what counts as the envelope
    compression: float = 0.31  # the exponent of a band over its envelope
    doubt: float = 0.25  # a ripple of this norm counts half
    continuity: float = 0.1  # the weight of the neighbouring frames' scores
    sharpness: float = 15.0  # of the softmax over the pitches


def knots_at(table: dict[float, list[list[float]]], hop: float) -> list[list[float]]:
    """The knots for a ``hop``, interpolated between those that were tuned."""
    below = max((key for key in table if key <= hop), default=min(table))
    above = min((key for key in table if key >= hop), default=below)
    share = (hop - below) / (above - below) if above > below else 0
    rows = zip(table[below], table[above], strict=True)
    return [[low + share * (high - low) for low, high in zip(*row, strict=True)] for row in rows]
