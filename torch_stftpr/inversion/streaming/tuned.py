"""The constants of the stream of one window. ``examples/tuning/stream.py`` checks them."""

from typing import NamedTuple


class StreamTuning(NamedTuple):
    """All of them."""

    steps_per_frame: int = 4
    momentum: float = 0.8
    friction: float = -0.3
    memory: float = 0.5
    push: float = 0.6
    share: float = 0.1  # for a mel, in every second step
    missing: float = 0.003  # the weight of the frames still to come, in the overlap-add's envelope
    across: float = 0.1  # the error of a step along frequency, as a multiple of that of a step in time
    together: float = 0.4  # frames that are opened at once, per frame of look-ahead
    network_together: float = 0.6  # the same with the vocoder's network
    network_steps: int = 4  # of the vocoder's six. More gain nothing here
    behind: int = 2  # the finished frames that the network reads again
    headroom: float = 30.0  # it takes an earlier peak for the sound's, up to this many times that of the last frames
