import math
import subprocess
import sys

import pytest
import scipy.special
import torch
import torchaudio
from support import noise, polarized

import torch_stftpr as pr
from torch_stftpr import functional
from torch_stftpr.metrics import align_parts
from torch_stftpr.stft.framing import Framing
from torch_stftpr.stft.windows.family import sample_times

F64 = torch.float64


def test_import_loads_nothing_but_torch():
    code = (
        "import sys, torch; before = set(sys.modules); import torch_stftpr as pr; pr.STFTMagnitude, pr.functional; "
        "print({m.split('.')[0] for m in set(sys.modules) - before} - set(sys.stdlib_module_names) - {'torch'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "{'torch_stftpr'}"


def test_hermite_windows_are_the_hermite_functions():
    t = sample_times(128)
    expected = torch.stack(
        [
            torch.from_numpy(scipy.special.eval_hermite(n, math.sqrt(2 * math.pi) * t.numpy()))
            * torch.exp(-math.pi * t * t)
            for n in (0, 3, 20)
        ]
    )
    torch.testing.assert_close(pr.HermiteWindows([0, 3, 20], 128)(), expected / expected.norm(dim=-1, keepdim=True))


def test_hermite_windows_stay_orthonormal_at_high_degrees():
    windows = pr.HermiteWindows([0, 199, 200, 201, 1000], 2048)()
    torch.testing.assert_close(windows @ windows.T, torch.eye(5, dtype=F64), atol=1e-12, rtol=0)


@pytest.mark.parametrize("pad_mode", ["reflect", "constant", "replicate", "circular"])
@pytest.mark.parametrize("dtype", [torch.float32, F64, torch.complex64, torch.complex128])
@pytest.mark.parametrize(("n_fft", "hop", "power"), [(32, 8, 1), (33, 5, 2), (32, 3, 0.6)])
def test_equals_torch_stft(pad_mode, dtype, n_fft, hop, power):
    x, windows = noise(2, 3, 201, dtype=dtype), pr.CustomWindows(noise(2, n_fft), hop)
    result = pr.STFTMagnitude(windows, power=power, onesided=not dtype.is_complex, pad_mode=pad_mode)(x)
    for j, window in enumerate(windows().to(x.real.dtype)):
        expected = torch.stft(x.flatten(0, 1), n_fft, hop, window=window, pad_mode=pad_mode, return_complex=True)
        torch.testing.assert_close(result[:, :, j].flatten(0, 1), expected.abs() ** power)


def test_hop_one_keeps_every_frame_that_touches_the_signal():
    x, windows = noise(50, dtype=F64), pr.HermiteWindows([2], 16)
    padded = torch.nn.functional.pad(x, (15, 15))
    expected = torch.stft(padded, 16, 1, window=windows()[0], center=False, return_complex=True).abs()
    torch.testing.assert_close(pr.STFTMagnitude(windows)(x)[0], expected)


@pytest.mark.parametrize(("n_fft", "hop", "win_length"), [(512, 128, None), (101, 37, None), (64, 10, 45)])
def test_channel_zero_is_torchaudios_spectrogram(n_fft, hop, win_length):
    x, options = noise(2, 2000), {"win_length": win_length, "window_fn": torch.hamming_window}
    expected = torchaudio.transforms.Spectrogram(n_fft, hop_length=hop, power=1, **options)(x)
    result = pr.STFTMagnitude(pr.PolarizedWindows(n_fft, hop, **options))(x)
    torch.testing.assert_close(result[:, 0], expected, atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("pad_mode", ["reflect", "constant", "replicate", "circular", "none"])
@pytest.mark.parametrize(("n_fft", "zeros"), [(16, 3), (15, 20)])
def test_frames_lie_where_torchaudios_pad_puts_them(pad_mode, n_fft, zeros):
    framing = Framing(n_fft, 4, pad_mode, zeros)
    padding = {"center": False} if pad_mode == "none" else {"pad_mode": pad_mode}
    peer = torchaudio.transforms.Spectrogram(n_fft, None, 4, zeros, torch.ones, None, **padding)
    x = noise(2, 101)
    lengths = torch.tensor([101, 62])
    frames = framing.frames(framing.pad(x, lengths))
    for item, length in enumerate(lengths.tolist()):
        found = torch.fft.rfft(frames[item, : framing.n_frames(length)]).mT
        torch.testing.assert_close(found, peer(x[item, :length]))
    assert torch.equal(framing.crop(framing.extend(x), 101), x)


@pytest.mark.parametrize(("n_fft", "hop"), [(16, 4), (15, 7)])
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_one_fft_equals_five_separate_stfts(n_fft, hop, dtype):
    x, spec = noise(200, dtype=dtype), polarized(n_fft, hop, center=False, onesided=not dtype.is_complex)
    waves = torch.exp(
        -2j * math.pi * torch.outer(torch.arange(n_fft + hop), torch.arange(spec.n_bins)).double() / n_fft
    )
    expected = ((x.unfold(0, n_fft + hop, hop) * spec.windows().conj()[:, None]) @ waves).abs().mT
    torch.testing.assert_close(spec(x)[..., :-1], expected, atol=1e-12, rtol=0)


def test_neighbour_products_are_those_of_the_stft():
    spec, x = polarized(16, 4), noise(100, dtype=F64)
    stft = spec.stft(x)[0].mT
    time, freq = functional.neighbour_products(spec(x).mT.square())
    torch.testing.assert_close(time[:-1], stft[1:] * stft[:-1].conj() * spec.windows.carrier[:9])
    torch.testing.assert_close(freq[:, :-1], -stft[:, 1:] * stft[:, :-1].conj())


@pytest.mark.parametrize(
    "windows", [pr.PolarizedWindows(16, 4), pr.PolarizedWindows(15, 7), pr.FractionalGaussWindows(4, 2, 16, 2)]
)
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_a_family_knows_its_adjoint(windows, dtype):
    spec, x = pr.STFTMagnitude(windows, onesided=not dtype.is_complex), noise(2, 64, dtype=dtype)
    whole, padded = pr.STFTMagnitude(windows, onesided=False), spec.framing.pad(x).requires_grad_()
    (expected,) = torch.autograd.grad(sum(part.abs().pow(4).sum() for part in whole.analyse(padded)) / 4, padded)
    parts = [part * part.abs().square() for part in spec.analyse(padded.detach())]
    torch.testing.assert_close(windows.adjoint(parts, spec.framing, spec.onesided, None) * windows.n_fft, expected)


@pytest.mark.parametrize("level", [1e-30, 1e-12, 1e12, 1e30])
def test_any_level_is_measured_and_a_bad_sample_spoils_only_its_frames(level):
    spec, x = polarized(64, 16), noise(1000)
    torch.testing.assert_close(spec(x * level) / level, spec.stft(x).abs())
    x[500] = torch.nan
    assert spec(x).isnan().any(1).any(0).nonzero().flatten().tolist() == [29, 30, 31, 32, 33]


def test_metrics_have_their_closed_forms():
    x = noise(3, 50, dtype=torch.complex128)
    turned = x * torch.exp(1j * torch.tensor([[0.5], [2.0], [-3.0]], dtype=F64))
    torch.testing.assert_close(pr.align_phase(x, turned), x)
    torch.testing.assert_close(pr.relative_error(x, 0.9 * turned), torch.full((3,), 0.1, dtype=F64))
    magnitude = noise(2, 5, 4, 3).abs() * 1e-25
    torch.testing.assert_close(pr.spectral_convergence(magnitude, 1.5 * magnitude), torch.full((2, 5), 0.5))
    torch.testing.assert_close(
        pr.MagnitudeDistanceLoss(reduction="none")(3 * magnitude, magnitude), torch.full((2,), 2.0)
    )
    assert pr.SpectralConvergenceLoss(reduction="sum")(2 * magnitude, magnitude) == pytest.approx(10)
    assert pr.WaveformLoss()(-x.real, x.real) == 0


def test_a_sign_that_flips_in_a_pause_is_mended_and_one_within_a_sound_is_not():
    time = torch.arange(3001)
    x = noise(3001) * torch.where((time > 1000) & (time < 1200), 1e-3, 1)
    flipped = torch.stack([x * torch.where(time < at, 1, -1) for at in (1088, 2000)])
    errors = pr.relative_error(x, align_parts(x.expand(2, -1), flipped))
    assert errors[0] == 0 and errors[1] > 1


@pytest.mark.parametrize("loss", [pr.WaveformLoss(), pr.SpectralConvergenceLoss(), pr.MagnitudeDistanceLoss()])
@pytest.mark.parametrize(("estimate", "reference"), [(0, 0), (1, 1), (0, 1), (1, 0)])
def test_losses_have_finite_gradients_at_silence_and_at_a_perfect_match(loss, estimate, reference):
    x = (estimate * noise(2, 3, 4)).requires_grad_()
    loss(x, reference * noise(2, 3, 4)).backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize(
    ("twin", "module"),
    [
        (functional.summed_inversion, pr.SummedInversion),
        (functional.partitioned_inversion, pr.PartitionedInversion),
        (functional.least_squares_inversion, pr.LeastSquaresInversion),
        (functional.inverse_stft_magnitude, pr.InverseSTFTMagnitude),
    ],
)
def test_functional_twins_equal_the_modules(twin, module):
    x, spec = noise(100, dtype=F64), pr.STFTMagnitude(pr.FractionalGaussWindows(10, 4, 32), power=2)
    windows = functional.fractional_gauss_windows(spec.windows.angles, 4, 32)
    torch.testing.assert_close(functional.stft_magnitude(x, windows, power=2), spec(x))
    torch.testing.assert_close(twin(spec(x), windows, 100, power=2), module(spec)(spec(x)))


def test_functional_gradients_reach_a_tensor_of_windows():
    x, windows = noise(20, dtype=F64), noise(2, 8, dtype=F64).requires_grad_()
    assert torch.autograd.gradcheck(lambda w: functional.stft_magnitude(x, w, hop_length=4), windows)


@pytest.mark.parametrize("size", [(64, 16), (63, 20), (2, 1)])
@pytest.mark.parametrize("power", [1, 2, 0.5])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("level", [2.0**-50, 1, 2.0**50])
def test_the_planes_agree_with_the_complex_coefficients(size, power, dtype, level):
    spec = pr.STFTMagnitude(pr.PolarizedWindows(*size), power=power, onesided=not dtype.is_complex)
    x, lengths = noise(3, 500, dtype=dtype) * level, torch.tensor([500, 333, 100])
    expected = spec.stft(x, lengths=lengths).abs()
    torch.testing.assert_close(spec(x, lengths=lengths) ** (1 / power), expected, atol=1e-5 * level, rtol=1e-5)
