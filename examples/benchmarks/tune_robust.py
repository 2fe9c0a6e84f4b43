"""Find the constants of the inversions under noise again, on the tuning half of the corpus.

Each constant of the long robust refinement is multiplied or divided by three, as long as that gains a tenth of a dB.
Those of the short one are evolved. Then the paper's algorithms are scored for several limits on the noise of a lag. It
takes about twenty minutes.
"""

import random
import statistics
from collections.abc import Sequence
from functools import partial

import torch
from common import Clip, additive, multiplicative, quality, sc, setup, shortened, snr, through
from torch import Tensor
from tune import Loss, evolve, excerpts

import torch_stftpr as pr
from torch_stftpr.inversion import likelihood
from torch_stftpr.inversion.paper import coverage


def score(clips: Sequence[Clip]) -> float:
    """The mean SNR at 5 % noise, with the worst third of the clips counted twice."""
    torch.manual_seed(0)
    invert = pr.InverseSTFTMagnitude(pr.STFTMagnitude(pr.PolarizedWindows(512, 128)), robust=True, n_iter=32)
    snrs = sorted(snr(clip.waveform, through(invert, multiplicative(0.05))(clip.waveform)) for clip in clips)
    return statistics.mean(snrs + snrs[: len(snrs) // 3])


def tune_long(clips: Sequence[Clip], names: Sequence[str] = likelihood.Tuning._fields) -> None:
    best = score(clips)
    for name in names:
        start = likelihood.LONG
        for factor in (3, 1 / 3):
            while True:
                kept = likelihood.LONG
                likelihood.LONG = kept._replace(**{name: getattr(kept, name) * factor})
                if (found := score(clips)) < best + 0.1:
                    likelihood.LONG = kept
                    break
                best = found
            if start != likelihood.LONG:
                break
        print(f"{name} = {getattr(likelihood.LONG, name):.2g}: {best:.1f} dB", flush=True)


def tune_short(clips: Sequence[Clip]) -> None:
    """For the SNR and the SC of eight steps, under several kinds of noise."""
    invert = pr.InverseSTFTMagnitude(pr.STFTMagnitude(pr.PolarizedWindows(512, 128)), robust=True, n_iter=8)
    first, signals = torch.tensor(likelihood.SHORT), excerpts(clips)
    noises = [*map(multiplicative, (0.01, 0.05, 0.1, 0.2)), additive(0.01)]

    def constants(values: Tensor) -> likelihood.Tuning:
        return likelihood.Tuning(*(float(f"{value:.2g}") for value in first * (5 * values).exp()))

    def loss(x: Tensor, magnitude: Tensor, values: Tensor) -> float:
        likelihood.SHORT = constants(values)
        y = invert(magnitude, len(x))
        return sc(x, y) - snr(x, y)

    def draw() -> Loss:
        x = random.choice(signals)
        return partial(loss, x, random.choice(noises)(invert.spec(x)))

    print("SHORT =", constants(evolve(torch.zeros_like(first), draw, 6)), flush=True)


def score_lags(clips: Sequence[Clip]) -> None:
    gauss, hermite = pr.FractionalGaussWindows(6, 4, 32, dt=0.25), pr.HermiteWindows([0, 5, 10, 15, 20], 64)
    for coverage.NOISE_LIMIT in (1.5, 2, 4, 8):  # noqa: B020
        for invert in (pr.SummedInversion(pr.STFTMagnitude(gauss)), pr.PartitionedInversion(pr.STFTMagnitude(hermite))):
            print(f"NOISE_LIMIT = {coverage.NOISE_LIMIT}, {type(invert).__name__}, {invert.n_lags} lags, 1 % noise:")
            print("  ", quality(clips, through(invert, multiplicative(0.01))))


if __name__ == "__main__":
    clips, _ = setup(__doc__, half="tune")
    tune_long(
        shortened([clip for index, clip in enumerate(clips) if index % 5 == 0 or "telephone" in clip.name], 24000)
    )
    tune_short(clips)
    score_lags(shortened(clips, 16000))
