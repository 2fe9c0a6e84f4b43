"""The polarized inversions on noisy magnitudes."""

from functools import partial

import torch
from common import clips, excerpt, griffin_lim, quality, setup, speech, times, with_noise

import torch_stftpr as pr

recordings, device = setup(__doc__)
spec = pr.STFTMagnitude(pr.PolarizedWindows(512, 128)).to(device)
inversions = {
    "default": pr.InverseSTFTMagnitude(spec),
    "n_iter=8": pr.InverseSTFTMagnitude(spec, n_iter=8),
    "robust": pr.InverseSTFTMagnitude(spec, robust=True),
    "robust, n_iter=8": pr.InverseSTFTMagnitude(spec, robust=True, n_iter=8),
}


def added(magnitude: torch.Tensor, level: float) -> torch.Tensor:
    return magnitude + level * magnitude.square().mean().sqrt() * torch.randn_like(magnitude)


x = excerpt(recordings, 160000)
calls = {name: partial(invert, with_noise(spec(x), 0.05)) for name, invert in inversions.items()}
seconds = times({**calls, "peer": griffin_lim(x)}, rounds=7)
for name in inversions:
    print(f"{name:<18}{seconds[name] / seconds['peer']:.2f} x the time of GL-32")

for corrupt, level in ((with_noise, 0.01), (with_noise, 0.05), (with_noise, 0.2), (added, 0.01), (added, 0.1)):
    print(f"four-second clips, {level:.0%} {'additive' if corrupt is added else 'multiplicative'} noise")
    measured = [(x, corrupt(spec(x), level)) for x in clips(recordings, 4)]
    for name, invert in inversions.items():
        print(f"  {name:<18}", quality((x, invert(magnitude, len(x))) for x, magnitude in measured))
pairs = ((x, inversions["n_iter=8"](with_noise(spec(x), 0.05), len(x))) for x in speech(recordings))
print("speech, 5 % noise, n_iter=8:", quality(pairs))
