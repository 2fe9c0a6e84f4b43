"""Find the constants of the inversions under noise again, on the tuning half of the corpus.

Each constant of the robust refinement is multiplied or divided by three, as long as that gains a tenth of a dB. Then
the paper's algorithms are scored for several limits on the noise of a lag. It takes about ten minutes.
"""

import statistics
from collections.abc import Sequence

import torch
from common import Clip, multiplicative, quality, setup, shortened, snr, through

import torch_stftpr as pr
from torch_stftpr.inversion import likelihood
from torch_stftpr.inversion.paper import coverage


def score(clips: Sequence[Clip]) -> float:
    """The mean SNR at 5 % noise, with the worst third of the clips counted twice."""
    torch.manual_seed(0)
    invert = pr.InverseSTFTMagnitude(pr.STFTMagnitude(pr.PolarizedWindows(512, 128)), robust=True, n_iter=32)
    snrs = sorted(snr(clip.waveform, through(invert, multiplicative(0.05))(clip.waveform)) for clip in clips)
    return statistics.mean(snrs + snrs[: len(snrs) // 3])


def tune_robust(clips: Sequence[Clip], names: Sequence[str] = likelihood.Tuning._fields) -> None:
    best = score(clips)
    for name in names:
        start = likelihood.TUNING
        for factor in (3, 1 / 3):
            while True:
                kept = likelihood.TUNING
                likelihood.TUNING = kept._replace(**{name: getattr(kept, name) * factor})
                if (found := score(clips)) < best + 0.1:
                    likelihood.TUNING = kept
                    break
                best = found
            if start != likelihood.TUNING:
                break
        print(f"{name} = {getattr(likelihood.TUNING, name):.2g}: {best:.1f} dB", flush=True)


def score_lags(clips: Sequence[Clip]) -> None:
    gauss, hermite = pr.FractionalGaussWindows(6, 4, 32, dt=0.25), pr.HermiteWindows([0, 5, 10, 15, 20], 64)
    for coverage.NOISE_LIMIT in (1.5, 2, 4, 8):  # noqa: B020
        for invert in (pr.SummedInversion(pr.STFTMagnitude(gauss)), pr.PartitionedInversion(pr.STFTMagnitude(hermite))):
            print(f"NOISE_LIMIT = {coverage.NOISE_LIMIT}, {type(invert).__name__}, {invert.n_lags} lags, 1 % noise:")
            print("  ", quality(clips, through(invert, multiplicative(0.01))))


if __name__ == "__main__":
    clips, _ = setup(__doc__, half="tune")
    tune_robust(
        shortened([clip for index, clip in enumerate(clips) if index % 5 == 0 or "telephone" in clip.name], 24000)
    )
    score_lags(shortened(clips, 16000))
