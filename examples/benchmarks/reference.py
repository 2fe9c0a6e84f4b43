"""What a call gains from a reference, from the sum of the sources and from ``missing``. It draws results/gain.png."""

from functools import partial
from statistics import median

import mixtures as mix
import torch
from common import MEL_CASES, excerpt, griffin_lim, pesq_of, setup, summary, times, wide_band_speech
from corpus import FOLDER
from matplotlib.figure import Figure
from torchaudio.transforms import MelSpectrogram

import torch_stftpr as pr

clips, device = setup(__doc__)
torch.set_grad_enabled(False)
invert = pr.SpectrogramInversion(**mix.SIZES, power=1)
separate = pr.SourceInversion(invert)
mel = MelSpectrogram(**next(iter(MEL_CASES.values())) | mix.SIZES).to(device)
of_mels = {"mel": pr.MelSpectrogramInversion(mel), "vocoder": pr.MelVocoder(mel)}
pairs = mix.pairs(clips)


def referred(n_iter: int) -> mix.Method:
    own = pr.SpectrogramInversion(**mix.SIZES, power=1, n_iter=n_iter)
    return lambda magnitudes, mixture: own(magnitudes[0], reference=mixture)


def cell(values: list[float]) -> str:
    return f"{median(values):.2f} ({min(values):.1f})"


methods = {
    "Griffin-Lim": lambda magnitudes, mixture: mix.griffin_lim_from(magnitudes[0], mixture),
    "reference": referred(invert.n_iter),
    "MISI": mix.misi,
    "SourceInversion": separate,
}
print("SI-SDR with the mixture's phase, and the gain of each method over it")
for model_name, model in mix.MODELS.items():
    for kind, cases in pairs.items():
        plain = mix.scores(cases, model, mix.mixtures_phase)
        cells = [f"{name} {cell(mix.gains(cases, model, method))}" for name, method in methods.items()]
        print(f"  {model_name}, {kind}: {median(plain):.1f}; " + "; ".join(cells), flush=True)
        if "mask" in model_name:
            others = {n: median(mix.gains(cases, model, referred(n))) for n in (0, 1, 2, 4, 8, 32, 100)}
            print("    reference by n_iter: " + ", ".join(f"{n}: {gain:.2f}" for n, gain in others.items()))

print("A hole in the reference: the SNR away from it, and the fit in it against a plain call's")
for kind in mix.HOLES:
    away, fits = zip(*(mix.around_a_hole(invert, x, kind) for x in mix.at_16k(clips)), strict=True)
    print(f"  {kind}: {cell(away)}; {cell(fits)}")
for name, of_mel in of_mels.items():
    print(f"  an edited mel, by {name}: {cell([mix.away_from_an_edit(of_mel, mel, x) for x in mix.at_16k(clips)])}")

print("PESQ with 12 % of the frames lost")
speech = wide_band_speech(clips)
for name, is_told in {"as zeros": False, "missing": True}.items():
    torch.manual_seed(0)
    scores = []
    for clip in speech:
        magnitude = mix.stft(clip.waveform).abs()
        lost = torch.rand(magnitude.shape[-1]).to(device) < 0.12
        scores.append(pesq_of(clip, invert(magnitude * ~lost, len(clip.waveform), missing=lost if is_told else None)))
    print(f"  {name}: {summary(speech, scores, digits=2)}")

x = excerpt(clips, 160000)
sources = torch.stack([x, x.flip(0)])
magnitudes, mixture = mix.stft(sources).abs(), sources.sum(0)
calls = {"peer": griffin_lim(x)} | {name: partial(methods[name], magnitudes, mixture) for name in list(methods)[1::2]}
seconds = times(calls)
print(f"Time against GL-32: reference {seconds['reference'] / seconds['peer']:.2f}, ", end="")
print(f"each source {seconds['SourceInversion'] / seconds['peer'] / 2:.2f}")
for name, of_mel in of_mels.items():
    seconds = times({"plain": partial(of_mel, mel(x)), "ours": partial(of_mel, mel(x), reference=mixture)})
    print(f"  {name} with a reference: {seconds['ours'] / seconds['plain']:.2f} x its plain call")

errors = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)
figure = Figure((6.5, 3.8), layout="constrained")
ax = figure.subplots()
for name, method in methods.items():
    curve = [median(mix.gains(pairs["in noise"], mix.with_error(error), method)) for error in errors]
    ax.plot([100 * error for error in errors], curve, "o--" if name in ("Griffin-Lim", "MISI") else "o-", label=name)
ax.set(xscale="log", xlabel="error of the magnitudes, %", ylabel="SI-SDR above the mixture's phase, dB")
ax.set_xticks([100 * error for error in errors], [f"{100 * error:g}" for error in errors])
ax.minorticks_off(), ax.grid(alpha=0.3), ax.legend()
figure.savefig(FOLDER.parent / "gain.png", dpi=100)
