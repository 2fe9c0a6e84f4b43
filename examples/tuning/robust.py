"""Find the constants of the robust refinement again, in ``torch_stftpr/inversion/likelihood.py``.

Each constant of the long refinement is multiplied or divided by three, as long as that gains a tenth of a dB. Those of
the short one are evolved. It takes about twenty minutes.
"""

import random
import statistics
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from trials import LENGTH, Loss, Trials, common, setup

import torch_stftpr as pr
from torch_stftpr.multiwindow.inversion import Problem
from torch_stftpr.multiwindow.likelihood import LONG, SHORT, Tuning, refine_robustly
from torch_stftpr.multiwindow.polarized.dispatch import PolarizedMethod

SPEC = pr.STFTMagnitude(pr.PolarizedWindows(512, 128))


def refinement(x: Tensor, noise: Callable[[Tensor], Tensor], n_iter: int) -> Callable[[Tuning], Tensor]:
    """From constants to what they make of the noisy magnitudes of ``x``. The direct solution is found only once."""
    method = PolarizedMethod(SPEC)
    amplitude = noise(SPEC(x[None])).mT
    problem = Problem(SPEC, n_iter, True, None, method.noise_level(amplitude, None))
    direct = method.direct(problem, amplitude, None)
    refine = partial(refine_robustly, problem, direct, amplitude, None, method.synthesis_window(problem, x))
    return lambda tuning: SPEC.framing.crop(refine(tuning), len(x))[0]


def tune_long(trials: Trials) -> None:
    """For the mean SNR at 5 % noise, with the worst third of the clips counted twice."""
    clips = [clip for index, clip in enumerate(trials.clips) if index % 5 == 0 or "telephone" in clip.name]
    signals = [clip.waveform[:LENGTH] for clip in clips]
    ways = [refinement(x, common.multiplicative(0.05), 32) for x in signals]

    def score(tuning: Tuning) -> float:
        snrs = sorted(common.snr(x, way(tuning)) for x, way in zip(signals, ways, strict=True))
        return statistics.mean(snrs + snrs[: len(snrs) // 3])

    tuning = LONG
    best = score(tuning)
    for name in trials.some(Tuning._fields):
        for factor in (3, 1 / 3):
            while (found := score(changed := tuning._replace(**{name: getattr(tuning, name) * factor}))) > best + 0.1:
                tuning = changed
                best = found
        print(f"{name} = {getattr(tuning, name):.2g}: {best:.1f} dB", flush=True)


def tune_short(trials: Trials) -> None:
    """For the SNR and the SC of eight steps, under several kinds of noise."""
    first = torch.tensor(SHORT)
    signals = trials.excerpts()
    noises = [*map(common.multiplicative, (0.01, 0.05, 0.1, 0.2)), common.additive(0.01)]

    def constants(values: Tensor) -> Tuning:
        return Tuning(*(float(f"{value:.2g}") for value in first * (5 * values).exp()))

    def loss(x: Tensor, way: Callable[[Tuning], Tensor], values: Tensor) -> float:
        y = way(constants(values))
        return common.sc(x, y) - common.snr(x, y)

    def draw() -> Loss:
        x = random.choice(signals)
        return partial(loss, x, refinement(x, random.choice(noises), 8))

    print("SHORT =", constants(trials.evolve(torch.zeros_like(first), draw, 6)), flush=True)


trials = setup(__doc__)
tune_long(trials)
tune_short(trials)
