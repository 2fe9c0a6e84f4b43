"""Check the constants of ``torch_stftpr/multiwindow/paper/tuned.py``: vary each, and count the signs that are lost."""

import warnings

import torch
from trials import flipped_excerpts, setup, steepest

import torch_stftpr as pr
from torch_stftpr.multiwindow.paper.tuned import HopOneTuning


def score(invert: torch.nn.Module, level: float, tuning: HopOneTuning) -> str:
    invert.tuning = tuning
    invert.eps = None  # This chooses the lags anew.
    return "{} ({:.1f} dB)".format(*flipped_excerpts(invert, signals, level))


trials = setup(__doc__)
warnings.simplefilter("ignore", pr.CoverageWarning)
signals = torch.cat([steepest(clip.waveform) for clip in trials.clips])
first = pr.SummedInversion(pr.STFTMagnitude(pr.FractionalGaussWindows.for_audio()))
second = pr.PartitionedInversion(pr.STFTMagnitude(pr.HermiteWindows.for_audio()))
with_gaps = pr.LeastSquaresInversion(pr.STFTMagnitude(pr.HermiteWindows([0, 10], 64)))
cases = [(first, 0.01), (first, 0.05), (second, 0.01), (second, 0.1), (with_gaps, 0.01)]
print(f"Lost of {len(signals)}: Algorithm 1 at 1 and 5 %, Algorithm 2 at 1 and 10 %, windows with gaps at 1 %")
for name, tuning in trials.varied(HopOneTuning()):
    print(f"{name}: {', '.join(score(*case, tuning) for case in cases)}", flush=True)
