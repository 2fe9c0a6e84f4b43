"""Where an extractor's frames lie: its axis of time, its hop, its own rate, and how it ends."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...stft.framing import fit
from ...stft.resampling import Resampler
from .extractor import noise, unexplained

Call = Callable[[Tensor], Tensor]

# The lengths to try for a probe, until the extractor takes in all of one. CLAP cuts at random beyond ten seconds.
_SECONDS = (8, 4, 2, 1, 0.5)
# A second of a probe has between these numbers of samples, whatever the rate: enough to fit on, and few enough to hold.
_FEWEST, _MOST = 4000, 96000
# Two bursts begin at these shares of that length, and last for the third share.
_EARLY, _LATE, _BURST = 0.15, 0.88, 0.02
# More frames than this in one probe only cost memory.
_MOST_FRAMES = 2000
# The rates to which an extractor may resample, and how many frames it may stack.
_RATES = (8000, 16000, 22050, 24000, 32000, 44100, 48000)
_STACKS = (8, 6, 5, 4, 3, 2)


class Timing(NamedTuple):
    """Where an extractor's frames lie. All sizes count samples at ``rate``, and frames that are not stacked."""

    call: Call  # from a waveform at that rate to (frame, row)
    rate: float
    hop: int
    length: int  # of a sound that is taken in whole
    margin: int  # whole hops, beyond which no frame reaches from its centre
    lead: int  # the frame that is centred on the first sample, to within a hop
    frames_first: bool
    stack: int
    is_falling: bool  # whether the features fall as the sound grows. The call then gives their negatives


def probe_rate(rate: float) -> int:
    """The samples that count as a second in a probe: the ``rate``, unless that is far from those of audio."""
    return round(min(max(rate, _FEWEST), _MOST))


class _Bursts(NamedTuple):
    """What the response to two bursts of noise tells of the frames' timing, in seconds."""

    axis: int
    length: float
    hop: float
    doubt: float  # the error of that hop
    span: float  # of a frame
    delay: float  # from a frame's index times the hop to its centre


def _burst_response(call: Call, rate: float, seconds: float) -> _Bursts | None:
    """The frames that change when a burst in silence moves. Both sounds would be normalised and padded alike."""
    length = round(seconds * rate)
    burst = noise(round(_BURST * length), 0)
    early, late = (call(fit(F.pad(burst, (round(at * length), 0)), length)) for at in (_EARLY, _LATE))
    if early.shape != late.shape:
        raise unexplained("the shape of the features depends on the sound, as if silence was trimmed")
    profiles = [(early - late).abs().mean(1 - axis) for axis in (0, 1)]
    axis = max((0, 1), key=lambda axis: float(1 - profiles[axis].median() / (profiles[axis].max() + 1e-300)))
    change = profiles[axis] - profiles[axis].median()
    (loud,) = (change > 0.2 * change.max()).nonzero().unbind(1)
    if len(loud) < 2 or loud.diff().max() < max(len(loud) / 2, 3):
        return None
    (breaks,) = (loud.diff() > 0.2 * loud.diff().max()).nonzero().unbind(1)
    runs = loud.double().tensor_split(breaks + 1)
    first, second = (float(run[0] + run[-1]) / 2 for run in runs[:2])
    hop = (_LATE - _EARLY) * seconds / (second - first)
    touched = float((change > 9 * change.abs().median() + 1e-6 * change.max()).sum()) / len(runs)
    span = (touched + 1) * hop - _BURST * seconds
    delay = (_EARLY + _BURST / 2) * seconds - first * hop
    return _Bursts(axis, (_LATE + _BURST) * seconds, hop, 2 * hop / (second - first), span, delay)


def _exact_hop(call: Call, rate: float, bursts: _Bursts) -> int | None:
    """Find the hop exactly: in noise whose period is seven hops, every seventh frame is the same."""
    guess = bursts.hop * rate
    reach = min(math.ceil(bursts.doubt * rate), 100)
    length = round(bursts.length * rate)
    for hop in sorted(range(max(round(guess) - reach, 1), round(guess) + reach + 1), key=lambda hop: abs(hop - guess)):
        values = call(fit(noise(7 * hop, 1).repeat(length // (7 * hop) + 1), length))
        apart = 7 * max(length // hop // 14, 1)
        inner = values[length // hop // 5 :][: length // hop * 3 // 5]
        if (inner[apart:] - inner[:-apart]).abs().mean() < 0.03 * (inner[3:] - inner[:-3]).abs().mean():
            return hop
    return None


def _likeness(first: Tensor, second: Tensor) -> Tensor:
    """The correlation of each row over the frames, or NaN where it is constant."""
    first = first - first.mean(0)
    second = second - second.mean(0)
    return (first * second).sum(0) / (first.norm(dim=0) * second.norm(dim=0))


def _at_each_rate(call: Call, rate: float, bursts: _Bursts) -> Iterator[tuple[float, Call]]:
    """The extractor at the given ``rate``, and then at each lower rate that it may resample to."""
    yield rate, call
    if not isinstance(rate, int) or not _FEWEST / 4 <= rate <= 4 * _MOST:
        return
    sound = noise(round(bursts.length * rate), 2)
    whole = call(sound)
    for inner in _RATES:
        low = torch.fft.irfft(torch.fft.rfft(sound)[: round(0.65 * inner * bursts.length)], len(sound))
        if inner != rate and _likeness(whole, call(low)).nan_to_num(1).min() > 0.95:
            resample = Resampler(inner, rate)
            yield inner, lambda x, resample=resample: call(fit(resample(x[None])[0], resample.gives(len(x))))  # type: ignore[misc]


def _stack(call: Call, hop: int, length: int) -> int:
    """How many frames stand side by side in one. If the sound comes a frame earlier, each takes the next's place."""
    sound = noise(length, 3)
    values = call(sound)[: length // hop - 1]
    for count in _STACKS:
        rows = values.shape[1] // count
        if hop % count == 0 and values.shape[1] % count == 0:
            earlier = call(sound.roll(-hop // count))[: len(values)]
            if _likeness(earlier[:, :-rows], values[:, rows:]).nanmedian() > 0.99:
                return count
    return 1


def _refuse_chance(call: Call, sound: Tensor) -> None:
    """Raise if the extractor masks at random. Dither passes, since it changes all values only a little."""
    first = call(sound)
    spread = (first - call(sound.flip(0))).abs().mean()
    for again in (call(sound) for _ in range(5)):
        change = (again - first).abs() if again.shape == first.shape else torch.full_like(first, math.inf)
        if max(change.median(0).values.max(), change.median(1).values.max()) > 0.3 * spread:
            remedy = "Turn off its masking, cropping or strong dither; .eval() often does."
            raise unexplained("the function gives other features each time for the same sound", remedy)


def find_timing(call: Call, rate: float) -> Timing:
    """The timing of a ``call`` that takes sound at that ``rate``, and returns a matrix in either layout."""
    _refuse_chance(call, noise(4 * probe_rate(rate), 4))
    durations = [seconds * probe_rate(rate) / rate for seconds in _SECONDS]
    bursts = next(filter(None, (_burst_response(call, rate, duration) for duration in durations)), None)
    if bursts is None:
        raise unexplained("no axis of the features follows a burst of noise as it moves in time")
    for inner, framed in _at_each_rate(lambda x: call(x).movedim(bursts.axis, 0), rate, bursts):
        if hop := _exact_hop(framed, inner, bursts):
            return _timing(framed, inner, hop, bursts)
    raise unexplained(
        f"the frames lie about {bursts.hop * rate:.1f} samples apart, and do not repeat when the sound does"
    )


def _falls(framed: Call, length: int, hop: int) -> bool:
    """Whether nearly all rows are lower in the loud half of a noise than in its soft half."""
    values = framed(noise(length, 16) * torch.where(torch.arange(length) < length // 2, 1, 0.01))
    _, loud, _, soft, _ = values[: length // hop].tensor_split(5)
    change = loud.mean(0) - soft.mean(0)
    return bool((change < 0).sum() > 9 * (change > 0).sum())


def _timing(framed: Call, rate: float, stacked_hop: int, bursts: _Bursts) -> Timing:
    length = round(bursts.length * rate)
    stack = _stack(framed, stacked_hop, length)
    hop = stacked_hop // stack
    margin = hop * math.ceil(bursts.span * rate / 2 / hop + 1)
    length = min(length, max(_MOST_FRAMES * hop, 32 * margin)) // hop * hop
    lead = round((stack - 1) / 2 - bursts.delay * rate / hop)
    is_falling = _falls(framed, length, stacked_hop)

    def call(sound: Tensor) -> Tensor:
        frames = framed(sound).unflatten(1, (stack, -1)).flatten(0, 1)
        return -frames if is_falling else frames

    return Timing(call, rate, hop, length, margin, lead, bursts.axis == 0, stack, is_falling)


def padding_frame(timing: Timing) -> Tensor | None:
    """The frame with which the features of any sound end, if there is one."""
    first, second = (timing.call(F.pad(noise(timing.length // 2, seed), (0, 1)))[-1] for seed in (5, 6))
    return first if torch.equal(first, second) else None


def length_of_a_new_frame(timing: Timing) -> tuple[int, int] | None:
    """A length at which the features gain a frame, and that frame's index. None if their number is fixed."""
    low = timing.length // 2
    high = low + timing.hop * timing.stack
    count = len(timing.call(noise(low, 7)))
    if len(timing.call(noise(high, 7))) == count:
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if len(timing.call(noise(middle, 7))) == count else (low, middle)
    return high, count
