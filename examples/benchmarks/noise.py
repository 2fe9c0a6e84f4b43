"""The polarized inversions on noisy magnitudes."""

from functools import partial

import torch
from common import additive, excerpt, gradient, griffin_lim, multiplicative, quality, setup, through, times

import torch_stftpr as pr

clips, device = setup(__doc__)
spec = pr.STFTMagnitude(pr.PolarizedWindows(512, 128)).to(device)
inversions = {
    "default": pr.InverseSTFTMagnitude(spec),
    "n_iter=8": pr.InverseSTFTMagnitude(spec, n_iter=8),
    "robust": pr.InverseSTFTMagnitude(spec, robust=True),
    "robust, n_iter=3": pr.InverseSTFTMagnitude(spec, robust=True, n_iter=3),
    "robust, n_iter=8": pr.InverseSTFTMagnitude(spec, robust=True, n_iter=8),
}

x = excerpt(clips, 160000)
magnitude, peer = multiplicative(0.05)(spec(x)), griffin_lim(x)
for name, invert in inversions.items():
    seconds = times({"ours": partial(invert, magnitude), "peer": peer}, rounds=21)
    print(f"{name:<18}{seconds['ours'] / seconds['peer']:.2f} x the time of GL-32")
short = multiplicative(0.05)(spec(x[:32000]))
for name, invert in inversions.items():
    seconds = times({"forward": partial(invert, short), "both": partial(gradient, invert, short)}, rounds=7)
    print(f"{name:<18}forward and backward: {seconds['both'] / seconds['forward']:.1f} x the time with no graph")

for kind, levels in ((multiplicative, (0.01, 0.05, 0.1, 0.2)), (additive, (0.01, 0.1))):
    for level in levels:
        print(f"{level:.0%} {kind.__name__} noise")
        for name, invert in inversions.items():
            torch.manual_seed(0)
            print(f"  {name:<18}", quality(clips, through(invert, kind(level))))
