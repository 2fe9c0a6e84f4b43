"""Find the constants of ``torch_stftpr/solvers/tuned.py`` again, other than a mel's short schedule.

The iterations are chaotic, and their gradients mislead. So an evolution strategy searches, from the present constants.
It takes about a quarter of an hour.
"""

import math
import random
from functools import cache, partial
from itertools import product
from statistics import mean
from typing import Any

import torch
from torch import Tensor
from torchaudio.transforms import GriffinLim, MelSpectrogram, Spectrogram
from trials import LENGTH, Clip, Loss, Trials, common, setup, stable

import torch_stftpr as pr
from torch_stftpr.solvers.mel import MelSolver
from torch_stftpr.solvers.settings import Settings, mel_settings
from torch_stftpr.solvers.spectrogram import SpectrogramSolver
from torch_stftpr.solvers.tuned import TUNING, Knots, Prior, Smoothing, Tuning

# The sizes that one schedule must serve: n_fft and the hop.
LINEAR_SIZES = ((1024, 256), (1024, 256), (512, 128), (2048, 512), (512, 64), (400, 160), (400, 200))
MEL_SIZES = ((1024, 256), (1024, 256), (400, 160))


def error(measure: Spectrogram, x: Tensor, y: Tensor) -> float:
    """The SC in dB, mixed with that of compressed magnitudes, which hears the quiet parts."""
    wanted, found = measure(x) + 1e-7, measure(y) + 1e-7
    plain, compressed = (20 * float(pr.spectral_convergence(wanted**p, found**p).log10()) for p in (1, 0.3))
    return 0.7 * plain + 0.3 * compressed


def of_spectrograms(n_fft: int, hop: int, synchronisation: str = "adaptive", **constants: Any) -> torch.nn.Module:
    invert = pr.SpectrogramInversion(n_fft, hop_length=hop, power=1)
    invert.solver = SpectrogramSolver(Settings(n_fft, hop, power=1), TUNING._replace(**constants))
    invert.synchronisation = synchronisation
    return invert


def of_mels(measure: MelSpectrogram, tuning: Tuning, stereo: bool = False) -> torch.nn.Module:
    invert = pr.MelSpectrogramInversion(measure, stereo=stereo)
    invert.solver = MelSolver(mel_settings(measure), tuning)
    return invert


def score(trials: Trials, n_fft: int, hop: int, **options: Any) -> None:
    measure = Spectrogram(n_fft, None, hop, power=1)
    invert = of_spectrograms(n_fft, hop, **options)
    found = mean(error(measure, x, invert(measure(x), LENGTH)) for x in trials.excerpts())
    print(f"{n_fft}/{hop}, {options}: {found:.2f} dB", flush=True)


def check_first_phases(trials: Trials) -> None:
    for dc_anchor, end_anchor in trials.some(product((0.1, 1, 10), (0.3, 3, 30))):
        score(trials, 1024, 256, dc_anchor=dc_anchor, end_anchor=end_anchor)
    # A reach near 0 turns the end frames alone.
    for bins, reach in trials.some(product((1, 3, 7, 11), (0.01, 2, 4, 8))):
        score(trials, 1024, 256, synchronisation="pyramid", partial_bins=bins, end_reach=reach)
    # The threshold belongs between the last hop that is better as a smooth one (1), and the first that is not (0).
    for hop, limit in trials.some(product((100, 120, 140, 160, 200), (1, 0))):
        score(trials, 400, hop, large_hop=limit)


def check_stereo(trials: Trials) -> None:
    """On two channels that are nearly the same."""
    measure = MelSpectrogram(16000, 1024, hop_length=256, n_mels=80)
    voice = trials.speech()[0].waveform
    x = voice / voice.std() + 0.003 * torch.randn(2, len(voice))
    for share in trials.some((TUNING.stereo_skips, 0, 0.8)):
        left, right = sound = of_mels(measure, TUNING._replace(stereo_skips=share), True)(measure(x), len(voice))
        misfit = 20 * pr.spectral_convergence(measure(x).sqrt(), measure(sound).sqrt()).log10().mean()
        side = 20 * ((left - right).norm() / (x[0] - x[1]).norm()).log10()
        print(f"stereo_skips = {share}: the side is off by {side:.1f} dB, at an SC of {misfit:.1f} dB", flush=True)


def tune_linear(trials: Trials) -> None:
    signals = trials.excerpts()

    @cache
    def case(n_fft: int, hop: int, index: int) -> Loss:
        x = signals[index]
        measure = Spectrogram(n_fft, hop_length=hop, power=1)
        given = common.log_normal(0.03 * (index % 7 == 0))(measure(x))  # A network's output is never consistent.
        peer = error(measure, x, GriffinLim(n_fft, length=LENGTH, hop_length=hop, power=1)(given))

        def loss(knots: Tensor) -> float:
            invert = of_spectrograms(n_fft, hop, linear_knots=Knots(*stable(knots)))
            # A gain over Griffin-Lim counts the more, the smaller it is.
            return math.exp(min(error(measure, x, invert(given, LENGTH)) - peer, 6) / 6)

        return loss

    def draw() -> Loss:
        return case(*random.choice(LINEAR_SIZES), random.randrange(len(signals)))

    print("linear_knots =", Knots(*stable(trials.evolve(torch.tensor(TUNING.linear_knots), draw, 20))), flush=True)


def tune_mel(trials: Trials) -> None:
    """The long window tunes the prior too, and the short one the smoothing."""
    knots = torch.tensor([*TUNING.long_mel.knots, TUNING.long_mel.shares])
    others = torch.tensor([TUNING.frame_weight, *TUNING.smoothing, *TUNING.prior])
    slaney = {"norm": "slaney", "mel_scale": "slaney"}
    kinds = [{"power": 1, **slaney}, {"power": 2, **slaney}, {"power": 2}]
    measures = [MelSpectrogram(16000, n, hop_length=hop, n_mels=80, **kind) for n, hop in MEL_SIZES for kind in kinds]

    def constants(values: Tensor) -> dict[str, Any]:
        *rows, shares = stable(values[: knots.numel()].view_as(knots))
        weight, margin, most, *prior = (float(f"{x:.3g}") for x in others * values[knots.numel() :].exp())
        schedule = {"long_mel": TUNING.long_mel._replace(knots=Knots(*rows), shares=shares)}
        return schedule | {"frame_weight": weight, "smoothing": Smoothing(margin, most), "prior": Prior(*prior)}

    def loss(measure: MelSpectrogram, clip: Clip, given: Tensor, values: Tensor) -> float:
        sound = of_mels(measure, TUNING._replace(**constants(values)))(given, len(clip.waveform))
        miss = pr.spectral_convergence(given ** (1 / measure.power), measure(sound) ** (1 / measure.power))
        return 0.4 * float(miss.log10()) - common.pesq_of(clip, sound)  # 5 dB in the mel are worth 0.1 PESQ.

    def draw() -> Loss:
        measure = random.choice(measures)
        clip = random.choice(trials.speech())
        noise = common.log_normal(random.choice((0, 0.1)) * measure.power)
        return partial(loss, measure, clip, noise(measure(clip.waveform)))

    found = constants(trials.evolve(torch.cat([knots.flatten(), torch.zeros_like(others)]), draw, 6))
    print("\n".join(f"{name} = {value}" for name, value in found.items()))


trials = setup(__doc__)
for stage in (check_first_phases, check_stereo, tune_linear, tune_mel):
    stage(trials)
