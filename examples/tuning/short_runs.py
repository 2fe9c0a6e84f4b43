"""Find the schedule for a few iterations on a mel again, by an evolution strategy, from the present one.

PESQ moves too much by chance to steer by, so the loss is an error in loudness. It takes about five minutes.
"""

import math
import random
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor
from torchaudio.transforms import MelSpectrogram
from trials import LENGTH, Loss, Trials, common, setup, stable

import torch_stftpr as pr
from torch_stftpr.solvers.tuned import TUNING, Knots, MelSchedule

# The numbers of iterations to tune on.
RUNS = (2, 4, 4, 8)
CASES = list(common.MEL_CASES.values())
MEASURES = [MelSpectrogram(**CASES[index]) for index in (0, 1, 2, 2, 3)]
# Windows of 32 and 12 ms, which hear the roughness and the pre-echoes that a longer one hides.
EARS = [MelSpectrogram(16000, 512, hop_length=128, n_mels=48), MelSpectrogram(16000, 192, hop_length=96, n_mels=20)]
# In the loss, 20 dB in the SC of the mel are worth a factor of e to this power in the error in loudness.
CLOSENESS = 0.2


def loudness_error(x: Tensor, y: Tensor) -> float:
    """The logarithm of the distance between compressed band powers, averaged over the two windows."""
    logarithms = []
    for ear in EARS:
        wanted = ear(x)
        floor = 1e-6 * wanted.max()
        logarithms.append(math.log(((wanted + floor) ** 0.23 - (ear(y) + floor) ** 0.23).norm(dim=0).mean()))
    return sum(logarithms) / len(logarithms)


def once(function: Callable) -> Callable:
    """``function``, which from its second call on repeats its first result."""
    results = []

    def repeating(*arguments: object) -> object:
        if not results:
            results.append(function(*arguments))
        return results[0]

    return repeating


def schedule_of(values: Tensor) -> MelSchedule:
    *rows, shares = stable(values)
    return MelSchedule(Knots(*rows), shares)


def tune(trials: Trials) -> MelSchedule:
    # Speech is drawn three times as often as music.
    clips = 3 * trials.speech() + [clip for clip in trials.clips if clip.kind == "music"]
    signals = trials._replace(clips=common.at_rate(clips, 16000)).excerpts()

    @cache
    def case(measure: MelSpectrogram, index: int) -> tuple[Tensor, Tensor, torch.nn.Module]:
        invert = pr.MelSpectrogramInversion(measure)
        invert.solver.bands.unmixed = once(invert.solver.bands.unmixed)
        invert.solver.grid.first_phases = once(invert.solver.grid.first_phases)
        noise = common.log_normal(0.1 * measure.power * (random.random() < 0.2))
        return signals[index], noise(measure(signals[index])), invert

    def loss(measure: MelSpectrogram, index: int, n_iter: int, values: Tensor) -> float:
        x, given, invert = case(measure, index)
        invert.n_iter = n_iter
        invert.solver.tuning = TUNING._replace(short_mel=schedule_of(values))
        sound = invert(given, LENGTH)
        miss = pr.spectral_convergence(given ** (1 / measure.power), measure(sound) ** (1 / measure.power))
        return loudness_error(x, sound) + CLOSENESS * float(miss.log10())

    def draw() -> Loss:
        return partial(loss, random.choice(MEASURES), random.randrange(len(signals)), random.choice(RUNS))

    present = TUNING.short_mel
    return schedule_of(trials.evolve(torch.tensor([*present.knots, present.shares]), draw, 24))


found = tune(setup(__doc__))
print(f"knots = {found.knots}\nshares = {found.shares}")
