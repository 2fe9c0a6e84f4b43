"""The shortcut for exact magnitudes: it is taken where it should be, and never passes a wrong result."""

import random

import pytest
import torch
from support import hard_signals, noise, noisy, polarized, recordings, sc, snr

import torch_stftpr as pr
from torch_stftpr.multiwindow.polarized.exact import exact_signal, looks_exact


def chained(spec, magnitude, length):
    amplitude = magnitude.mT[None]
    signal, right = exact_signal(amplitude, spec.windows, spec.framing, None)
    return spec.framing.crop(signal, length)[0], looks_exact(amplitude, spec.windows) and bool(right)


def searched(spec, magnitude, length=None):
    return pr.InverseSTFTMagnitude(spec)(magnitude.clone().requires_grad_(), length).detach()


@pytest.mark.parametrize("size", [(512, 128), (400, 200), (1024, 256)])
@pytest.mark.parametrize("level", [2.0**-40, 2.0**-5, 1, 2.0**15, 2.0**40])
def test_recordings_take_it(size, level):
    spec = polarized(*size)
    for name, (x, _) in recordings().items():
        y, taken = chained(spec, spec(x * level), len(x))
        assert taken and sc(x * level, y, *size) <= -120, name


@pytest.mark.parametrize("size", [(512, 128), (400, 200), (255, 50)])
def test_what_passes_is_right(size):
    spec, verdicts = polarized(*size), set()
    for name, x in hard_signals().items():
        y, taken = chained(spec, spec(x), len(x))
        verdicts.add(taken)
        assert not taken or sc(x, y, *size) <= -100, name
    assert verdicts == {False, True}


def test_long_silences_give_the_searchs_signs():
    spec, x = polarized(), torch.stack([hard_signals()[name] for name in ("noise bursts", "far clicks")])
    torch.testing.assert_close(pr.InverseSTFTMagnitude(spec)(spec(x)), searched(spec, spec(x)), atol=1e-4, rtol=0)


def test_gaps_of_any_width_take_it_and_give_the_searchs_signs():
    refused = 0
    for seed in range(60):
        draw, spec = random.Random(seed), polarized(64, random.Random(seed).choice([16, 32]))
        x, start = noise(draw.randint(600, 700), seed=seed), draw.randint(0, 300)
        x[start : start + draw.randint(20, 110)] = 0
        y, taken = chained(spec, spec(x), len(x))
        refused += not taken
        torch.testing.assert_close(y, searched(spec, spec(x), len(x)), atol=1e-3, rtol=0)
    assert refused <= 1  # With or without a gap, a near zero of the spectrum now and then magnifies the rounding.


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_that_agrees_in_an_empty_overlap_sets_no_sign(dtype):
    spec = pr.STFTMagnitude(pr.PolarizedWindows(101, 50, window_fn=torch.ones), pad_mode="constant")
    x = 30000 * (torch.arange(20000) % torch.arange(55, 100)[:, None] == 0).to(dtype)
    assert snr(x, pr.InverseSTFTMagnitude(spec)(spec(x), 20000)) >= 100


@pytest.mark.parametrize("channel", [0, 1, 2, 3, 4])
def test_one_changed_magnitude_is_noticed(channel):
    spec, x = polarized(128, 32), noise(4000)
    magnitude = spec(x)
    assert chained(spec, magnitude, 4000)[1]
    magnitude[channel, 20, 50] *= 1.02
    assert not chained(spec, magnitude, 4000)[1]


def test_inexact_magnitudes_are_not_tried():
    spec = polarized()
    magnitude = spec(noise(1, 8000)).mT
    assert looks_exact(magnitude, spec.windows)
    assert not looks_exact(magnitude.half().float(), spec.windows)


def test_a_padded_batch_takes_it():
    spec, lengths = polarized(128, 32), torch.arange(1000, 1200, 25)
    amplitude = spec(noise(8, 1200), lengths=lengths).mT
    mask = spec.framing.frame_mask(lengths, amplitude.shape[2])
    assert exact_signal(amplitude, spec.windows, spec.framing, mask)[1].all()


def test_a_noisy_item_of_two_frames_does_not_ride_along():
    spec, lengths = polarized(128, 32, pad_mode="constant"), torch.tensor([1000, 40])
    magnitude, invert = spec(noise(2, 1000), lengths=lengths), pr.InverseSTFTMagnitude(spec)
    magnitude[1] = noisy(magnitude[1], 0.05)
    assert snr(invert(magnitude[1, ..., :2], 40), invert(magnitude, lengths=lengths)[1, :40]) >= 50


def test_a_batch_mixes_both_ways():
    spec, x = polarized(), torch.stack([noise(16000), hard_signals()["two tones on bins"], noise(16000, seed=1)])
    lengths, invert = torch.tensor([16000, 12800, 9000]), pr.InverseSTFTMagnitude(spec)
    magnitude = spec(x, lengths=lengths)
    magnitude[2] = noisy(magnitude[2], 0.01)
    results, stfts = invert(magnitude, lengths=lengths), invert.stft(magnitude, lengths=lengths)
    for row, result, stft, length in zip(magnitude, results, stfts, lengths.tolist(), strict=True):
        alone = row[..., : length // 128 + 1]
        assert snr(invert(alone, length), result[:length]) >= 100
        assert snr(invert.stft(alone).flatten(), stft[:, : alone.shape[-1]].flatten()) >= 100
        torch.testing.assert_close(stft.abs(), row[0].abs(), atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore")
def test_a_trace_on_exact_magnitudes_serves_all_others():
    spec, x = polarized(), hard_signals()["two tones on bins"]
    traced = torch.jit.trace(pr.InverseSTFTMagnitude(spec), spec(noise(16000)))
    assert sc(x, traced(spec(x))) <= -100
