"""Check the constants of ``torch_stftpr/stretch/tuned.py``: vary one, and show where the other belongs."""

from statistics import mean

from trials import Clip, common, setup, voice_model

import torch_stftpr as pr
from torch_stftpr.stretch.speed import spread

trials = setup(__doc__)
stretch = pr.Stretch(voice_model.RATE, 1)
for name, tuning in trials.varied(stretch.tuning, ["freq_variance"]):
    stretch.tuning = tuning
    scores = []
    for seed in trials.some(range(100, 103)):  # The benchmark has other voices.
        for speed in trials.some((0.5, 0.8, 1.25, 2)):
            truth = Clip("", "", voice_model.modelled_voice(seed, speed), voice_model.RATE)
            scores.append(common.pesq_of(truth, stretch(voice_model.modelled_voice(seed), speed)))
    print(f"{name}: PESQ {mean(scores):.2f}", flush=True)

print("The long window's sum over the short one's. sparser belongs below all speech.")
ratios = []
for clip in trials.clips:
    stretch = pr.Stretch(clip.rate, 1)
    signal = (clip.waveform - clip.waveform.mean()).double()[None, None]
    ratios.append((float(spread(signal, stretch.long_window) / spread(signal, stretch.window)), clip.kind, clip.name))
print("\n".join(f"  {kind} {name}: {ratio:.2f}" for ratio, kind, name in sorted(ratios)))
