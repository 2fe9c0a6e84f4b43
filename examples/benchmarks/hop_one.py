"""The paper's algorithms on the corpus: quality, time, and what completion gains."""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import median

from common import excerpt, griffin_lim, multiplicative, quality, setup, shortened, through, times
from torch import Tensor

import torch_stftpr as pr

clips, device = setup(__doc__)
hermite = pr.STFTMagnitude(pr.HermiteWindows([0, 5, 10, 15, 20], 64)).to(device)
gauss = pr.STFTMagnitude(pr.FractionalGaussWindows(6, 4, 32, dt=0.25)).to(device)
partitioned, least_squares = pr.PartitionedInversion(hermite), pr.LeastSquaresInversion(hermite)

short, long = (hermite(excerpt(clips, length)) for length in (64000, 640000))
other = pr.PartitionedInversion(hermite)  # A module keeps the tables of one length.
peer = griffin_lim(excerpt(clips, 64000))
seconds = times({"short": lambda: partitioned(short), "long": lambda: other(long), "peer": peer}, rounds=7)
print(
    f"Algorithm 2, 4 s: {seconds['short'] * 1e3:.0f} ms, {seconds['short'] / seconds['peer']:.2f} x the time of GL-32"
)
print(f"ten times the length: {seconds['long'] / seconds['short']:.1f} x the time")


def new_length_cost(invert: pr.SummedInversion, corrupt: Callable[[Tensor], Tensor]) -> float:
    """The time of a first call at a length, as a multiple of the second."""
    ratios = []
    for length in range(16000, 25000, 1500):
        call = partial(invert, corrupt(invert.spec(excerpt(clips, length))))
        seconds = times({"first": call, "second": call}, rounds=1, warm_up=False)
        ratios.append(seconds["first"] / seconds["second"])
    return median(ratios[1:])


for invert in (pr.SummedInversion(gauss), partitioned, least_squares):
    costs = [new_length_cost(invert, corrupt) for corrupt in (Tensor.clone, multiplicative(0.01))]
    print(
        f"{type(invert).__name__}: a new length costs {costs[0]:.1f} x a repeated one, and {costs[1]:.1f} x under noise"
    )
    for name, corrupt in {"clean": Tensor.clone, "float16": Tensor.half, "1 % noise": multiplicative(0.01)}.items():
        print(f"  {name:<10}", quality(shortened(clips, 64000), through(invert, corrupt)))

warnings.simplefilter("ignore", pr.CoverageWarning)
for degrees in ([10], [0, 10]):
    spec = pr.STFTMagnitude(pr.HermiteWindows(degrees, 64)).to(device)
    for rounds in (0, 30):
        invert = pr.LeastSquaresInversion(spec, completion_rounds=rounds)
        print(f"16000 samples, {degrees}, {rounds} rounds:", quality(shortened(clips[::4], 16000), through(invert)))
