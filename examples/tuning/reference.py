"""Check the constants of ``HoldTuning``: vary each, and give the gains in a mixture and the fit in a gap."""

from statistics import median

from torchaudio.transforms import MelSpectrogram
from trials import common, setup

import mixtures as mix  # isort: skip  (trials puts the benchmarks on the path)
import torch_stftpr as pr
from torch_stftpr.solvers.tuned import TUNING

trials = setup(__doc__)
cases = [sources for kind in mix.pairs(trials.clips).values() for sources in kind[::3]]
signals = mix.at_16k(trials.clips[::4])
models = {name: mix.MODELS[name] for name in trials.some(mix.MODELS)}
mel = MelSpectrogram(**next(iter(common.MEL_CASES.values())) | mix.SIZES)
linear = pr.SpectrogramInversion(**mix.SIZES, power=1)
of_mel = pr.MelSpectrogramInversion(mel)
# Each group of constants, with the method that it belongs to.
GROUPS = {
    ("share", "strength", "haste", "agreement"): lambda given, mixture: linear(given[0], reference=mixture),
    ("mel_shortfall", "mel_excess", "mel_strength"): lambda given, mixture: of_mel(
        mel.mel_scale(given[0]), reference=mixture
    ),
    ("source_momentum", "mask_share", "excess_gain"): pr.SourceInversion(linear),
}

for names, method in GROUPS.items():
    for name, hold in trials.varied(TUNING.hold, names):
        for solver in (linear.solver, of_mel.solver):
            solver.tuning = solver.grid.tuning = TUNING._replace(hold=hold)
        cells = [f"{kind} {median(mix.gains(cases, model, method)):.2f}" for kind, model in models.items()]
        if "share" in names:
            away, fits = zip(*(mix.around_a_hole(linear, x, "gap of 0.5 s") for x in signals), strict=True)
            cells.append(f"away from a gap {median(away):.0f}, in it {median(fits):.1f}")
        print(f"{name}: {', '.join(cells)}", flush=True)
