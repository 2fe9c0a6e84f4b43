"""Any windows at larger hops."""

from statistics import median

import pytest
import torch
import torchaudio
from support import noise, sc, snr, speech

import torch_stftpr as pr

GAUSS, HERMITE = pr.FractionalGaussWindows(4, 2, 256, 16), pr.HermiteWindows([0, 1, 2, 3], 256, 16)
HANN = torch.hann_window(256)
CUSTOM = pr.CustomWindows(torch.stack([HANN**2, HANN**2 * torch.linspace(-1, 1, 256), HANN**6]), 16)


@pytest.mark.parametrize(
    ("windows", "n_iter", "bar"), [(GAUSS, 0, -44), (GAUSS, 16, -54), (HERMITE, 16, -52), (CUSTOM, 0, -30)]
)
def test_speech_at_two_rates(windows, n_iter, bar):
    spec, wide = pr.STFTMagnitude(windows), [x[:40000] for x in speech()]
    signals = wide + [torchaudio.functional.resample(x, 16000, 8000) for x in wide]
    invert = pr.InverseSTFTMagnitude(spec, n_iter=n_iter)
    assert median(sc(x, invert(spec(x), len(x))) for x in signals) <= bar


def test_complex_signals():
    x, spec = noise(2000, dtype=torch.complex64) * torch.hann_window(2000), pr.STFTMagnitude(GAUSS, onesided=False)
    assert snr(x, pr.InverseSTFTMagnitude(spec)(spec(x), 2000)) >= 25
