"""One ordinary spectrogram."""

from statistics import median

import pytest
import torch
import torchaudio
from support import noise, recordings, sc

import torch_stftpr as pr
from torch_stftpr import functional
from torch_stftpr.signals import synthetic_voice


@pytest.mark.parametrize(("n_fft", "hop", "gain", "worst"), [(1024, 256, 6, 2), (400, 200, 1, -2)])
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
