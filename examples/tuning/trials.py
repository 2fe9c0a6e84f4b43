"""What the tuning scripts share: their clips, the benchmarks' measures, and two ways to search."""

import argparse
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("", "benchmarks")]
common = import_module("common")
corpus = import_module("corpus")
voice_model = import_module("voice_model")

Clip = corpus.Clip
Loss = Callable[[Tensor], float]
# Of an excerpt, in samples.
LENGTH = 24000
# Of the evolution.
_STEPS = 250
_SPREAD = 0.08
_RATE = 0.015
# At hop 1: the samples of an excerpt, those of each of its ends, whose signs are compared, and the excerpts per clip.
_SHORT = 256
_END = 64
_PER_CLIP = 8


class Trials(NamedTuple):
    """The clips to tune on, and how thoroughly."""

    clips: list[Clip]
    is_toy: bool

    def some(self, values: Any) -> list[Any]:
        """All ``values``; in a toy run the first two."""
        return list(islice(values, 2 if self.is_toy else None))

    def speech(self) -> list[Clip]:
        return common.wide_band_speech(self.clips)

    def excerpts(self) -> list[Tensor]:
        """Two from each clip that is long enough."""
        long = [clip.waveform for clip in self.clips if len(clip.waveform) >= LENGTH]
        return [x[at : at + LENGTH] for x in long for at in {0, (len(x) - LENGTH) // 2}]

    def varied(self, constants: Any, names: Sequence[str] = ()) -> list[tuple[str, Any]]:
        """A named tuple of ``constants`` as it is, and then with each number, or those ``names``, lower and higher."""
        return self.some(_varied(constants, names or constants._fields))

    def evolve(self, first: Tensor, draw: Callable[[], Loss], pairs: int) -> Tensor:
        """Descend losses that are drawn at random, along their slopes between mirrored ``pairs`` of trials."""
        values = first.clone()
        optimiser = torch.optim.Adam([values], _RATE)
        visited = []
        for _ in range(1 if self.is_toy else _STEPS):
            trials = [(draw(), _SPREAD * torch.randn_like(values)) for _ in range(1 if self.is_toy else pairs)]
            values.grad = sum(change * (loss(values + change) - loss(values - change)) for loss, change in trials)
            optimiser.step()
            visited.append(values.clone())
        return torch.stack(visited[2 * len(visited) // 3 :]).mean(0)


def _varied(constants: Any, names: Sequence[str]) -> Iterator[tuple[str, Any]]:
    yield "as they are", constants
    for name in names:
        value = getattr(constants, name)
        for factor in (0.6, 1.6) if isinstance(value, int | float) else ():
            changed = type(value)(value * factor)
            yield f"{name} = {changed:.3g}", constants._replace(**{name: changed})


def stable(knots: Tensor) -> list[tuple[float, ...]]:
    """The ``knots`` of a schedule, rounded and within the range of each factor."""
    lowest, highest = torch.tensor([[0, -1, 0, 0.01, 0], [2, 1, 2, 2, 1]])[:, : len(knots), None]
    return [tuple(round(value, 2) for value in row) for row in knots.clamp(lowest, highest).tolist()]


def steepest(x: Tensor) -> Tensor:
    """The short excerpts of ``x`` with the steepest changes of level in their middle, short of digital silence."""
    pieces = x.unfold(0, _SHORT, _SHORT // 2)
    lowest, highest = F.avg_pool1d(pieces[:, _END:-_END].square(), 16, 4).aminmax(dim=-1)
    steepness = highest / (lowest + 1e-9) * (lowest > 1e-8)
    return pieces[steepness.topk(min(_PER_CLIP, len(pieces))).indices]


def flipped_excerpts(invert: torch.nn.Module, excerpts: Tensor, noise: float) -> tuple[int, float]:
    """How many ``excerpts`` come back with one sign at their start and the other at their end, and the median SNR."""
    torch.manual_seed(0)
    restored = invert(common.multiplicative(noise)(invert.spec(excerpts)), _SHORT)
    product = excerpts * restored
    lost = int((product[:, :_END].sum(-1) * product[:, -_END:].sum(-1) < 0).sum())
    return lost, median(map(common.snr, excerpts, restored))


def setup(description: str | None) -> Trials:
    """Parse the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--audio", type=Path, help="a folder of recordings, in place of the corpus's tuning half")
    parser.add_argument("--toy", action="store_true", help="only show that it runs: a few trials on a synthetic voice")
    args = parser.parse_args()
    torch.manual_seed(0)
    random.seed(0)
    if args.toy:
        return Trials(
            [Clip("synthetic", "speech", voice_model.modelled_voice(0)[:LENGTH], voice_model.RATE)], is_toy=True
        )
    return Trials(corpus.load(args.audio or corpus.built() / "tune"), is_toy=False)
