"""The tuned constants of the one-window solvers. ``examples/tuning/one_window.py`` searches for them again."""

from collections.abc import Sequence
from typing import NamedTuple

# Up to the first number of iterations a run has a short schedule, and from the second on a long one.
SHORT_RUN = 4
LONG_RUN = 16


class Knots(NamedTuple):
    """The factors of the iteration, each at evenly spaced iterations from the first to the last."""

    momentum: Sequence[float]
    friction: Sequence[float]
    memory: Sequence[float]
    push: Sequence[float]


class MelSchedule(NamedTuple):
    """The schedule of a mel's iteration."""

    knots: Knots
    shares: Sequence[float]  # of the first guess in the amplitudes that the iteration aims at, spaced as the knots are


class Smoothing(NamedTuple):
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


class HoldTuning(NamedTuple):
    """How far a reference is believed. ``examples/tuning/reference.py`` checks these."""

    share: float = 0.8  # its phases are the first ones where it has this share of the amplitudes
    strength: float = 4.2  # its weight against consistency, if both fit a spectrogram equally well
    haste: float = 3.5  # that weight grows by this over the number of iterations, since a short run cannot settle
    mel_shortfall: float = 0.03  # in a mel it is half believed at this mean squared share that it lacks,
    mel_excess: float = 2.5  # or if it is this many times too loud
    mel_strength: float = 0.15  # its weight where it is believed in full
    agreement: float = 1e-5  # it comes back as it is where its squared relative misfit is below this
    source_momentum: float = 0.8  # of the iteration for sources
    mask_share: float = 0.4  # the share of that iteration's move that is kept if the magnitudes are those of a mask
    excess_gain: float = (
        3.0  # it grows by this times the energy by which they exceed the mixture, over that of the move
    )


class Tuning(NamedTuple):
    """The tuned constants of the solvers for a spectrogram and for a mel."""

    linear_knots: Knots = Knots(momentum=(1.1, 1.1), friction=(-0.7, -0.6), memory=(0.9, 0.35), push=(1.2, 0.35))
    # A short run has the last of those factors throughout. To explore first would cost it 1 dB.
    short_linear_knots: Knots = Knots(
        momentum=(1.1, 1.1), friction=(-0.6, -0.6), memory=(0.35, 0.35), push=(0.35, 0.35)
    )
    # ``examples/tuning/short_runs.py`` finds this one.
    short_mel: MelSchedule = MelSchedule(
        knots=Knots(
            momentum=(0.92, 1.62, 0.71, 1.04),
            friction=(-0.07, 0.17, -0.71, -0.59),
            memory=(0.29, 0.91, 0.4, 0.29),
            push=(0.47, 0.53, 0.6, 0.48),
        ),
        shares=(0.0, 0.0, 0.0, 0.0),
    )
    # A strong last push would upset deep basses, and shares of 0 would smear a click.
    long_mel: MelSchedule = MelSchedule(
        knots=Knots(
            momentum=(1.0, 1.07, 0.95, 0.89),
            friction=(0.27, -0.07, -0.15, -0.18),
            memory=(0.26, 0.71, 0.65, 0.01),
            push=(0.87, 0.68, 0.46, 0.5),
        ),
        shares=(0.21, 0.11, 0.0, 0.05),
    )
    # From this hop on, as a share of the window's width, a hop is large. Edges are then weighed by their level
    # alone, and each first phase is fitted to all four of its edges.
    large_hop: float = 0.33
    # The share of the iterations that stereo channels leave out. The first explore, and would drive them apart.
    stereo_skips: float = 0.4
    # How much more a phase anchor weighs than the edge beside it: at DC, and in a frame at a reflected end.
    dc_anchor: float = 1.0
    end_anchor: float = 3.0
    # After the pyramid, a partial of this many bins is turned at a reflected end, over this many widths of the window.
    partial_bins: int = 7
    end_reach: float = 4.0
    # In the overlap-add a frame's weight is its energy to minus this power, so that loud ones do not spill into quiet.
    frame_weight: float = 0.45
    # A start lacks what it has less of than this share, at the amplitudes' energy. With 0.05 the frames at the edge
    # of a gap count as known, and the gap fits 5 dB worse.
    start_share: float = 0.4
    hold: HoldTuning = HoldTuning()
    smoothing: Smoothing = Smoothing()
    prior: Prior = Prior()


class StreamTuning(NamedTuple):
    """The constants of a stream of one window. ``examples/tuning/stream.py`` checks them."""

    iterations_per_frame: int = 4
    momentum: float = 0.8
    friction: float = -0.3
    memory: float = 0.5
    push: float = 0.6
    share: float = 0.1  # for a mel, in every second iteration
    missing: float = 0.003  # the weight of the frames still to come, in the overlap-add's envelope
    across: float = 0.1  # the error of a phase difference along frequency, as a multiple of that in time
    network_across: float = 0.3  # the same with the vocoder's network
    together: float = 0.4  # frames that enter the buffer at once, per frame of look-ahead
    network_together: float = 0.6  # the same with that network
    network_iterations: int = 4  # with that network. More gain nothing
    behind: int = 2  # the committed frames that the network reads again
    headroom: float = 30.0  # it takes an earlier peak for the sound's, up to this many times that of the last frames


class LiveTuning(NamedTuple):
    """The constants of a stream with no look-ahead. ``examples/tuning/live_step.py`` checks them."""

    reach: int = 5  # the voters on each side of a bin. 8 gain at most 0.03 PESQ, for a tenth of the time
    # How fast a vote fades with the doubt on its way. The errors of a short window's group delay add up, and a
    # spectrogram does not tell how long its window lasts. Those of a mel's guessed harmonics cancel.
    across: float = 2.7
    mel_across: float = 0.65
    short_mel_across: float = 1.4  # of a window that is too short to show harmonics


TUNING = Tuning()
LIVE_TUNING = LiveTuning()
