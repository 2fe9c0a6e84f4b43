"""Check the constants of the guide that gives the signs at hop 1: vary each, and count the signs that are lost."""

import warnings

import torch
import torch.nn.functional as F
from common import multiplicative, setup, varied
from torch import Tensor

import torch_stftpr as pr
from torch_stftpr.inversion.paper import guide, tables

LENGTH, END, PER_CLIP = 512, 96, 8


def steepest(x: Tensor) -> Tensor:
    """The excerpts of ``x`` with the steepest changes of level in their middle."""
    pieces = x.unfold(0, LENGTH, LENGTH // 4)
    energy = F.avg_pool1d(pieces[:, END:-END].square(), 32, 8)
    steepness = energy.amax(-1) / (energy.amin(-1) + 1e-9)
    return pieces[steepness.topk(min(PER_CLIP, len(pieces))).indices]


def lost(invert: torch.nn.Module) -> int:
    """How many excerpts come back from 1 % noise with one sign at their start, and the other at their end."""
    torch.manual_seed(0)
    product = signals * invert(multiplicative(0.01)(invert.spec(signals)), LENGTH)
    return int((product[:, :END].sum(-1) * product[:, -END:].sum(-1) < 0).sum())


def report(name: str) -> None:
    print(
        f"{name}: Algorithm 1 loses {lost(pr.SummedInversion(gauss))}, and 2 {lost(pr.PartitionedInversion(hermite))}"
    )


clips, device = setup(__doc__, half="tune")
signals, present = torch.cat([steepest(clip.waveform) for clip in clips]), guide.DIP
hermite = pr.STFTMagnitude(pr.HermiteWindows([0, 5, 10, 15, 20], 64)).to(device)
gauss = pr.STFTMagnitude(pr.FractionalGaussWindows(6, 4, 32, dt=0.25)).to(device)
print(f"Of {len(signals)} signs:")
for name, guide.DIP in varied(present):
    report(name)
guide.DIP = present
few = pr.STFTMagnitude(pr.HermiteWindows([0, 10], 64)).to(device)
warnings.simplefilter("ignore", pr.CoverageWarning)
for guide._DAMPING in (0.003, 0.01, 0.03):
    print(f"_DAMPING = {guide._DAMPING}: two windows, which leave gaps, lose {lost(pr.LeastSquaresInversion(few))}")
for tables.GUIDE_LAGS in (20, 24, 32):
    report(f"GUIDE_LAGS = {tables.GUIDE_LAGS}")
