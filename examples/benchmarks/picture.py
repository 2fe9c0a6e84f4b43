"""Draw results/waveforms.png: 30 ms of speech, as it was and as it comes back from its magnitudes."""

from common import griffin_lim, setup, wide_band_speech
from corpus import FOLDER
from matplotlib.figure import Figure

import torch_stftpr as pr

clips, device = setup(__doc__)
speech = wide_band_speech(clips)
x = next((clip for clip in speech if "librivox" in clip.name), speech[0]).waveform
spec = pr.STFTMagnitude(pr.PolarizedWindows(512, 128)).to(device)
results = {
    "the original": x,
    "ours, from five windows": pr.InverseSTFTMagnitude(spec)(spec(x), len(x)),
    "Griffin-Lim, from one": griffin_lim(x)(),
}
start = max(int(x.abs().argmax()) - 240, 0)
figure = Figure((9, 2.1), layout="constrained")
for ax, (name, y), colour in zip(figure.subplots(1, 3, sharey=True), results.items(), ("k", "C0", "C3"), strict=True):
    ax.plot(x[start : start + 480].cpu(), color="0.82", linewidth=3)
    ax.plot(pr.align_phase(x, y)[start : start + 480].cpu(), color=colour, linewidth=0.9)
    ax.set(title=name, xticks=[], yticks=[], xlabel="30 ms of speech")
figure.savefig(FOLDER.parent / "waveforms.png", dpi=100)
