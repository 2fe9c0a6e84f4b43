"""Check the constants of ``torch_stftpr/inversion/paper/tuned.py``: vary each, and count the signs that are lost."""

import warnings
from statistics import median

import torch
import torch.nn.functional as F
from torch import Tensor
from trials import common, setup

import torch_stftpr as pr
from torch_stftpr.inversion.paper.tuned import HopOneTuning

# The samples of an excerpt, and of each of its two ends whose signs are compared.
LENGTH = 256
END = 64
PER_CLIP = 8


def steepest(x: Tensor) -> Tensor:
    """The excerpts of ``x`` with the steepest changes of level in their middle, short of digital silence."""
    pieces = x.unfold(0, LENGTH, LENGTH // 2)
    lowest, highest = F.avg_pool1d(pieces[:, END:-END].square(), 16, 4).aminmax(dim=-1)
    steepness = highest / (lowest + 1e-9) * (lowest > 1e-8)
    return pieces[steepness.topk(min(PER_CLIP, len(pieces))).indices]


def score(invert: torch.nn.Module, level: float, tuning: HopOneTuning) -> str:
    """How many excerpts come back with one sign at their start and the other at their end, and the median SNR."""
    torch.manual_seed(0)
    invert.tuning = tuning
    invert.eps = None  # This chooses the lags anew.
    restored = invert(common.multiplicative(level)(invert.spec(signals)), LENGTH)
    product = signals * restored
    lost = int((product[:, :END].sum(-1) * product[:, -END:].sum(-1) < 0).sum())
    return f"{lost} ({median(map(common.snr, signals, restored)):.1f} dB)"


trials = setup(__doc__)
warnings.simplefilter("ignore", pr.CoverageWarning)
signals = torch.cat([steepest(clip.waveform) for clip in trials.clips])
first = pr.SummedInversion(pr.STFTMagnitude(pr.FractionalGaussWindows(6, 4, 32, dt=0.25)))
second = pr.PartitionedInversion(pr.STFTMagnitude(pr.HermiteWindows([0, 5, 10, 15, 20], 64)))
with_gaps = pr.LeastSquaresInversion(pr.STFTMagnitude(pr.HermiteWindows([0, 10], 64)))
cases = [(first, 0.01), (first, 0.05), (second, 0.01), (second, 0.1), (with_gaps, 0.01)]
print(f"Lost of {len(signals)}: Algorithm 1 at 1 and 5 %, Algorithm 2 at 1 and 10 %, windows with gaps at 1 %")
for name, tuning in trials.varied(HopOneTuning()):
    print(f"{name}: {', '.join(score(*case, tuning) for case in cases)}", flush=True)
