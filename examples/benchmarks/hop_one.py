"""The paper's algorithms on the corpus: quality under noise, time, and what completion gains."""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import median

import torch
from common import additive, excerpt, griffin_lim, multiplicative, quality, setup, shortened, snr, through, times
from torch import Tensor

import torch_stftpr as pr

# A clip that comes back with a lower SNR, in dB, counts as lost.
LOST = 8
NOISES = {
    "clean": Tensor.clone,
    "float16": Tensor.half,
    **{f"{100 * level:g} %": multiplicative(level) for level in (0.001, 0.01, 0.02, 0.05, 0.1)},
    "1 % additive": additive(0.01),
}

clips, device = setup(__doc__)
hermite = pr.STFTMagnitude(pr.HermiteWindows([0, 5, 10, 15, 20], 64)).to(device)
few_hermite = pr.STFTMagnitude(pr.HermiteWindows([0, 3, 6, 9], 32)).to(device)
gauss = pr.STFTMagnitude(pr.FractionalGaussWindows(6, 4, 32, dt=0.25)).to(device)
inversions = {
    "Algorithm 1, Gauss": pr.SummedInversion(gauss),
    "least squares, Gauss": pr.LeastSquaresInversion(gauss),
    "Algorithm 2, four Hermite": pr.PartitionedInversion(few_hermite),
    "Algorithm 2, five Hermite": pr.PartitionedInversion(hermite),
    "least squares, five Hermite": pr.LeastSquaresInversion(hermite),
    "the same, 8 steps": pr.InverseSTFTMagnitude(hermite, n_iter=8),
}

short, long = (hermite(excerpt(clips, length)) for length in (64000, 640000))
noisy = multiplicative(0.05)(short)
calls = {"short": short, "noisy": noisy, "long": long}  # Each has a module, which keeps the tables of one length.
calls = {name: partial(pr.PartitionedInversion(hermite), magnitude) for name, magnitude in calls.items()}
seconds = times(calls | {"peer": griffin_lim(excerpt(clips, 64000))}, rounds=3)
print(f"Algorithm 2, 4 s: {seconds['short'] / seconds['peer']:.2f} x the time of GL-32")
print(
    f"under noise {seconds['noisy'] / seconds['short']:.1f} x that, for 40 s {seconds['long'] / seconds['short']:.1f} x"
)


def new_length_cost(invert: torch.nn.Module, corrupt: Callable[[Tensor], Tensor]) -> float:
    """The time of a first call at a length, as a multiple of the second."""
    ratios = []
    for length in range(16000, 25000, 1500):
        call = partial(invert, corrupt(invert.spec(excerpt(clips, length))))
        seconds = times({"first": call, "second": call}, rounds=1, warm_up=False)
        ratios.append(seconds["first"] / seconds["second"])
    return median(ratios[1:])


for name, invert in inversions.items():
    is_refined = isinstance(invert, pr.InverseSTFTMagnitude)
    costs = [new_length_cost(invert, NOISES[noise]) for noise in ("clean", "1 %")]
    print(f"{name}: a new length costs {costs[0]:.1f} x a repeated one, and {costs[1]:.1f} x under noise")
    for noise in ("1 %", "5 %") if is_refined else NOISES:
        torch.manual_seed(0)
        snrs = [snr(x, through(invert, NOISES[noise])(x)) for _, _, x, _ in shortened(clips, 64000)]
        lost = sum(value < LOST for value in snrs)
        print(f"  {noise:<14}SNR {median(snrs):.1f} ({min(snrs):.1f}), {lost} of {len(snrs)} lost", flush=True)

warnings.simplefilter("ignore", pr.CoverageWarning)
for degrees in ([10], [0, 10]):
    spec = pr.STFTMagnitude(pr.HermiteWindows(degrees, 64)).to(device)
    for rounds in (0, 30):
        invert = pr.LeastSquaresInversion(spec, completion_rounds=rounds)
        print(f"16000 samples, {degrees}, {rounds} rounds:", quality(shortened(clips[::4], 16000), through(invert)))
