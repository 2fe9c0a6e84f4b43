import math

import pytest
import torch
from support import noise, noisy, snr

import torch_stftpr as pr
from torch_stftpr import analysis
from torch_stftpr.analysis import plots

F64 = torch.float64
X, Y = analysis.plane(256)
T = X[:, 0]


def blob(seed):
    """A few random chirped Gaussians near the origin of the time-frequency plane."""
    centre, pitch, rate, weight = noise(4, 3, 1, seed=seed, dtype=F64)
    return (weight * torch.exp(-math.pi * (T - centre) ** 2 * (0.5 + 0.2j * rate) + 1.5j * math.pi * pitch * T)).sum(0)


def periodic(windows, onesided=False):
    return pr.STFTMagnitude(windows, pad_mode="circular", onesided=onesided)


def test_closed_forms_match_the_sampled_windows():
    for degree, values in zip(
        (0, 7, 25), analysis.window_ambiguity(pr.HermiteWindows([0, 7, 25], 256, offset=0)), strict=True
    ):
        assert (values - analysis.hermite_ambiguity(degree, X, Y)).abs().max() <= 1e-9
    windows = pr.FractionalGaussWindows(5, 3, 256, offset=0)
    for angle, values in zip(windows.angles, analysis.window_ambiguity(windows), strict=True):
        assert (values - analysis.gauss_ambiguity(angle, 3, X, Y)).abs().max() <= 1e-9


@pytest.mark.parametrize("angle", [0, 0.3, -1.0, math.pi / 2, 2.5, 7])
@pytest.mark.parametrize("size", [255, 256])
def test_fractional_fourier_has_the_hermite_eigenvalues(angle, size):
    degrees = [0, 1, 6, 41]
    windows = pr.HermiteWindows(degrees, size, offset=0)()
    expected = windows * torch.exp(-1j * angle * torch.tensor(degrees, dtype=F64))[:, None]
    assert (analysis.fractional_fourier(windows, angle) - expected).abs().max() <= 1e-11


def test_fractional_fourier_rotates_the_ambiguity_function():
    """The angle of a 3-4-5 triangle takes every fifth grid point onto the grid."""
    before, after = (analysis.ambiguity(x) for x in (blob(0), analysis.fractional_fourier(blob(0), math.atan2(3, 4))))
    p, q = torch.meshgrid(torch.arange(-12, 13), torch.arange(-12, 13), indexing="ij")
    torch.testing.assert_close(after[128 + 5 * p, 128 + 5 * q], before[128 + 4 * p - 3 * q, 128 + 3 * p + 4 * q])


def test_coverage_and_partition():
    windows = pr.HermiteWindows([5, 0], 256)
    sets, parts = analysis.stability_sets(windows, 0.1), analysis.partition(windows, 0.1)
    assert torch.equal(sets[1], math.pi * (X * X + Y * Y) / 2 < -math.log(0.1))
    assert torch.equal(parts == 1, sets[1]) and torch.equal(parts == 0, sets[0] & ~sets[1])
    assert torch.equal(parts >= 0, analysis.coverage(windows, 0.1))


def test_covered_radius_and_share():
    windows = pr.FractionalGaussWindows(6, 3, 512)
    assert analysis.covered_radius(windows) == pytest.approx(analysis.gauss_radius(6, 3), abs=0.03)
    assert analysis.covered_radius(windows, summed=True) > analysis.covered_radius(windows)
    gaussian = pr.HermiteWindows([0], 256)  # Its own ambiguity function has the energy eps² outside its set.
    assert analysis.covered_share(gaussian()[0], gaussian, 0.3) == pytest.approx(1 - 0.3**2, abs=0.003)


@pytest.mark.parametrize(("radius", "eps"), [(1.5, 1e-3), (4, 1e-3), (5, 0.05)])
def test_designs_cover_their_radius_and_need_every_window(radius, eps):
    degrees = analysis.greedy_degrees(radius, eps)
    assert analysis.covered_radius(pr.HermiteWindows(degrees, 512), eps) >= radius
    assert len(degrees) <= 5
    count, dilation = analysis.gauss_design(radius, eps)
    assert analysis.gauss_radius(count, dilation, eps) >= radius
    assert count == 1 or max(analysis.gauss_radius(count - 1, a / 4, eps) for a in range(4, 400)) < radius


def test_random_degrees_are_seeded_and_distinct():
    first, second = (analysis.random_degrees(6, 8, generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert first == second == sorted(set(first)) and len(first) == 6


def test_optimised_windows_cover_more_firmly_and_invert():
    windows = analysis.optimise_windows(3, 64, 4.2, generator=torch.Generator().manual_seed(0))
    disc = torch.hypot(*analysis.plane(64)) <= 4.2
    ours, plain = (
        analysis.window_ambiguity(w).abs().square().sum(0)[disc].min()
        for w in (windows, pr.HermiteWindows([0, 10, 20], 64))
    )
    assert ours >= 4 * plain
    x, spec = noise(2000), pr.STFTMagnitude(windows)
    assert snr(x, pr.LeastSquaresInversion(spec)(spec(x))) >= 70


CASES = [
    (pr.SummedInversion, pr.FractionalGaussWindows(8, 4, 256)),
    (pr.PartitionedInversion, pr.HermiteWindows([0, 6, 15], 256)),
]


@pytest.mark.parametrize(("kind", "windows"), CASES)
@pytest.mark.parametrize("seed", range(12))
def test_errors_stay_below_the_bounds(kind, windows, seed):
    onesided, p = seed % 2 == 0, (1, 2, math.inf)[seed % 3]
    x, spec = blob(seed).real if onesided else blob(seed), periodic(windows, onesided)
    invert, magnitude = kind(spec, eps=10.0 ** -(1 + seed % 4)), noisy(spec(x), 10.0 ** -(2 + seed % 5), seed)
    bounds, clean, disturbed = analysis.stability_bounds(invert, x, magnitude, p=p), invert(spec(x)), invert(magnitude)
    for bound, (a, b) in zip(bounds, [(clean, disturbed), (x, clean), (x, disturbed)], strict=True):
        assert (a - pr.align_phase(a, b)).norm(p) / x.norm(p) <= bound < math.inf
    assert bounds.approximation <= 100 * (x - pr.align_phase(x, clean)).norm(p) / x.norm(p)


@pytest.mark.parametrize(("kind", "windows"), [*CASES, (pr.LeastSquaresInversion, CASES[1][1])])
@pytest.mark.parametrize("seed", range(8))
def test_the_predicted_noise_error_is_within_a_factor_of_three(kind, windows, seed):
    onesided, level = seed % 2 == 0, (0.05, 0.01, 0.001)[seed % 3]
    x, spec = blob(seed).real if onesided else blob(seed), periodic(windows, onesided)
    invert = kind(spec, eps=(0.03, 0.003)[seed // 4])
    measured = pr.relative_error(invert(spec(x)), invert(noisy(spec(x), level, seed)))
    assert 1 / 3 <= analysis.predicted_noise_error(invert, x, level) / measured <= 3


@pytest.mark.parametrize("level", [0.001, 0.05])
def test_the_chosen_eps_is_near_the_best(level):
    (kind, windows), x = CASES[1], blob(3)
    spec = periodic(windows)

    def error(eps):
        return pr.relative_error(x, kind(spec, eps=eps)(noisy(spec(x), level)))

    assert error(analysis.choose_eps(kind, spec, x, level)) <= 1.5 * min(error(2.0**-k) for k in range(1, 18))


def test_a_dense_analysis_that_cannot_fit_is_refused():
    for request in (analysis.ambiguity, lambda x: analysis.covered_share(x, pr.HermiteWindows([0], 16))):
        with pytest.raises(ValueError, match="1000000×1000000.*59,604.6 GiB"):
            request(torch.ones(1_000_000))


def test_plots_show_their_data():
    windows, x = pr.FractionalGaussWindows(3, 2, 32), noise(50)
    assert len(plots.plot_windows(windows).axes[0].lines) == 6
    assert plots.plot_ambiguity(analysis.ambiguity(x)).axes[0].collections[0].get_array()[25, 25] == 0
    assert set(plots.plot_coverage(windows).axes[0].collections[0].get_array().flat) == {-1, 0, 1, 2}
    assert sum(len(ax.images) for ax in plots.plot_measurement(pr.STFTMagnitude(windows)(x)).axes) == 3
    assert plots.plot_reconstruction(x, -0.5 * x).axes[0].get_title() == "error 0.5"


def test_windows_are_optimised_in_inference_mode():
    def optimised():
        return analysis.optimise_windows(2, 32, 1.5, steps=3, generator=torch.Generator().manual_seed(0))()

    with torch.inference_mode():
        found = optimised()
    assert torch.equal(found, optimised())
