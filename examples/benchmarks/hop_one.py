"""The paper's algorithms on the corpus: quality under noise, time, and what completion gains."""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import median

import torch
from common import (
    LOST,
    additive,
    excerpt,
    griffin_lim,
    multiplicative,
    quality,
    setup,
    shortened,
    snr,
    snr_by_parts,
    tensor_peak,
    through,
    times,
)
from torch import Tensor

import torch_stftpr as pr

NOISES = {
    "clean": Tensor.clone,
    "float16": Tensor.half,
    **{f"{100 * level:g} %": multiplicative(level) for level in (0.05, 0.1)},
    "1 % additive": additive(0.01),
}

clips, device = setup(__doc__)
gauss = pr.STFTMagnitude(pr.FractionalGaussWindows.for_audio()).to(device)
hermite = pr.STFTMagnitude(pr.HermiteWindows.for_audio()).to(device)
inversions = {
    "Algorithm 1": pr.SummedInversion(gauss),
    "Algorithm 2": pr.PartitionedInversion(hermite),
    "Hermite, least squares": pr.LeastSquaresInversion(hermite),
    "Gauss, n_iter=8": pr.InverseSTFTMagnitude(gauss, n_iter=8),
    "Hermite, n_iter=8": pr.InverseSTFTMagnitude(hermite, n_iter=8),
}


def new_length_cost(invert: torch.nn.Module, corrupt: Callable[[Tensor], Tensor]) -> float:
    """The time of a first call at a length, as a multiple of the second."""
    ratios = []
    for length in range(16000, 25000, 1500):
        call = partial(invert, corrupt(invert.spec(excerpt(clips, length))))
        seconds = times({"first": call, "second": call}, rounds=1, warm_up=False)
        ratios.append(seconds["first"] / seconds["second"])
    return median(ratios[1:])


speech = excerpt(clips, 64000)
peer = griffin_lim(speech)
for name, invert in inversions.items():
    is_papers = name.startswith("Algorithm")
    print(name)
    for noise in ("clean", "5 %") if is_papers else ("5 %",):
        call = partial(invert, NOISES[noise](invert.spec(speech)))
        seconds = times({"ours": call, "peer": peer}, rounds=3)
        memory = tensor_peak(call, device) / tensor_peak(peer, device)
        print(f"  {noise:<14}{seconds['ours'] / seconds['peer']:.1f} x the time of GL-32, {memory:.1f} x its memory")
    if name == "Algorithm 2":
        costs = [new_length_cost(invert, NOISES[noise]) for noise in ("clean", "5 %")]
        print(f"  a new length costs {costs[0]:.1f} x a repeated one, and {costs[1]:.1f} x under noise")
    for noise in NOISES if is_papers else ("5 %",):
        torch.manual_seed(0)
        pairs = [(x, through(invert, NOISES[noise])(x)) for _, _, x, _ in shortened(clips, 64000)]
        cells = []
        for measure in (snr, snr_by_parts):
            snrs = [measure(*pair) for pair in pairs]
            cells.append(f"{median(snrs):.1f} ({min(snrs):.1f}), {sum(value < LOST for value in snrs)} lost")
        print(f"  {noise:<14}SNR {cells[0]}; by parts {cells[1]}", flush=True)

warnings.simplefilter("ignore", pr.CoverageWarning)
for degrees in ([10], [0, 10]):
    spec = pr.STFTMagnitude(pr.HermiteWindows(degrees, 64)).to(device)
    for rounds in (0, 30):
        invert = pr.LeastSquaresInversion(spec, completion_rounds=rounds)
        print(f"16000 samples, {degrees}, {rounds} rounds:", quality(shortened(clips[::4], 16000), through(invert)))
