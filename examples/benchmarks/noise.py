"""The polarized inversions on noisy magnitudes."""

from functools import partial

import torch
from common import clips, excerpt, gradient, griffin_lim, quality, setup, speech, times, with_noise

import torch_stftpr as pr

recordings, device = setup(__doc__)
spec = pr.STFTMagnitude(pr.PolarizedWindows(512, 128)).to(device)
inversions = {
    "default": pr.InverseSTFTMagnitude(spec),
    "n_iter=8": pr.InverseSTFTMagnitude(spec, n_iter=8),
    "robust": pr.InverseSTFTMagnitude(spec, robust=True),
    "robust, n_iter=3": pr.InverseSTFTMagnitude(spec, robust=True, n_iter=3),
    "robust, n_iter=8": pr.InverseSTFTMagnitude(spec, robust=True, n_iter=8),
}


def added(magnitude: torch.Tensor, level: float) -> torch.Tensor:
    return magnitude + level * magnitude.square().mean().sqrt() * torch.randn_like(magnitude)


x = excerpt(recordings, 160000)
magnitude, peer = with_noise(spec(x), 0.05), griffin_lim(x)
for name, invert in inversions.items():
    seconds = times({"ours": partial(invert, magnitude), "peer": peer}, rounds=21)
    print(f"{name:<18}{seconds['ours'] / seconds['peer']:.2f} x the time of GL-32")
short = with_noise(spec(x[:32000]), 0.05)
for name, invert in inversions.items():
    seconds = times({"forward": partial(invert, short), "both": partial(gradient, invert, short)}, rounds=7)
    print(f"{name:<18}forward and backward: {seconds['both'] / seconds['forward']:.1f} x the time with no graph")

for corrupt, level in (
    (with_noise, 0.01),
    (with_noise, 0.05),
    (with_noise, 0.1),
    (with_noise, 0.2),
    (added, 0.01),
    (added, 0.1),
):
    print(f"four-second clips, {level:.0%} {'additive' if corrupt is added else 'multiplicative'} noise")
    torch.manual_seed(0)
    measured = [(x, corrupt(spec(x), level)) for x in clips(recordings, 4) * 4]  # One draw moves a median by 1 dB.
    for name, invert in inversions.items():
        print(f"  {name:<18}", quality((x, invert(magnitude, len(x))) for x, magnitude in measured))
pairs = ((x, inversions["n_iter=8"](with_noise(spec(x), 0.05), len(x))) for x in speech(recordings))
print("speech, 5 % noise, n_iter=8:", quality(pairs))
