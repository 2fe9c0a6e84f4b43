"""One ordinary spectrogram."""

from statistics import median

import pytest
import torch
import torchaudio
from support import loud_cuts, noise, recordings, sc, snr

import torch_stftpr as pr
from torch_stftpr import functional
from torch_stftpr.signals import synthetic_voice


@pytest.mark.parametrize(("n_fft", "hop", "gain", "worst"), [(1024, 256, 9.7, 7), (400, 200, 4.8, 2.7)])
def test_beats_griffin_lim(n_fft, hop, gain, worst):
    gains = []
    for x, _ in recordings().values():
        x = x[:120000]
        torch.manual_seed(0)
        specgram = torchaudio.transforms.Spectrogram(n_fft, hop_length=hop)(x)
        kinds = (torchaudio.transforms.GriffinLim, pr.SpectrogramInversion)
        peer, ours = (sc(x, kind(n_fft, hop_length=hop, length=len(x))(specgram), n_fft, hop) for kind in kinds)
        gains.append(peer - ours)
    assert median(gains) >= gain
    assert min(gains) >= worst


@pytest.mark.parametrize(
    "arguments",
    [
        (),
        (256, 16, None, 64, torch.hamming_window, 1.0),
        (255, 16, 200, 50, torch.blackman_window, 2.0, None, 0.5, 4000),
        (257, 16, 101, None, torch.kaiser_window, 0.7, {"periodic": False, "beta": 6.0}, 0.0, None, True),
        (128, 0),
    ],
)
@pytest.mark.parametrize("synchronisation", ["adaptive", "pyramid"])
def test_takes_griffin_lims_place(arguments, synchronisation):
    torch.manual_seed(0)
    peer = torchaudio.transforms.GriffinLim(*arguments)
    ours = pr.SpectrogramInversion(*arguments, synchronisation=synchronisation)
    measure = torchaudio.transforms.Spectrogram(
        peer.n_fft, peer.win_length, peer.hop_length, window_fn=lambda _: peer.window, power=peer.power
    )
    specgram = measure(torch.stack([synthetic_voice(4000, 8000) for _ in range(4)]).view(2, 2, -1))
    expected, result = peer(specgram), ours(specgram)
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    errors = [
        pr.spectral_convergence(*(m ** (1 / peer.power) for m in (specgram, measure(y)))) for y in (result, expected)
    ]
    assert errors[0].mean() < errors[1].mean()
    assert torch.equal(ours(specgram), result) != ours.rand_init


def test_functional_twin():
    specgram = noise(33, 20).abs()
    expected = pr.SpectrogramInversion(64, n_iter=3)(specgram)
    assert torch.equal(functional.spectrogram_inversion(specgram, 64, n_iter=3), expected)


VOICE = synthetic_voice(8000, generator=torch.Generator().manual_seed(0))


def distance(measure, sound):
    return 20 * float(pr.spectral_convergence(measure(VOICE).sqrt(), measure(sound).sqrt()).log10())


@pytest.mark.parametrize(
    "options",
    [
        {"center": False},
        {"pad_mode": "constant"},
        {"pad_mode": "circular"},
        {"normalized": True},
        {"normalized": "frame_length"},
    ],
)
def test_takes_a_spectrograms_settings(options):
    measure = torchaudio.transforms.Spectrogram(256, hop_length=64, **options)
    assert distance(measure, pr.SpectrogramInversion(256, hop_length=64, **options)(measure(VOICE), 8000)) <= -22


@pytest.mark.parametrize(
    ("n_fft", "win_length", "hop"), [(2048, 200, 50), (256, 256, 4), (512, 400, 160), (64, 64, 32)]
)
def test_any_window_and_hop_beats_griffin_lim(n_fft, win_length, hop):
    torch.manual_seed(0)
    measure, settings = (
        torchaudio.transforms.Spectrogram(n_fft, win_length, hop),
        {"win_length": win_length, "hop_length": hop},
    )
    kinds = (pr.SpectrogramInversion, torchaudio.transforms.GriffinLim)
    # Both iterations are chaotic, so one voice would be a matter of luck.
    given = measure(torch.stack([synthetic_voice(8000) for _ in range(5)]))
    found = (measure(kind(n_fft, length=8000, **settings)(given)) for kind in kinds)
    ours, peer = (20 * pr.spectral_convergence(given.sqrt(), values.sqrt()).log10() for values in found)
    assert (peer - ours).median() >= 1


@pytest.mark.parametrize("length", [4097, 4150])
@pytest.mark.parametrize("at_start", [True, False])
def test_loose_partials_fit_their_reflection(length, at_start):
    time, measure = torch.arange(length), torchaudio.transforms.Spectrogram(512, hop_length=128)
    x = sum(torch.cos(frequency * time) for frequency in (0.31, 0.93, 1.57, 2.41)) * (-time / 800).exp()
    x = x if at_start else x.flip(0)
    first, refined = (sc(x, pr.SpectrogramInversion(512, n, hop_length=128)(measure(x), length)) for n in (0, 16))
    assert first <= -16 and refined <= -38


@pytest.mark.parametrize(("synchronisation", "gain", "worst"), [("adaptive", 12, 3), ("pyramid", 9.2, 2)])
def test_beats_griffin_lim_on_excerpts_that_are_cut_in_mid_sound(synchronisation, gain, worst):
    torch.manual_seed(0)
    x = loud_cuts(8192)
    specgram = torchaudio.transforms.Spectrogram(1024, hop_length=256)(x)
    peer = torchaudio.transforms.GriffinLim(1024, hop_length=256)(specgram)
    ours = pr.SpectrogramInversion(1024, hop_length=256, synchronisation=synchronisation)(specgram)
    gains = [sc(true, a, 1024, 256) - sc(true, b, 1024, 256) for true, a, b in zip(x, peer, ours, strict=True)]
    assert median(gains) >= gain and min(gains) >= worst


def test_more_steps_do_better():
    measure = torchaudio.transforms.Spectrogram(256, hop_length=64)
    found = [
        distance(measure, pr.SpectrogramInversion(256, n, hop_length=64)(measure(VOICE), 8000)) for n in (0, 4, 16, 200)
    ]
    assert found == sorted(found, reverse=True)


def test_a_long_run_does_not_overheat():
    gains = []
    for x, _ in recordings().values():
        x = x[:48000]
        specgram = torchaudio.transforms.Spectrogram(512, hop_length=128)(x)
        short, long = (sc(x, pr.SpectrogramInversion(512, n, hop_length=128)(specgram, len(x))) for n in (24, 96))
        gains.append(short - long)
    assert median(gains) >= 2 and min(gains) >= 0


def test_decibels_and_a_start():
    specgram = torchaudio.transforms.Spectrogram(256, hop_length=64)(VOICE)
    found = functional.spectrogram_inversion(10 * specgram.log10(), 256, hop_length=64, scale="db", start=-3 * VOICE)
    assert snr(VOICE, found) >= 60 and (found * VOICE).sum() < 0


def test_griffinlim_takes_torchaudios_arguments():
    window, specgram = torch.hamming_window(200), noise(2, 129, 21).abs()
    arguments = specgram, window, 256, 50, 200, 1.0, 4, 0.9, 1020, False
    module = pr.SpectrogramInversion(256, 4, 200, 50, lambda _: window, 1.0, None, 0.9, 1020)
    assert torch.equal(functional.griffinlim(*arguments), module(specgram))
    assert functional.griffinlim(*arguments).shape == torchaudio.functional.griffinlim(*arguments).shape
