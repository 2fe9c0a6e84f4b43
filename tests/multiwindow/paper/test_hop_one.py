"""The paper's algorithms, in its periodic setting and on recordings."""

import math
import warnings
from statistics import median

import paper_algorithms
import pytest
import torch
from support import clips, excerpts, noise, noisy, recordings, sc, snr, speech

import torch_stftpr as pr
from torch_stftpr import analysis
from torch_stftpr.multiwindow.paper import tables
from torch_stftpr.signals import chirp, mixture

GRID = {"n_fft": 1024, "offset": 0.0}
HERMITE = pr.HermiteWindows([0, 5, 10, 15, 20], 64)
ALGORITHMS = {
    "summed": (pr.SummedInversion, pr.FractionalGaussWindows(6, 4, 32, dt=0.25)),
    "partitioned": (pr.PartitionedInversion, HERMITE),
    "least squares": (pr.LeastSquaresInversion, HERMITE),
}


def periodic(windows, **options):
    return pr.STFTMagnitude(windows, pad_mode="circular", **options)


@pytest.mark.parametrize(
    ("kind", "family", "most"),
    [(pr.SummedInversion, pr.FractionalGaussWindows, 450), (pr.PartitionedInversion, pr.HermiteWindows, 170)],
)
def test_the_families_for_audio_keep_recordings_under_noise(kind, family, most):
    spec, x = pr.STFTMagnitude(family.for_audio()), excerpts(8001)[:2]
    assert spec.windows.n_windows * spec.n_bins <= most
    assert snr(x, kind(spec)(spec(x))) >= 135
    assert snr(x, kind(spec)(noisy(spec(x), 0.05))) >= 24 and snr(x, kind(spec)(noisy(spec(x), 0.1))) >= 18


def test_the_papers_identities_against_slow_sums():
    size = 12
    f, windows = noise(size, dtype=torch.complex128), pr.CustomWindows(noise(1, size, seed=1, dtype=torch.complex128))
    g, index = windows()[0], range(-size // 2, size // 2)

    def at(x, n):
        return x[(n + size // 2) % size]

    def wave(turns):
        return complex(math.cos(2 * math.pi * turns / size), math.sin(2 * math.pi * turns / size))

    def table(entry):
        return torch.stack([torch.stack([entry(a, b) for b in index]) for a in index])

    def stft(x, window):
        return table(lambda k, m: sum(at(x, n) * at(window, n - k).conj() * wave(-n * m) for n in index))

    def close(a, b):
        assert (a - b).abs().max() <= 1e-12 * b.abs().max()

    power, half = stft(f, g).abs().square(), table(lambda p, q: torch.tensor(wave(p * q / 2), dtype=f.dtype))
    spec = periodic(windows, onesided=False, power=2)
    close(torch.fft.fftshift(spec(f)[0], 0).T, power)
    close(analysis.ambiguity(f), half * stft(f, f))
    transformed = table(
        lambda p, q: sum(at(at(power, k), m) * wave(m * p - k * q) for k in index for m in index) / size
    )
    close(analysis.ambiguity(f) * analysis.ambiguity(g).conj(), transformed)
    plain = analysis.ambiguity(f) / half
    close(
        table(lambda n, p: sum(at(at(plain, p), q) * wave(n * q) for q in index) / size),
        table(lambda n, p: at(f, n) * at(f, n - p).conj()),
    )
    for kind in (pr.SummedInversion, pr.PartitionedInversion, pr.LeastSquaresInversion):
        assert pr.relative_error(f, kind(spec, eps=1e-9)(spec(f))) <= 1e-12


@pytest.mark.parametrize(
    ("kind", "windows", "low", "high"),
    [
        (pr.SummedInversion, pr.FractionalGaussWindows(40, 15, **GRID), 0.01, 0.02),
        (pr.PartitionedInversion, pr.HermiteWindows(range(0, 51, 10), **GRID), 0.003, 0.005),
        (pr.PartitionedInversion, pr.HermiteWindows([0], **GRID), 0.5, 1),
    ],
)
@pytest.mark.slow
def test_chirp(kind, windows, low, high):
    spec = periodic(windows)
    assert low <= pr.relative_error(chirp(), kind(spec)(spec(chirp()))) <= high


def test_noisy_mixture_without_and_with_completion():
    spec = periodic(pr.HermiteWindows([50, 100], **GRID))
    magnitude = noisy(spec(mixture()), 0.05)
    assert pr.relative_error(mixture(), pr.PartitionedInversion(spec, eps=1 / 32)(magnitude)) <= 0.13
    completed = pr.LeastSquaresInversion(spec, eps=1 / 32, completion_rounds=30)(magnitude)
    assert pr.relative_error(mixture(), completed) <= 0.03


def test_completed_chirp():
    spec = periodic(pr.HermiteWindows(range(0, 51, 10), **GRID))
    assert pr.relative_error(chirp(), pr.LeastSquaresInversion(spec, completion_rounds=30)(spec(chirp()))) <= 1e-4


def test_partition_goes_by_rising_degree_whatever_the_order():
    results = []
    for degrees in ([0, 10, 20], [20, 0, 10]):
        spec = periodic(pr.HermiteWindows(degrees, 64))
        levels = 1 + 1e-3 * torch.tensor(degrees)[:, None, None]
        results.append(pr.PartitionedInversion(spec, eps=1e-3)(spec(noise(64, dtype=torch.float64)) * levels))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_recordings(name):
    kind, windows = ALGORITHMS[name]
    spec = pr.STFTMagnitude(windows)
    pairs = [(x[:70000], kind(spec)(spec(x[:70000]))) for x, _ in recordings().values()]
    assert median(snr(*pair) for pair in pairs) >= 85
    assert max(sc(*pair) for pair in pairs) <= -65


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.parametrize("pad_mode", [None, "circular"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_every_sample_comes_back(name, pad_mode, dtype):
    kind, windows = ALGORITHMS[name]
    spec, x = pr.STFTMagnitude(windows, pad_mode=pad_mode, onesided=not dtype.is_complex), noise(2, 501, dtype=dtype)
    torch.testing.assert_close(pr.align_phase(x, kind(spec)(spec(x))), x, atol=2e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_algorithm_two_has_no_seam_between_segments(dtype):
    spec, x = pr.STFTMagnitude(HERMITE, onesided=not dtype.is_complex), noise(130000, dtype=dtype)
    torch.testing.assert_close(pr.align_phase(x, pr.PartitionedInversion(spec)(spec(x))), x, atol=5e-3, rtol=0)


@pytest.mark.slow
def test_least_squares_under_noise():
    spec = pr.STFTMagnitude(HERMITE)
    invert = pr.LeastSquaresInversion(spec)
    assert median(snr(x, invert(noisy(spec(x), 0.01))) for x in clips(2)) >= 35


@pytest.mark.filterwarnings("ignore::torch_stftpr.CoverageWarning")
def test_completion_lets_fewer_windows_do():
    x, spec = speech()[0][16000:24000], pr.STFTMagnitude(pr.HermiteWindows([10], 64))
    plain, completed = (pr.LeastSquaresInversion(spec, completion_rounds=n)(spec(x)) for n in (0, 30))
    assert sc(x, plain) >= -40 and sc(x, completed) <= -90


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.slow
def test_the_defaults_are_stable(name):
    kind, windows = ALGORITHMS[name]
    spec, signals = pr.STFTMagnitude(windows), [x[:16000] for x in clips(1)]
    for corrupt, bar in ((torch.clone, 128), (torch.Tensor.half, 58), (lambda m: noisy(m, 0.01), 28)):
        assert median(snr(x, kind(spec)(corrupt(spec(x)))) for x in signals) >= bar


@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_default_threshold_is_as_high_as_keeps_its_lags_covered(name):
    kind, windows = ALGORITHMS[name]
    spec = pr.STFTMagnitude(windows)
    invert = kind(spec)
    assert kind(spec, eps=invert.eps).n_lags >= invert.n_lags and invert.eps > 0.03
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        higher = kind(spec, eps=1.3 * invert.eps)
    assert higher.n_lags < invert.n_lags or higher._lags.missing > 0


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.parametrize("zeros", [5, 8, 12, 15])
def test_the_guide_carries_the_sign_across_a_short_silence(name, zeros):
    kind, windows = ALGORITHMS[name]
    spec, x = pr.STFTMagnitude(windows), noise(8, 400)
    x[:, 200 : 200 + zeros] = 0
    assert snr(x, kind(spec)(spec(x))) >= 60


@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_guide_carries_the_sign_into_an_onset_under_noise(name):
    kind, windows = ALGORITHMS[name]
    spec, rise = pr.STFTMagnitude(windows), 1 + 100 * ((torch.arange(400) - 200) / 4).sigmoid()
    x = noise(40, 403).unfold(-1, 4, 1).mean(-1) * rise
    product = x * kind(spec)(noisy(spec(x), 0.01))
    assert (product[:, :100].sum(-1) * product[:, 300:].sum(-1) < 0).sum() <= 3


@pytest.mark.parametrize("degrees", [[0], [0, 10, 20, 30, 40, 50], [50, 100]])
@pytest.mark.parametrize("signal", [chirp, mixture])
def test_where_the_windows_cannot_cover_the_default_is_no_worse_than_the_papers_rule(degrees, signal):
    spec, x = periodic(pr.HermiteWindows(degrees, **GRID)), signal()
    for magnitude in (spec(x), noisy(spec(x), 0.01)):
        default, paper = (
            pr.relative_error(x, pr.PartitionedInversion(spec, eps=eps)(magnitude)) for eps in (None, 1e-3)
        )
        assert default <= 1.001 * paper


@pytest.mark.parametrize("eps", [None, 0.01])
def test_the_partition_and_the_bounds_follow_the_rule_in_use(eps):
    spec, x = periodic(pr.HermiteWindows([6, 0, 15], 128)), torch.exp(-torch.linspace(-6, 6, 128).double().square())
    invert, magnitude = pr.PartitionedInversion(spec, eps=eps), noisy(spec(x), 0.01)
    used = invert.weights(analysis.window_ambiguity(spec.windows)) != 0
    assert torch.equal(analysis.partition(spec.windows, eps)[None] == torch.arange(3)[:, None, None], used)
    assert pr.relative_error(x, invert(magnitude)) <= analysis.stability_bounds(invert, x, magnitude).total


@pytest.mark.filterwarnings("ignore::torch_stftpr.CoverageWarning")
@pytest.mark.parametrize("degrees", [[3], [10], [0, 10]])
def test_with_gaps_the_guide_is_no_worse_than_the_papers_rule(degrees):
    spec, signals = pr.STFTMagnitude(pr.HermiteWindows(degrees, 64)), [x[8000:16000] for x in clips(1)]
    default, paper = (pr.PartitionedInversion(spec, eps=eps) for eps in (None, 1e-3))
    assert median(sc(x, paper(spec(x))) - sc(x, default(spec(x))) for x in signals) >= 0.5


def test_the_guides_taps_are_designed_once_and_only_when_needed(monkeypatch):
    designs, design = [], tables.wiener_guide
    monkeypatch.setattr(tables, "wiener_guide", lambda *given: designs.append(1) or design(*given))
    spec = pr.STFTMagnitude(HERMITE)
    invert = pr.PartitionedInversion(spec)
    invert(spec(noise(500)))
    assert not designs
    for length in (500, 900):
        invert(noisy(spec(noise(length)), 0.01))
    assert len(designs) == 1


@pytest.mark.parametrize("level", [0, 0.05])
@pytest.mark.parametrize(
    ("kind", "plain", "windows"),
    [
        (pr.SummedInversion, paper_algorithms.algorithm_1, pr.FractionalGaussWindows(20, 8, 256)),
        (pr.PartitionedInversion, paper_algorithms.algorithm_2, pr.HermiteWindows([0, 5, 10, 15], 256)),
    ],
)
def test_with_eps_the_modules_are_the_plain_algorithms(kind, plain, windows, level):
    t = torch.linspace(-8, 8.01, 256, dtype=torch.float64)  # So that one sample is the largest.
    f, spec = torch.exp(-t.square() / 4 + 1j * t.square()), periodic(windows, onesided=False)
    magnitude = noisy(spec(f), level)
    in_the_papers_order = magnitude.mT.roll(128, -2)  # Our frames are centred.
    torch.testing.assert_close(spec(f).mT.roll(128, -2), paper_algorithms.stft(f, windows()).abs())
    assert pr.relative_error(plain(in_the_papers_order, windows(), 0.03), kind(spec, eps=0.03)(magnitude)) <= 1e-10


@pytest.mark.parametrize(
    ("kind", "windows", "level", "bar"),
    [
        (*ALGORITHMS["summed"], 0.02, 22),
        (*ALGORITHMS["summed"], 0.05, 14),
        (pr.LeastSquaresInversion, ALGORITHMS["summed"][1], 0.05, 20),
        (pr.PartitionedInversion, pr.HermiteWindows([0, 3, 6, 9], 32), 0.1, 12),
        (*ALGORITHMS["partitioned"], 0.1, 12),
    ],
)
def test_the_algorithms_bear_the_papers_noise(kind, windows, level, bar):
    spec = pr.STFTMagnitude(windows)
    invert = kind(spec)
    assert median(snr(x[:12001], invert(noisy(spec(x[:12001]), level))) for x in clips(1)) >= bar


def test_each_item_of_a_batch_gets_the_guide_for_its_own_noise():
    spec, x = pr.STFTMagnitude(ALGORITHMS["summed"][1]), speech()[0][8000:11000]
    invert, magnitudes = pr.SummedInversion(spec), torch.stack([noisy(spec(x), level) for level in (0, 0.005, 0.05)])
    for together, magnitude in zip(invert(magnitudes), magnitudes, strict=True):
        assert snr(invert(magnitude), together) >= 100 and snr(x, together) >= 14
