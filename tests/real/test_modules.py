"""Every public module on the recordings, forward and backward."""

import ast
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple

import mixtures as mix
import pytest
import torch
import torch.nn.functional as F
import torchaudio.transforms as T
from learning import error_left
from support import excerpts, noise, noisy, sc, snr, speech
from torch import nn

import torch_stftpr as pr

HERMITE, SIZES = [0, 5, 10, 15, 20], {"n_fft": 1024, "hop_length": 256}
MEL = T.MelSpectrogram(16000, n_mels=80, **SIZES)
FRONT = nn.Sequential(T.Preemphasis(), MEL, T.AmplitudeToDB())
pytestmark = pytest.mark.filterwarnings("ignore:the exact gradient")


class Case(NamedTuple):
    build: Callable  # the measurement and its inversion
    sc: float  # in the median, in dB. It is taken at 512/128, where one other window cannot be close
    length: int = 16001


def several(windows, kind=pr.InverseSTFTMagnitude, **options):
    spec = pr.STFTMagnitude(windows)
    return spec, kind(spec, **options)


def one(**options):
    return T.Spectrogram(**SIZES), pr.SpectrogramInversion(**SIZES, **options)


def learnable(degrees, n_fft, hop):
    return pr.CustomWindows(pr.HermiteWindows(degrees, n_fft, hop)().float(), hop, learnable=True)


CASES = {
    "polarized": Case(lambda: several(pr.PolarizedWindows(512)), -128),
    "polarized refined": Case(lambda: several(pr.PolarizedWindows(512), n_iter=8), -130),
    "polarized robust": Case(lambda: several(pr.PolarizedWindows(512), n_iter=32, robust=True), -130, 8001),
    "summed": Case(lambda: several(pr.FractionalGaussWindows(10, 4, 32), pr.SummedInversion), -105, 4001),
    "partitioned": Case(lambda: several(pr.HermiteWindows(HERMITE, 64), pr.PartitionedInversion), -135, 4001),
    "least squares": Case(lambda: several(pr.HermiteWindows(HERMITE, 64), pr.LeastSquaresInversion), -135, 4001),
    "learnable": Case(lambda: several(learnable(HERMITE, 64, 1)), -130, 4001),
    "gauss lattice": Case(lambda: several(pr.FractionalGaussWindows(4, 2, 256, 16)), -35, 4001),
    "hermite lattice": Case(lambda: several(pr.HermiteWindows([0, 1, 2, 3], 256, 16)), -28, 4001),
    "spectrogram": Case(one, -19),
    "spectrogram pyramid": Case(lambda: one(synchronisation="pyramid"), -18),
    "torchaudio's default": Case(lambda: (T.Spectrogram(400), pr.SpectrogramInversion(400)), -11.5),
    "mel": Case(lambda: (MEL, pr.MelSpectrogramInversion(MEL)), -12),
    "vocoder": Case(lambda: (MEL, pr.MelVocoder(MEL)), -14),
    "a chain": Case(lambda: (FRONT, pr.inverse_of(FRONT)), -12),
}


@pytest.mark.parametrize("name", CASES)
def test_forward_and_backward(name):
    case = CASES[name]
    (measure, invert), x = case.build(), excerpts(case.length)
    values = measure(x).detach()
    assert median(map(sc, x, invert(values, case.length).detach())) <= case.sc
    rough = noisy(values, 0.01).requires_grad_()
    (invert(rough, case.length) - x).square().mean().backward()
    assert rough.grad.isfinite().all() and rough.grad.flatten(1).any(1).all()


TRAINED = {
    "spectrogram": (lambda: one(hold_phase=True), 0.1, 24001),
    "mel": (lambda: (MEL, pr.MelSpectrogramInversion(MEL, hold_phase=True)), 0.2, 24001),
    "vocoder": (CASES["vocoder"].build, 0.2, 24001),
    "a chain": (lambda: (FRONT, pr.inverse_of(FRONT, hold_phase=True)), 0.2, 24001),
    "polarized": (lambda: several(pr.PolarizedWindows(512), n_iter=1), 0.1, 8001),
    "robust": (lambda: several(pr.PolarizedWindows(512), robust=True), 0.1, 4001),
    "summed": (CASES["summed"].build, 0.5, 2001),
    "partitioned": (CASES["partitioned"].build, 0.6, 2001),
    "least squares": (CASES["least squares"].build, 0.5, 2001),
    "lattice": (CASES["gauss lattice"].build, 0.35, 2001),
}


@pytest.mark.parametrize("name", TRAINED)
@pytest.mark.slow
def test_a_model_learns_through_it(name):
    build, bar, length = TRAINED[name]
    assert error_left(*build(), speech()[0][16000:][:length], decibels=name == "a chain") <= bar


@pytest.mark.parametrize("name", ["hermite lattice", "torchaudio's default", "mel", "polarized", "partitioned"])
def test_second_derivatives_are_finite_in_single_precision(name):
    (measure, invert), x = CASES[name].build(), excerpts(3001)
    values = measure(x).requires_grad_()
    (first,) = torch.autograd.grad((invert(values, 3001) - x).square().mean(), values, create_graph=True)
    assert torch.autograd.grad(first.square().sum(), values)[0].isfinite().all()


def filter_left(change, x):
    judge = T.Spectrogram(512, hop_length=128, power=1)
    target, spectrum = (judge(change(x)) + 1e-3).log(), torch.fft.rfft(x)
    wrong = torch.tensor([[[0.6, -0.5, 0.4, -0.3]]], requires_grad=True)
    optimiser = torch.optim.Adam([wrong], 0.04)
    for _ in range(60):
        gain = F.interpolate(wrong, len(spectrum), mode="linear")[0, 0].exp()
        optimiser.zero_grad()
        ((judge(change(torch.fft.irfft(spectrum * gain, len(x)))) + 1e-3).log() - target).square().mean().backward()
        optimiser.step()
    return float(wrong.detach().norm())


@pytest.mark.parametrize("build", [lambda: pr.Stretch(16000, 1.25), lambda: pr.PitchShift(16000, 4)])
@pytest.mark.slow
def test_a_filter_is_learned_before_a_change_of_speed_or_pitch(build):
    """One run depends on the very sample at which the clip is cut, so this takes the median of three."""
    assert (
        sorted(filter_left(build(), speech()[0][at : at + 8001]) for at in (16000, 30000, 50000))[1] <= 0.3
    )  # It began at 0.93.


@pytest.mark.slow
def test_a_mask_is_learned_through_a_reference_and_through_sources():
    """By a loss on the waveform, at the defaults. The bar is what the same steps give with the mixture's phase."""
    x = speech()[0][16000:28001]
    mixture, invert = x + 0.5 * x.std() * noise(len(x)), pr.SpectrogramInversion(**mix.SIZES, power=1)
    methods = (
        mix.mixtures_phase,
        lambda magnitudes, mixture: invert(magnitudes[0], reference=mixture),
        lambda magnitudes, mixture: pr.SourceInversion(invert)(magnitudes, mixture)[0],
    )
    scores, magnitude = [], mix.stft(mixture).abs()
    for method in methods:
        logits = torch.zeros(1, 2, 32, 12, requires_grad=True)
        optimiser = torch.optim.Adam([logits], 0.3)
        for _ in range(25):
            optimiser.zero_grad()
            result = method(magnitude * F.interpolate(logits, magnitude.shape, mode="bilinear")[0].sigmoid(), mixture)
            (result - x).square().sum().log().backward()
            optimiser.step()
        scores.append(snr(x, result.detach()))
    assert min(scores[1:]) >= scores[0] - 0.2 >= 12


def test_the_streams():
    x, (spec, _), (measure, invert) = excerpts(16001), CASES["polarized"].build(), one()
    frames, restore = pr.StreamingSTFTMagnitude(spec), pr.StreamingInversion(spec)
    parts = [restore(frames(chunk)) for chunk in x.split(1000, -1)]
    assert sc(x, torch.cat([*parts, restore(frames.flush()), restore.flush(16001)], -1)) <= -110
    stream = pr.StreamingSpectrogramInversion(invert)
    assert median(map(sc, x, torch.cat([*map(stream, measure(x).split(7, -1)), stream.flush(16001)], -1))) <= -18


@pytest.mark.parametrize("loss", [pr.WaveformLoss, pr.SpectralConvergenceLoss, pr.MagnitudeDistanceLoss])
def test_each_loss_finds_a_level(loss):
    x, level = excerpts(16001), torch.tensor(0.5, requires_grad=True)
    reference = x if loss is pr.WaveformLoss else pr.STFTMagnitude(pr.PolarizedWindows(512))(x)
    (slope,) = torch.autograd.grad(loss()(level * reference, reference), level)
    assert slope < -0.4


def test_no_public_module_is_left_out_here():
    used = {node.attr for node in ast.walk(ast.parse(Path(__file__).read_text())) if isinstance(node, ast.Attribute)}
    modules = {
        name for name in pr.__all__ if isinstance(kind := getattr(pr, name), type) and issubclass(kind, nn.Module)
    }
    assert modules - used <= {"Windows"}


def test_learnable_windows_are_mapped():
    windows = learnable([0, 1, 2, 3], 64, 4)
    spec, invert = several(windows)
    magnitude, weight = spec(speech()[0][16000:17501]).detach(), windows.weight.detach()

    def call(weight):
        return torch.func.functional_call(invert, {"spec.windows.weight": weight}, (magnitude,))

    assert snr(call(weight), torch.vmap(call)(torch.stack([weight, weight]))) >= 60


def test_threads_share_a_module_at_hop_1():
    (spec, invert), x = CASES["partitioned"].build(), speech()[0][16000:]

    def error(length):
        return snr(x[:length], invert(noisy(spec(x[:length]), 1e-3)))

    with ThreadPoolExecutor(4) as pool:
        assert min(pool.map(error, [700, 900, 1300, 1700] * 6)) >= 40
