"""The paper's windows at hop 16."""

from functools import partial

from common import excerpt, griffin_lim, quality, setup, shortened, through, times

import torch_stftpr as pr

clips, device = setup(__doc__)
x = excerpt(clips, 64000)
for windows in (pr.FractionalGaussWindows(4, 2, 256, 16), pr.HermiteWindows(range(4), 256, 16)):
    spec = pr.STFTMagnitude(windows).to(device)
    for n_iter, robust in ((0, False), (16, False), (16, True)):
        invert = pr.InverseSTFTMagnitude(spec, n_iter=n_iter, robust=robust)
        seconds = times({"ours": partial(invert, spec(x)), "peer": griffin_lim(x)}, rounds=1)
        print(
            f"{type(windows).__name__}, {invert.extra_repr()}: {seconds['ours'] / seconds['peer']:.1f} x GL-32's time"
        )
        print("  16000 samples:", quality(shortened(clips, 16000), through(invert)))
