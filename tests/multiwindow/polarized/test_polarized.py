import random
from statistics import mean, median

import pytest
import torch
from support import clips, hard_signals, noise, noisy, polarized, recordings, sc, snr, speech

import torch_stftpr as pr
from torch_stftpr.multiwindow.polarized import exact

SIZES = [(512, 128), (400, 200), (1024, 256), (1103, 441)]


def roundtrip(x, spec, **options):
    return pr.InverseSTFTMagnitude(spec, **options)(spec(x), x.shape[-1])


@pytest.mark.parametrize("size", SIZES)
def test_recordings(size):
    pairs = [(x, roundtrip(x, polarized(*size))) for x, _ in recordings().values()]
    assert median(snr(*pair) for pair in pairs) >= 112
    assert max(sc(*pair) for pair in pairs) <= -120


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"n_iter": 4}, {"robust": True, "n_iter": 4}])
def test_silence_and_pure_tones(size, options):
    x = torch.stack(list(hard_signals().values()))
    results = dict(zip(hard_signals(), map(sc, x, roundtrip(x, polarized(*size), **options)), strict=True))
    assert max(results.values()) <= -100, results


@pytest.mark.parametrize("seed", range(40))
def test_any_size_window_padding_and_power(seed):
    draw = random.Random(seed)
    n_fft = draw.randint(4, 90)
    win_length = draw.randint(max(4, n_fft // 2), n_fft)
    window_fn = draw.choice([torch.hann_window, torch.hamming_window, torch.kaiser_window, lambda n: torch.ones(n)])
    windows = pr.PolarizedWindows(
        n_fft, draw.randint(1, win_length // 2 - 1), window_fn=window_fn, win_length=win_length
    )
    onesided, pad_mode = draw.random() < 0.6, draw.choice(["reflect", "constant", "replicate", "full"])
    spec = pr.STFTMagnitude(windows, power=draw.choice([0.5, 1, 2]), onesided=onesided, pad_mode=pad_mode)
    x = noise(draw.randint(1, 600), seed=seed, dtype=torch.float64 if onesided else torch.complex128)
    assert snr(x, roundtrip(x, spec, n_iter=draw.choice([0, 2]), robust=draw.random() < 0.3)) >= 180


def test_uncentred_frames_without_overlap():
    x = noise(640)
    spec = pr.STFTMagnitude(pr.PolarizedWindows(64, 64, window_fn=torch.hamming_window), center=False)
    assert snr(x, roundtrip(x, spec)) >= 100


def test_a_complex_band_across_dc():
    bins = torch.fft.fftfreq(4000)
    x = torch.fft.ifft(noise(4000, dtype=torch.complex128) * (bins.abs() < 0.05)) * torch.hann_window(4000) ** 3
    spec = polarized(128, 32, onesided=False)
    assert snr(x, pr.InverseSTFTMagnitude(spec)(noisy(spec(x), 1e-4), 4000)) >= 55


@pytest.mark.parametrize("level", [0, 0.01])
def test_pieces_change_nothing(monkeypatch, level):
    spec, x = polarized(64, 16), noise(5000, dtype=torch.float64) * (torch.arange(5000) % 700 < 500)
    magnitude, invert = noisy(spec(x), level), pr.InverseSTFTMagnitude(spec)
    whole = invert(magnitude)
    for frames in (2, 20, 62, 310, 312):
        monkeypatch.setattr(exact, "CPU_BLOCK", 5 * 33 * frames)
        torch.testing.assert_close(invert(magnitude), whole)


@pytest.mark.parametrize("n_iter", [0, 1])
def test_the_complex_stft(n_iter):
    x, spec = noise(3000), polarized(128, 32)
    expected = torch.stft(x, 128, 32, window=torch.hann_window(128), return_complex=True)
    result = pr.InverseSTFTMagnitude(spec, n_iter=n_iter).stft(spec(x))
    assert result.shape == expected.shape
    assert snr(expected.flatten(), result.flatten()) >= 110


def test_gradients_are_finite_where_an_edge_cancels_at_the_floor():
    magnitude = torch.zeros(5, 9, 2000)
    magnitude[0, 0, 0], magnitude[1:] = 0.9, torch.linspace(1e-9, 2e-9, 2000)
    pr.InverseSTFTMagnitude(polarized(16))(magnitude.requires_grad_()).square().sum().backward()
    assert magnitude.grad.isfinite().all()


def test_speech_from_float16():
    spec = polarized()
    assert all(sc(x, pr.InverseSTFTMagnitude(spec)(spec(x).half(), len(x))) <= -65 for x in speech())


def test_speech_under_noise_with_refinement():
    spec = polarized()
    invert = pr.InverseSTFTMagnitude(spec, n_iter=8)
    assert all(sc(x, invert(noisy(spec(x), 0.05), len(x))) <= -31 for x in speech())


@pytest.mark.parametrize(("level", "bar", "worst"), [(0.01, 38, 33), (0.05, 24.5, 21)])
def test_robust_keeps_the_waveform(level, bar, worst):
    spec = polarized()
    invert = pr.InverseSTFTMagnitude(spec, n_iter=8, robust=True)
    results = [snr(x, invert(noisy(spec(x), level), len(x))) for x in clips(4)]
    assert median(results) >= bar and min(results) >= worst, results


@pytest.mark.parametrize(("level", "bar"), [(0.01, 42), (0.05, 27)])
@pytest.mark.slow
def test_more_robust_steps_come_near_the_bound(level, bar):
    spec = polarized()
    invert = pr.InverseSTFTMagnitude(spec, n_iter=32, robust=True)
    x = torch.stack([clip[:24000] for clip in clips(2)])
    # The median of one draw of the noise moves by 2 dB.
    results = [invert(torch.stack([noisy(spec(row), level, seed) for row in x]), 24000) for seed in range(3)]
    assert median(snr(*pair) for y in results for pair in zip(x, y, strict=True)) >= bar


def test_weights_trust_one_channel_more():
    spec, x = polarized(128, 32), noise(4000)
    magnitude = torch.cat([spec(x)[:1], noisy(spec(x)[1:], 0.2)])
    for robust in (False, True):
        even, trusting = (
            sc(x, pr.InverseSTFTMagnitude(spec, n_iter=20, robust=robust, weights=w)(magnitude, start=x), 128, 32)
            for w in (None, [1, 0.03, 0.03, 0.03, 0.03])
        )
        assert trusting <= even - 6


def test_robust_keeps_the_sign_across_drum_beats():
    x, spec = recordings()["tabla"][0][:150000].expand(10, -1), polarized()
    results = list(map(snr, x, pr.InverseSTFTMagnitude(spec, robust=True)(noisy(spec(x), 0.07), 150000)))
    assert min(results) >= 12, results


def test_refinement_adds_to_robust_at_sharp_onsets():
    envelope = torch.where(torch.arange(32000) % 4000 < 2500, 1, 3e-3)
    x, spec = torch.stack([noise(32002, seed=seed).diff(2) * envelope for seed in range(4)]), polarized()
    direct, refined = (
        pr.InverseSTFTMagnitude(spec, robust=True, n_iter=n_iter)(noisy(spec(x), 0.01), 32000) for n_iter in (0, 24)
    )
    gains = [snr(a, b) - snr(a, c) for a, b, c in zip(x, refined, direct, strict=True)]
    assert min(gains) >= -0.1 and mean(gains) >= 2, gains


@pytest.mark.parametrize("level", [1e-3, 1e-2, 1e-1])
@pytest.mark.parametrize("seconds", [1, 4])
def test_robust_is_no_worse_under_additive_noise(level, seconds):
    spec, results = polarized(), {False: [], True: []}
    for seed, x in enumerate(clips(seconds)):
        magnitude = spec(x)
        magnitude = magnitude + level * magnitude.square().mean().sqrt() * noise(*magnitude.shape, seed=seed)
        for robust, values in results.items():
            values.append(snr(x, pr.InverseSTFTMagnitude(spec, robust=robust)(magnitude, len(x))))
    assert median(results[True]) >= median(results[False])


@pytest.mark.parametrize(
    "windows",
    [pr.PolarizedWindows(64), pr.FractionalGaussWindows(4, 2, 64, 4), pr.HermiteWindows([0, 5, 10, 15, 20], 64)],
)
def test_refinement_from_a_given_start(windows):
    x, spec = noise(1001), pr.STFTMagnitude(windows)
    start = -x + 0.1 * noise(1001, seed=1)
    result = pr.InverseSTFTMagnitude(spec, n_iter=30)(spec(x), start=start)
    assert (result + x).norm() <= 0.35 * (start + x).norm()


def test_a_long_robust_refinement_starts_from_a_fit_that_has_converged():
    x = speech()[0][:32000]
    spectrum = torch.fft.rfft(x)
    x = torch.fft.irfft(spectrum * (torch.fft.rfftfreq(len(x), 1 / 16000) > 300))  # Nothing at DC holds its phase.
    spec = polarized()
    magnitude = noisy(spec(x), 0.01).requires_grad_()
    restored = pr.InverseSTFTMagnitude(spec, robust=True, n_iter=32)(magnitude, len(x))
    assert snr(x, restored) >= 36
    assert torch.autograd.grad(restored.square().sum(), magnitude)[0].isfinite().all()
