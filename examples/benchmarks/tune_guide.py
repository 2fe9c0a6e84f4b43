"""Search the width and the damping of the guide that gives the signs at hop 1."""

from itertools import product

import torch
from common import multiplicative, setup, shortened, snr, through

import torch_stftpr as pr
from torch_stftpr.inversion.paper import division

clips, device = setup(__doc__, half="tune")
speech = shortened([clip for clip in clips if clip.kind == "speech"] or clips, 32000)
spec = pr.STFTMagnitude(pr.HermiteWindows([0, 5, 10, 15, 20], 64)).to(device)
print(f"Of {len(speech)} clips, those that keep their signs from float16 and under 1 % noise:")
for lags, damping in product(range(24, 33, 2), (0.004, 0.01, 0.017, 0.03)):
    division.GUIDE_LAGS, division.GUIDE_DAMPING = lags, damping
    torch.manual_seed(0)
    ways = [through(pr.PartitionedInversion(spec), corrupt) for corrupt in (torch.Tensor.half, multiplicative(0.01))]
    print(lags, damping, [sum(snr(clip.waveform, way(clip.waveform)) > 20 for clip in speech) for way in ways])
