"""Mixtures, masks and damaged sounds at 16 kHz and 512/128, and the plain methods that use what is known of them."""

import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import corpus
import lightning
import torch
from common import at_rate, log_normal
from corpus import Clip
from torch import Tensor

sys.path.append(str(Path(__file__).parents[1]))
from learned import AudioData, Enhancer
from learned.base import log_features
from learned.enhancer import si_sdr

SIZES = {"n_fft": 512, "hop_length": 128}
RATE = 16000
# From the STFTs (2, freq, frame) of two sources to the magnitudes that a model gives for them.
Model = Callable[[Tensor], Tensor]
# From those magnitudes and the mixture to the first source, or to both.
Method = Callable[[Tensor, Tensor], Tensor]
HOLES = ("gap of 60 ms", "gap of 0.5 s", "no high band")


def stft(x: Tensor) -> Tensor:
    return torch.stft(x, **SIZES, window=torch.hann_window(512, device=x.device), return_complex=True)


def istft(coefficients: Tensor, length: int) -> Tensor:
    return torch.istft(coefficients, **SIZES, window=torch.hann_window(512, device=coefficients.device), length=length)


def with_phase(magnitude: Tensor, x: Tensor) -> Tensor:
    """The ``magnitude`` with the phase of ``x``."""
    return istft(magnitude * stft(x).sgn(), x.shape[-1])


def mixtures_phase(magnitudes: Tensor, mixture: Tensor) -> Tensor:
    return with_phase(magnitudes[0], mixture)


def griffin_lim_from(magnitude: Tensor, x: Tensor, n_iter: int = 16) -> Tensor:
    """Plain Griffin-Lim from the phase of ``x``."""
    for _ in range(n_iter + 1):
        x = with_phase(magnitude, x)
    return x


def misi(magnitudes: Tensor, mixture: Tensor, n_iter: int = 8) -> Tensor:
    """Plain MISI (Gunawan and Sen, 2010)."""
    sources = with_phase(magnitudes, mixture)
    for _ in range(n_iter):
        sources = with_phase(magnitudes, sources + (mixture - sources.sum(0)) / len(sources))
    return sources


def _masked(mask: Model) -> Model:
    return lambda sources: mask(sources.abs() + 1e-9) * sources.sum(0).abs()


def with_error(level: float) -> Model:
    return lambda sources: log_normal(level)(sources.abs())


MODELS: dict[str, Model] = {
    "true magnitudes": Tensor.abs,
    "20 % error": with_error(0.2),
    "ratio mask": _masked(lambda size: size / size.sum(0)),
    "Wiener mask": _masked(lambda size: size.square() / size.square().sum(0)),
    "binary mask": _masked(lambda size: size == size.amax(0)),
    "trained mask": lambda sources: trained_mask()(sources),
}


@cache
def trained_mask() -> Model:
    """A small network's mask, after 400 steps on the corpus's training speech. It is kept in the results folder."""
    path = corpus.FOLDER.parent / "mask.pt"
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(0)
        model = Enhancer("mask", **SIZES, sample_rate=RATE, learning_rate=4e-3, half_life=150)
        if not path.exists():
            data = AudioData(str(corpus.built() / "train" / "speech"), RATE, 8192, noise="made")
            lightning.Trainer(accelerator="cpu", max_steps=400, limit_val_batches=0, barebones=True).fit(model, data)
            torch.save(model.state_dict(), path)
    model.load_state_dict(torch.load(path))

    @torch.no_grad()
    def magnitudes(sources: Tensor) -> Tensor:
        mixture = sources.sum(0).cpu()
        features = log_features(model.spec(istft(mixture, (mixture.shape[-1] - 1) * 128)[None]))
        mask = (1.2 * model.network(features)[0, 0].sigmoid()).clamp_max(1)
        return (torch.stack([mask, 1 - mask]) * mixture.abs()).to(sources.device)

    return magnitudes


def at_16k(clips: Sequence[Clip]) -> list[Tensor]:
    """The waveforms of the clips that last a second or more."""
    return [clip.waveform for clip in at_rate(clips, RATE) if len(clip.waveform) >= RATE]


def pairs(clips: Sequence[Clip]) -> dict[str, list[Tensor]]:
    """Sources ``(2, time)``: each speech clip with white noise 5 dB below it, and with a second voice as loud."""
    speech = at_16k([clip for clip in clips if clip.kind != "music"])

    def beside(x: Tensor, other: Tensor, decibels: float) -> Tensor:
        other = other.repeat(-(-len(x) // len(other)))[: len(x)]
        return torch.stack([x, other * x.norm() / other.norm() * 10 ** (decibels / 20)])

    noise = torch.randn(4 * RATE, generator=torch.Generator().manual_seed(0)).to(speech[0])
    return {
        "in noise": [beside(x, noise, -5) for x in speech],
        "two voices": [
            beside(x, speech[index - (len(speech) + 1) // 2].roll(4000), 0) for index, x in enumerate(speech)
        ],
    }


@torch.no_grad()
def scores(cases: Sequence[Tensor], model: Model, method: Method) -> list[float]:
    """The SI-SDR of the first source of each case, by a ``method`` on the magnitudes of a ``model``."""
    torch.manual_seed(0)
    estimates = [method(model(stft(sources)), sources.sum(0)) for sources in cases]
    return [float(si_sdr(x[0], y.view(-1, x.shape[-1])[0])) for x, y in zip(cases, estimates, strict=True)]


def gains(cases: Sequence[Tensor], model: Model, method: Method) -> list[float]:
    """By how many dB those ``scores`` lie above the ones with the mixture's phase."""
    return list(map(float.__sub__, scores(cases, model, method), scores(cases, model, mixtures_phase)))


def damaged(x: Tensor, kind: str) -> tuple[Tensor, Tensor, Tensor]:
    """``x`` with a hole, the coefficients ``(freq, frame)`` in the hole, and those that are well away from it."""
    bins, frames = (torch.arange(size, device=x.device) for size in stft(x).shape)
    if kind == "no high band":
        spectrum = torch.fft.rfft(x)
        spectrum[len(spectrum) // 2 :] = 0
        inside, away = (mask[:, None].expand(-1, len(frames)) for mask in (bins > 128, bins < 112))
        return torch.fft.irfft(spectrum, len(x)), inside, away & (frames > 4) & (frames < len(frames) - 4)
    half = {"gap of 60 ms": 480, "gap of 0.5 s": 4000}[kind]
    centre = half + int(x[half:-half].abs().argmax())
    distance = (frames * 128 - centre).abs().expand(len(bins), -1)
    return x * ((torch.arange(len(x), device=x.device) - centre).abs() >= half), distance < half, distance > half + 1024


def decibels(wanted: Tensor, found: Tensor, where: Tensor) -> float:
    """How far the error of ``found`` lies below what was ``wanted``, at the coefficients ``where``."""
    return 20 * float((wanted[where].norm() / (found - wanted)[where].norm()).log10())


def around_a_hole(invert: Callable[..., Tensor], x: Tensor, kind: str) -> tuple[float, float]:
    """With a damaged reference: the SNR away from the hole, and by how many dB the fit in it beats a plain call's."""
    reference, inside, away = damaged(x, kind)
    wanted = stft(x)
    found = stft(invert(wanted.abs(), reference=reference))
    plain = stft(invert(wanted.abs(), len(x)))
    fits = [decibels(wanted.abs(), result.abs(), inside) for result in (found, plain)]
    return decibels(wanted, found, away), fits[0] - fits[1]


def away_from_an_edit(invert: Callable[..., Tensor], mel: Callable[[Tensor], Tensor], x: Tensor) -> float:
    """The SNR, from 1024 samples beyond it, after 0.2 s in the middle of the mel of ``x`` were moved up three bands."""
    values = mel(x)
    distance = (torch.arange(values.shape[-1], device=x.device) * 128 - len(x) // 2).abs()
    found = invert(torch.where(distance < 1600, values.roll(3, 0), values), reference=x)
    return decibels(stft(x), stft(found), (distance > 1600 + 1024).expand(257, -1))
