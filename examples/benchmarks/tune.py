"""Find the constants of ``torch_stftpr/inversion/spectrogram/tuned.py`` again, on the tuning half of the corpus.

The iterations are chaotic, and their gradients mislead. So an evolution strategy searches, from the present constants.
It takes about a quarter of an hour. ``STEREO_SKIPS`` is checked by ``stereo.py --half tune``.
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
from torch_stftpr.inversion.spectrogram import harmonics, linear, mel, method, pins, steadying, tuned

STEPS, SPREAD, RATE, LENGTH = 250, 0.08, 0.015, 24000
# The sizes that one schedule must serve: n_fft and the hop.
LINEAR_SIZES = ((1024, 256), (1024, 256), (512, 128), (2048, 512), (512, 64), (400, 160), (400, 200))
MEL_SIZES = ((1024, 256), (1024, 256), (400, 160))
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


def stable(knots: Tensor) -> list[tuple[float, ...]]:
    """``knots``, rounded and within the range of each factor."""
    lowest, highest = torch.tensor([[0, -1, 0, 0.01, 0], [2, 1, 2, 2, 1]])[:, : len(knots), None]
    return [tuple(round(value, 2) for value in row) for row in knots.clamp(lowest, highest).tolist()]


def excerpts(clips: Sequence[Clip]) -> list[Tensor]:
    """Two from each clip that is long enough."""
    return [x[at : at + LENGTH] for _, _, x, _ in clips if len(x) >= LENGTH for at in (0, (len(x) - LENGTH) // 2)]


def error(measure: Spectrogram, x: Tensor, y: Tensor) -> float:
    """The SC in dB, mixed with that of compressed magnitudes, which hears the quiet parts."""
    wanted, found = measure(x) + 1e-7, measure(y) + 1e-7
    plain, compressed = (20 * float(pr.spectral_convergence(wanted**p, found**p).log10()) for p in (1, 0.3))
    return 0.7 * plain + 0.3 * compressed


def tune_linear(clips: Sequence[Clip]) -> None:
    signals = excerpts(clips)

    @cache
    def case(n_fft: int, hop: int, index: int) -> Loss:
        x, sizes = signals[index], {"hop_length": hop, "power": 1}
        measure, invert = Spectrogram(n_fft, **sizes), pr.SpectrogramInversion(n_fft, **sizes)
        given = log_normal(0.03 * (index % 7 == 0))(measure(x))  # A network's output is never consistent.
        peer = error(measure, x, GriffinLim(n_fft, length=LENGTH, **sizes)(given))

        def loss(knots: Tensor) -> float:
            linear.LINEAR_KNOTS = tuned.Knots(*stable(knots))
            # A gain over Griffin-Lim counts the more, the smaller it is.
            return math.exp(min(error(measure, x, invert(given, LENGTH)) - peer, 6) / 6)

        return loss

    def draw() -> Loss:
        return case(*random.choice(LINEAR_SIZES), random.randrange(len(signals)))

    linear.LINEAR_KNOTS = tuned.Knots(*stable(evolve(torch.tensor(tuned.LINEAR_KNOTS), draw, 20)))
    print(f"LINEAR_KNOTS = {linear.LINEAR_KNOTS}", flush=True)


def tune_pins(clips: Sequence[Clip]) -> None:
    measure, invert = Spectrogram(1024, None, 256, power=1), pr.SpectrogramInversion(1024, hop_length=256, power=1)
    for pins.DC_PIN, pins.END_PIN in product((0.1, 1, 10), (0.3, 3, 30)):
        found = mean(error(measure, x, invert(measure(x), LENGTH)) for x in excerpts(clips))
        print(f"DC_PIN, END_PIN = {pins.DC_PIN}, {pins.END_PIN}: {found:.2f} dB", flush=True)
    pins.DC_PIN, pins.END_PIN = tuned.DC_PIN, tuned.END_PIN


def tune_end_turn(clips: Sequence[Clip]) -> None:
    """The excerpts begin and end in the middle of a sound. A reach near 0 turns the end frames alone."""
    measure = Spectrogram(1024, None, 256, power=1)
    invert = pr.SpectrogramInversion(1024, hop_length=256, power=1, synchronisation="pyramid")
    for pins.PARTIAL_BINS, pins.END_REACH in product((1, 3, 7, 11), (0.01, 2, 4, 8)):
        found = mean(error(measure, x, invert(measure(x), LENGTH)) for x in excerpts(clips))
        print(f"PARTIAL_BINS, END_REACH = {pins.PARTIAL_BINS}, {pins.END_REACH}: {found:.2f} dB", flush=True)
    pins.PARTIAL_BINS, pins.END_REACH = tuned.PARTIAL_BINS, tuned.END_REACH


def tune_rough_hop(clips: Sequence[Clip]) -> None:
    """The threshold belongs between the last hop that is better as a smooth one, and the first that is not."""
    for hop, limit in product((100, 120, 140, 160, 200), (1, 0)):
        method.ROUGH_HOP = limit
        measure, invert = Spectrogram(400, None, hop, power=1), pr.SpectrogramInversion(400, hop_length=hop, power=1)
        found = mean(error(measure, x, invert(measure(x), LENGTH)) for x in excerpts(clips))
        print(f"a hop of {hop / 400} as a {'smooth' if limit else 'rough'} one: {found:.2f} dB", flush=True)
    method.ROUGH_HOP = tuned.ROUGH_HOP


def tune_mel(clips: Sequence[Clip]) -> None:
    """The long window tunes the prior too, and the short one the steadying."""
    knots = torch.tensor([*tuned.MEL_KNOTS, tuned.MEL_SHARES])
    others = torch.tensor([tuned.FRAME_WEIGHT, *tuned.Steadying(), *tuned.Prior()])
    slaney = {"norm": "slaney", "mel_scale": "slaney"}
    kinds = [{"power": 1, **slaney}, {"power": 2, **slaney}, {"power": 2}]
    measures = [MelSpectrogram(16000, n, hop_length=hop, n_mels=80, **kind) for n, hop in MEL_SIZES for kind in kinds]

    def use(values: Tensor) -> None:
        *rows, mel.MEL_SHARES = stable(values[: knots.numel()].view_as(knots))
        mel.MEL_KNOTS = tuned.Knots(*rows)
        mel.FRAME_WEIGHT, margin, most, *prior = (float(f"{x:.3g}") for x in others * values[knots.numel() :].exp())
        steadying.STEADYING, harmonics.PRIOR = tuned.Steadying(margin, most), tuned.Prior(*prior)

    def loss(measure: MelSpectrogram, clip: Clip, given: Tensor, values: Tensor) -> float:
        use(values)
        sound = pr.MelSpectrogramInversion(measure)(given, len(clip.waveform))
        miss = pr.spectral_convergence(given ** (1 / measure.power), measure(sound) ** (1 / measure.power))
        return 0.4 * float(miss.log10()) - pesq_of(clip, sound)  # 5 dB in the mel are worth 0.1 PESQ.

    def draw() -> Loss:
        measure, clip = random.choice(measures), random.choice(clips)
        return partial(loss, measure, clip, log_normal(random.choice((0, 0.1)) * measure.power)(measure(clip.waveform)))

    use(evolve(torch.cat([knots.flatten(), torch.zeros_like(others)]), draw, 6))
    print(f"MEL_KNOTS = {mel.MEL_KNOTS}\nMEL_SHARES = {mel.MEL_SHARES}\nFRAME_WEIGHT = {mel.FRAME_WEIGHT}")
    print(f"{steadying.STEADYING}\n{harmonics.PRIOR}")


if __name__ == "__main__":
    clips, _ = setup(__doc__, half="tune")
    random.seed(0)
    tune_pins(clips)
    tune_end_turn(clips)
    tune_rough_hop(clips)
    tune_linear(clips)
    tune_mel(wide_band_speech(clips))
