"""Find the constants of ``torch_stftpr/inversion/spectrogram/tuned.py`` again, on the tuning half of the corpus.

Adam descends through the unrolled inversions, from the present constants. It takes about ten minutes.
"""

import random
from collections.abc import Callable, Sequence

import torch
import torchaudio
from common import Clip, setup, wide_band_speech
from torch import Tensor
from torchaudio.transforms import MelSpectrogram, Spectrogram

import torch_stftpr as pr
from torch_stftpr.inversion.spectrogram import harmonics, iteration, tuned

iteration.recomputed = lambda function, *tensors: function(*tensors)  # The clips are short, so memory is no concern.

STEPS, BATCH, LENGTH = 150, 4, 16000
# For each hop as a share of the window, the sizes of FFT that it is tuned at.
LINEAR_SIZES = {0.125: (512,), 0.25: (1024, 1024, 512, 2048), 0.4: (400,), 0.5: (400,)}
MEL_SIZES = {0.25: 1024, 0.4: 400}


def draw(clips: Sequence[Clip]) -> Tensor:
    starts = [(x, random.randrange(len(x) - LENGTH)) for _, _, x, _ in random.choices(clips, k=BATCH)]
    return torch.stack([x[start : start + LENGTH] for x, start in starts])


def partly_noisy(values: Tensor, level: float) -> Tensor:
    """A quarter of the items get log-normal noise, since a network's output is never consistent."""
    return values * (level * torch.randn_like(values) * (torch.arange(len(values)) % 4 == 0)[:, None, None]).exp()


def decibels(reference: Tensor, estimate: Tensor, exponent: float) -> Tensor:
    return 20 * pr.spectral_convergence((reference + 1e-7) ** exponent, (estimate + 1e-7) ** exponent).log10().mean()


def disturbance(reference: Tensor, estimate: Tensor) -> Tensor:
    """A smooth stand-in for PESQ: differences in loudness per band beyond a dead zone, the added ones counted more."""
    bands = torchaudio.functional.melscale_fbanks(257, 50, 7000, 42, 16000)
    x, y = (Spectrogram(512, hop_length=128)(signal).mT @ bands for signal in (reference, estimate))
    x, y = (power / x.mean((1, 2), keepdim=True) + 3e-4 for power in (x, y))
    heard = ((x**0.23 - y**0.23).abs() - 0.1 * x.minimum(y) ** 0.23).relu()
    frames = (heard.square().mean(-1) + 1e-9).sqrt() + 0.3 * (heard * (y / x - 1).clamp(0, 10)).mean(-1)
    return (frames**3).mean(-1).log().mean() / 3


def descend(parameters: list[Tensor], loss: Callable[[], Tensor]) -> None:
    """The first parameter is the knots, whose friction and memory are kept in the range that is stable."""
    optimiser = torch.optim.Adam(parameters, 0.02)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        loss().backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1e-3)  # The iteration is chaotic, so only directions are trusted.
        optimiser.step()
        decay.step()
        with torch.no_grad():
            parameters[0][1].clamp_(-1, 0.8), parameters[0][2].clamp_(0, 1), parameters[0][4:].clamp_(0, 1)


def rounded(knots: Tensor) -> list[list[float]]:
    return [[round(value, 2) for value in row] for row in knots.tolist()]


def tune_linear(clips: Sequence[Clip], hop: float) -> None:
    knots = torch.tensor(tuned.knots_at(tuned.LINEAR_KNOTS, hop), requires_grad=True)

    def loss() -> Tensor:
        n_fft, x = random.choice(LINEAR_SIZES[hop]), draw(clips)
        sizes = {"hop_length": int(hop * n_fft), "power": 1}
        measure, invert = (
            Spectrogram(n_fft, **sizes),
            pr.SpectrogramInversion(n_fft, random.choice((12, 16, 20)), **sizes),
        )
        invert._knots = knots
        found = measure(invert(partly_noisy(measure(x), 0.03), LENGTH))
        # The second term hears the quiet parts.
        return decibels(measure(x), found, 1) + 0.5 * decibels(measure(x), found, 0.3)

    descend([knots], loss)
    print(f"LINEAR_KNOTS[{hop}] = {rounded(knots)}", flush=True)


def tune_mel(clips: Sequence[Clip], hop: float) -> None:
    n_fft, knots = MEL_SIZES[hop], torch.tensor(tuned.knots_at(tuned.MEL_KNOTS, hop), requires_grad=True)
    first = torch.tensor([tuned.FRAME_WEIGHT, *tuned.Prior()])
    change = torch.zeros_like(first, requires_grad=hop == 0.25)  # Only the long window has a prior.
    slaney = {"norm": "slaney", "mel_scale": "slaney"}
    kinds = [{"power": 1, **slaney}, {"power": 2, **slaney}, {"power": 1}, {"power": 2}]
    mels = [MelSpectrogram(16000, n_fft, hop_length=int(hop * n_fft), n_mels=80, **kind) for kind in kinds]

    def loss() -> Tensor:
        mel, x, (weight, *prior) = random.choice(mels), draw(clips), first * (change / 2).exp()
        invert = pr.MelSpectrogramInversion(mel)
        invert._knots, invert._frame_weight, invert._prior = knots, weight, tuned.Prior(*prior)
        invert._combs = lambda _: harmonics.make_combs(invert.mean.float(), mel.power, 16000 / n_fft, 1, invert._prior)
        first_stft = invert._first_stft
        invert._first_stft = lambda guess, *rest: guess * first_stft(guess.detach(), *rest).sgn()
        y = invert(partly_noisy(mel(x), 0.1 * mel.power), LENGTH)
        return disturbance(x, y) + 0.005 * decibels(mel(x), mel(y), 1 / mel.power)

    descend([knots, change], loss)
    weight, *prior = (float(f"{value:.3g}") for value in (first * (change / 2).exp()).tolist())
    print(f"MEL_KNOTS[{hop}] = {rounded(knots)}\nFRAME_WEIGHT = {weight}\n{tuned.Prior(*prior)}", flush=True)


if __name__ == "__main__":
    clips, _ = setup(__doc__, half="tune")
    random.seed(0)
    for hop in LINEAR_SIZES:
        tune_linear(clips, hop)
    for hop in MEL_SIZES:
        tune_mel(wide_band_speech(clips), hop)
