"""The noise that ``analysis`` predicts at hop 1, beside the measured one. It draws results/strip.png."""

import math
import warnings
from statistics import median

import torch
from common import multiplicative, setup, shortened, snr, through
from corpus import FOLDER
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import torch_stftpr as pr
from torch_stftpr import analysis

NOISE = 0.05
FAMILIES = {
    "Gauss, square grid": pr.FractionalGaussWindows(10, 4, 32),
    "Gauss, dt=0.25": pr.FractionalGaussWindows(6, 4, 32, dt=0.25),
    "Gauss for audio": pr.FractionalGaussWindows.for_audio(),
    "Hermite, square grid": pr.HermiteWindows([0, 5, 10, 15, 20], 64),
    "Hermite for audio": pr.HermiteWindows.for_audio(),
}


def periodic_snrs(invert: torch.nn.Module) -> tuple[float, float]:
    """The predicted and the measured SNR against the clean result, on one period around the peak of each clip."""
    windows = invert.spec.windows
    periodic = type(invert)(pr.STFTMagnitude(windows, pad_mode="circular"), eps=invert.eps)
    predicted, measured = [], []
    for clip in clips:
        x = clip.waveform.roll(windows.n_fft // 2 - int(clip.waveform.abs().argmax()))[: windows.n_fft].double()
        predicted.append(-20 * math.log10(analysis.predicted_noise_error(periodic, x, NOISE)))
        measured.append(snr(through(periodic)(x), through(periodic, multiplicative(NOISE))(x)))
    return median(predicted), median(measured)


clips, device = setup(__doc__)
warnings.simplefilter("ignore", pr.CoverageWarning)
inversions = {
    name: (pr.PartitionedInversion if windows.degrees else pr.SummedInversion)(pr.STFTMagnitude(windows)).to(device)
    for name, windows in FAMILIES.items()
}
for name, invert in inversions.items():
    predicted, measured = periodic_snrs(invert)
    whole = median(snr(x, through(invert, multiplicative(NOISE))(x)) for _, _, x, _ in shortened(clips, 4000))
    print(f"{name:<22}eps {invert.eps:.2g}, {invert.n_lags} lags; one period: predicted {predicted:.1f} dB, ", end="")
    print(f"measured {measured:.1f} dB; 4000 samples: {whole:.1f} dB")

figure = Figure((8, 3.4), layout="constrained")
axes = figure.subplots(1, 2, sharey=True)
for ax, name in zip(axes, ("Gauss, square grid", "Gauss for audio"), strict=True):
    level = analysis.window_ambiguity(FAMILIES[name], 256).mean(0).abs().clamp_min(1e-4).log10().cpu()
    image = ax.imshow(20 * level.T, origin="lower", extent=(-128.5, 127.5, -1, 1), aspect="auto", cmap="magma", vmax=0)
    reach = inversions[name].n_lags - 0.5
    ax.add_patch(Rectangle((-reach, -0.99), 2 * reach, 1.98, fill=False, color="cyan"))
    ax.set(title=name, xlabel="lag, in samples", xlim=(-32, 32))
axes[0].set_ylabel("frequency, as a share of Nyquist")
figure.colorbar(image, ax=axes, label="the windows' mean ambiguity function, dB")
figure.savefig(FOLDER.parent / "strip.png", dpi=90)
