"""The polarized inversions on noisy magnitudes, and their bound. It draws results/noise.png."""

import math
from functools import partial
from statistics import median

import torch
from bound import bound
from common import (
    additive,
    excerpt,
    gradient,
    griffin_lim,
    multiplicative,
    quality,
    setup,
    snr,
    summary,
    through,
    times,
)
from corpus import FOLDER
from matplotlib.figure import Figure

import torch_stftpr as pr

clips, device = setup(__doc__)
spec = pr.STFTMagnitude(pr.PolarizedWindows(512, 128)).to(device)
inversions = {
    "default": pr.InverseSTFTMagnitude(spec),
    "n_iter=8": pr.InverseSTFTMagnitude(spec, n_iter=8),
    "robust": pr.InverseSTFTMagnitude(spec, robust=True),
    "robust, n_iter=8": pr.InverseSTFTMagnitude(spec, robust=True, n_iter=8),
    "robust, n_iter=32": pr.InverseSTFTMagnitude(spec, robust=True, n_iter=32),
}

x = excerpt(clips, 160000)
magnitude, peer = multiplicative(0.05)(spec(x)), griffin_lim(x)
for name, invert in inversions.items():
    seconds = times({"ours": partial(invert, magnitude), "peer": peer}, rounds=5)
    print(f"{name:<18}{seconds['ours'] / seconds['peer']:.2f} x the time of GL-32")
short = multiplicative(0.05)(spec(x[:32000]))
for name, invert in inversions.items():
    seconds = times({"forward": partial(invert, short), "both": partial(gradient, invert, short)}, rounds=3)
    print(f"{name:<18}forward and backward: {seconds['both'] / seconds['forward']:.1f} x the time with no graph")

for kind, levels in ((multiplicative, (0.01, 0.05, 0.1, 0.2)), (additive, (0.01, 0.1))):
    for level in levels:
        print(f"{level:.0%} {kind.__name__} noise")
        for name, invert in inversions.items():
            torch.manual_seed(0)
            if invert.n_iter == 32 and (kind, level) not in ((multiplicative, 0.01), (multiplicative, 0.05)):
                continue
            print(f"  {name:<18}", quality(clips, through(invert, kind(level)), by_parts=kind is additive))

# The bound is costly, so it is taken on 8192 samples from the middle of every fourth clip.
brief = [clip._replace(waveform=clip.waveform[len(clip.waveform) // 2 :][:8192]) for clip in clips[::4]]
levels, bounds = (0.005, 0.01, 0.02, 0.05, 0.1), [bound(spec, clip.waveform) for clip in brief]
curves = {"Cramér-Rao bound": [[best - 20 * math.log10(level) for best in bounds] for level in levels]}
for name, invert in inversions.items():
    ways = [through(invert, multiplicative(level)) for level in levels]
    curves[name] = [[snr(clip.waveform, way(clip.waveform)) for clip in brief] for way in ways]
for index in (1, 3):
    best, found = curves["Cramér-Rao bound"][index], curves["robust, n_iter=32"][index]
    print(f"short clips, {levels[index]:.0%} noise: the bound is", summary(brief, best))
    print("  robust, n_iter=32 stays below it by", summary(brief, map(float.__sub__, best, found), max))

figure = Figure((6.5, 4), layout="constrained")
ax = figure.subplots()
for name, rows in curves.items():
    ax.plot([100 * level for level in levels], list(map(median, rows)), "k--" if "bound" in name else "o-", label=name)
ax.set(xscale="log", xlabel="noise on the magnitudes, %", ylabel="median SNR of the waveform, dB")
ax.set_xticks([100 * level for level in levels], [f"{100 * level:g}" for level in levels])
ax.minorticks_off(), ax.grid(alpha=0.3), ax.legend(loc="lower left", fontsize="small")
figure.savefig(FOLDER.parent / "noise.png", dpi=100)
