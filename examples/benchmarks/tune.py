"""Find the constants of ``torch_stftpr/inversion/spectrogram/tuned.py`` again, on the tuning half of the corpus.

The iterations are chaotic, and their gradients mislead. So an evolution strategy searches, from the present constants.
It takes about half an hour.
"""

import math
import random
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import product
from statistics import mean

import torch
from common import Clip, log_normal, pesq_of, setup, wide_band_speech
from torch import Tensor
from torchaudio.transforms import GriffinLim, MelSpectrogram, Spectrogram

import torch_stftpr as pr
from torch_stftpr.inversion.spectrogram import harmonics, pins, steadying, tuned

STEPS, SPREAD, RATE, LENGTH = 250, 0.08, 0.015, 24000
# For each hop as a share of the window, the sizes of FFT that it is tuned at.
LINEAR_SIZES = {0.125: (512,), 0.25: (1024, 1024, 512, 2048), 0.4: (400,), 0.5: (400,)}
MEL_SIZES = {0.25: 1024, 0.4: 400}
Loss = Callable[[Tensor], float]


def evolve(first: Tensor, draw: Callable[[], Loss], pairs: int) -> Tensor:
    """Descend losses that are drawn at random, along their slopes between mirrored ``pairs`` of trials."""
    values, late = first.clone(), []
    optimiser = torch.optim.Adam([values], RATE)
    for step in range(STEPS):
        trials = [(draw(), SPREAD * torch.randn_like(values)) for _ in range(pairs)]
        values.grad = sum(change * (loss(values + change) - loss(values - change)) for loss, change in trials)
        optimiser.step()
        late += [values.clone()] * (step >= 2 * STEPS // 3)
    return torch.stack(late).mean(0)


def stable(knots: Tensor) -> list[list[float]]:
    """``knots``, rounded and within the range of each factor."""
    lowest, highest = torch.tensor([[0, -1, 0, 0, 0, 0], [2, 1, 2, 2, 1, 1]])[:, : len(knots), None]
    return [[round(value, 2) for value in row] for row in knots.clamp(lowest, highest).tolist()]


def excerpts(clips: Sequence[Clip]) -> list[Tensor]:
    """Two from each clip that is long enough."""
    return [x[at : at + LENGTH] for _, _, x, _ in clips if len(x) >= LENGTH for at in (0, (len(x) - LENGTH) // 2)]


def error(measure: Spectrogram, x: Tensor, y: Tensor) -> float:
    """The SC in dB, mixed with that of compressed magnitudes, which hears the quiet parts."""
    wanted, found = measure(x) + 1e-7, measure(y) + 1e-7
    plain, compressed = (20 * float(pr.spectral_convergence(wanted**p, found**p).log10()) for p in (1, 0.3))
    return 0.7 * plain + 0.3 * compressed


def tune_linear(clips: Sequence[Clip], hop: float) -> None:
    signals = excerpts(clips)

    @cache
    def case(n_fft: int, index: int) -> Loss:
        x, sizes = signals[index], {"hop_length": int(hop * n_fft), "power": 1}
        measure, invert = Spectrogram(n_fft, **sizes), pr.SpectrogramInversion(n_fft, **sizes)
        given = log_normal(0.03 * (index % 7 == 0))(measure(x))  # A network's output is never consistent.
        peer = error(measure, x, GriffinLim(n_fft, length=LENGTH, **sizes)(given))

        def loss(knots: Tensor) -> float:
            invert._knots = stable(knots)
            # A gain over Griffin-Lim counts the more, the smaller it is.
            return math.exp(min(error(measure, x, invert(given, LENGTH)) - peer, 6) / 6)

        return loss

    def draw() -> Loss:
        return case(random.choice(LINEAR_SIZES[hop]), random.randrange(len(signals)))

    print(f"LINEAR_KNOTS[{hop}] = {stable(evolve(torch.tensor(tuned.LINEAR_KNOTS[hop]), draw, 20))}", flush=True)


def tune_pins(clips: Sequence[Clip]) -> None:
    measure, invert = Spectrogram(1024, None, 256, power=1), pr.SpectrogramInversion(1024, hop_length=256, power=1)
    for pins.DC_PIN, pins.END_PIN in product((0.1, 1, 10), (0.3, 3, 30)):
        found = mean(error(measure, x, invert(measure(x), LENGTH)) for x in excerpts(clips))
        print(f"DC_PIN, END_PIN = {pins.DC_PIN}, {pins.END_PIN}: {found:.2f} dB", flush=True)
    pins.DC_PIN, pins.END_PIN = tuned.DC_PIN, tuned.END_PIN


def tune_mel(clips: Sequence[Clip], hop: float) -> None:
    """The long window tunes the prior too, and the short one the steadying."""
    n_fft, knots = MEL_SIZES[hop], torch.tensor(tuned.MEL_KNOTS[hop])
    slaney = {"norm": "slaney", "mel_scale": "slaney"}
    kinds = [{"power": 1, **slaney}, {"power": 2, **slaney}, {"power": 2}]
    mels = [MelSpectrogram(16000, n_fft, hop_length=int(hop * n_fft), n_mels=80, **kind) for kind in kinds]
    first = torch.tensor([tuned.FRAME_WEIGHT, *(tuned.Prior() if hop == 0.25 else tuned.Steadying())])
    kind = tuned.Prior if hop == 0.25 else tuned.Steadying

    def constants(values: Tensor) -> tuple[list[list[float]], float, tuple]:
        weight, *others = (float(f"{x:.3g}") for x in (first * values[knots.numel() :].exp()).tolist())
        return stable(values[: knots.numel()].view_as(knots)), weight, kind(*others)

    def loss(mel: MelSpectrogram, clip: Clip, given: Tensor, values: Tensor) -> float:
        invert = inversions[mel]
        invert._knots, invert._frame_weight, others = constants(values)
        if isinstance(others, tuned.Prior):
            invert._prior = others
            invert._combs = lambda _: harmonics.make_combs(invert.mean.float(), mel.power, 16000 / n_fft, 1, others)
        else:
            steadying.STEADYING = others
        sound = invert(given, len(clip.waveform))
        miss = pr.spectral_convergence(given ** (1 / mel.power), mel(sound) ** (1 / mel.power))
        return 0.4 * float(miss.log10()) - pesq_of(clip, sound)  # 5 dB in the mel are worth 0.1 PESQ.

    def draw() -> Loss:
        mel, clip = random.choice(mels), random.choice(clips)
        return partial(loss, mel, clip, log_normal(random.choice((0, 0.1)) * mel.power)(mel(clip.waveform)))

    inversions = {mel: pr.MelSpectrogramInversion(mel) for mel in mels}
    found, weight, others = constants(evolve(torch.cat([knots.flatten(), torch.zeros_like(first)]), draw, 6))
    print(f"MEL_KNOTS[{hop}] = {found}\nFRAME_WEIGHT = {weight}\n{others}", flush=True)


if __name__ == "__main__":
    clips, _ = setup(__doc__, half="tune")
    random.seed(0)
    tune_pins(clips)
    for hop in LINEAR_SIZES:
        tune_linear(clips, hop)
    for hop in MEL_SIZES:
        tune_mel(wide_band_speech(clips), hop)
