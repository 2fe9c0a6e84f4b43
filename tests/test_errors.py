import pytest
import torch
from support import noise, polarized

import torch_stftpr as pr

HERMITE = pr.STFTMagnitude(pr.HermiteWindows([0, 5, 10, 15, 20], 64))
SPEC = polarized(64, 16)
INVERT, MAGNITUDE = pr.InverseSTFTMagnitude(SPEC), SPEC(noise(2, 300))

CASES = {
    "repeated|distinct": lambda: pr.HermiteWindows([1, 1], 64),
    "is -1": lambda: pr.HermiteWindows([-1], 64),
    "is 1.5": lambda: pr.HermiteWindows([1.5], 64),
    "one or more": lambda: pr.HermiteWindows([], 64),
    "degree 100.*raise n_fft": lambda: pr.HermiteWindows([100], 64),
    "dilation=100.*raise n_fft": lambda: pr.FractionalGaussWindows(4, 100, 16),
    "dilation must be positive": lambda: pr.FractionalGaussWindows(4, 0, 16),
    "n_windows=3": lambda: pr.FractionalGaussWindows(3, 2, 16, angles=[0]),
    "not all zero": lambda: pr.CustomWindows(torch.zeros(1, 8)),
    "Add an axis": lambda: pr.CustomWindows(torch.ones(8)),
    "leaves gaps": lambda: pr.PolarizedWindows(64, 64),
    "win_length must be at most": lambda: pr.PolarizedWindows(64, win_length=65),
    "hop_length must be an integer": lambda: pr.PolarizedWindows(64, 0),
    "power must be positive": lambda: polarized(power=0),
    "pad_mode.*reflect": lambda: polarized(pad_mode="mirror"),
    "must not be empty": lambda: SPEC(torch.zeros(2, 0)),
    "floating point": lambda: SPEC(torch.zeros(100, dtype=torch.int16)),
    "Use onesided=False": lambda: SPEC(torch.zeros(100, dtype=torch.complex64)),
    "lengths must lie": lambda: SPEC(noise(2, 100), lengths=torch.tensor([5, 101])),
    "lengths must be integers": lambda: SPEC(noise(2, 100), lengths=torch.tensor([5])),
    "GiB": lambda: HERMITE(torch.zeros(1).expand(10**11)),
    "swap the last two axes": lambda: INVERT(MAGNITUDE.mT),
    "has 4 windows": lambda: INVERT(MAGNITUDE[:, :4]),
    "window, freq, frame": lambda: INVERT(MAGNITUDE[0, 0]),
    "must be real": lambda: INVERT(MAGNITUDE + 0j),
    "length must be at most": lambda: INVERT(MAGNITUDE, 3000),
    "n_iter is 0": lambda: INVERT(MAGNITUDE, start=noise(2, 300)),
    "give 19 frames": lambda: pr.InverseSTFTMagnitude(SPEC, n_iter=1)(MAGNITUDE, start=noise(2, 200)),
    "eps must be positive": lambda: pr.PartitionedInversion(HERMITE, eps=0),
    "Use InverseSTFTMagnitude": lambda: pr.SummedInversion(pr.STFTMagnitude(pr.HermiteWindows([0], 64, 4))),
    "Measure with onesided=False": lambda: pr.SummedInversion(
        pr.STFTMagnitude(pr.FractionalGaussWindows(1, 2, 32, angles=[0.5]))
    ),
    "even one sample gives 64": lambda: pr.PartitionedInversion(HERMITE)(torch.ones(5, 33, 10)),
    "momentum": lambda: pr.SpectrogramInversion(momentum=1),
    "gives 201 bins": lambda: pr.SpectrogramInversion()(torch.ones(80, 10)),
    "must match in shape": lambda: pr.relative_error(noise(5), noise(6)),
    "only PolarizedWindows": lambda: pr.StreamingInversion(HERMITE),
    "has had no input": lambda: pr.StreamingInversion(SPEC).flush(),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_names_the_problem(message):
    with pytest.raises(ValueError, match=message):
        CASES[message]()


@pytest.mark.parametrize(
    ("windows", "remedy"),
    [
        (pr.HermiteWindows([0], 64), "uncovered.*Add windows"),
        (pr.CustomWindows(noise(4, 16)), "do not decay.*raise n_fft"),
        (pr.HermiteWindows([0, 1], 256, 64), "too large.*Lower the hop"),
    ],
)
def test_windows_that_cover_too_little_warn(windows, remedy):
    with pytest.warns(pr.CoverageWarning, match=remedy):
        pr.InverseSTFTMagnitude(pr.STFTMagnitude(windows))
