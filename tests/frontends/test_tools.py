"""Features made by each tool's own code come back at the right level, tilt and time."""

import sys
from statistics import median

import pytest
import scipy.signal
import torch
import torchaudio
import torchaudio.transforms as T
from features import with_griffin_lim
from front_ends import (
    USUAL,
    as_hifi_gan,
    band_errors,
    by_kaldi,
    by_librosa,
    by_scipy,
    by_torchaudio,
    by_whisper,
    delay_ms,
)
from pesq import pesq
from support import speech
from torch import nn

from torch_stftpr import recipes
from torch_stftpr.frontends.named_windows import scipy_window

pytestmark = pytest.mark.filterwarnings("ignore:At least one mel filter", "ignore:no frame saw", "ignore:Empty filters")
SIZES = {"n_fft": 512, "hop_length": 128}
UNUSUAL = {
    "Kaldi with the energy first": lambda: by_kaldi(num_mel_bins=64, use_energy=True, window_type="hamming"),
    "Kaldi as HTK": lambda: by_kaldi(num_mel_bins=64, use_energy=True, htk_compat=True, use_power=False),
    "Kaldi unsnipped": lambda: by_kaldi(num_mel_bins=80, snip_edges=False, frame_length=32.1, frame_shift=8.1),
    "Kaldi warped": lambda: by_kaldi(num_mel_bins=80, vtln_warp=1.15, low_freq=60, high_freq=7000, vtln_high=6500),
    "Kaldi linear": lambda: by_kaldi(num_mel_bins=60, use_log_fbank=False, round_to_power_of_two=False),
    "Kaldi at 8 kHz": lambda: by_kaldi(
        num_mel_bins=40, sample_frequency=8000, window_type="blackman", blackman_coeff=0.45, preemphasis_coefficient=0
    ),
    "Whisper large": lambda: by_whisper(128),
    "BigVGAN": lambda: as_hifi_gan(24000, 100, None),
    "librosa as HTK": lambda: by_librosa(sr=16000, **SIZES, n_mels=64, htk=True, norm=None, power=1, center=False),
    "librosa padded": lambda: by_librosa(n_fft=1024, win_length=601, hop_length=None, window=("kaiser", 6), norm=2),
    "SciPy padded": lambda: by_scipy(nperseg=301, noverlap=220, nfft=512, scaling="spectrum", window="hamming"),
    "SciPy magnitudes": lambda: by_scipy(nperseg=255, noverlap=190, mode="magnitude", window="blackman"),
    "SciPy two-sided": lambda: by_scipy(noverlap=192, return_onesided=False, detrend=False),
    "amplitudes in power's dB": lambda: by_torchaudio(T.Spectrogram(**SIZES, power=1, pad=77), T.AmplitudeToDB()),
    "two-sided": lambda: by_torchaudio(T.Spectrogram(**SIZES, onesided=False, normalized=True), T.TimeMasking(0)),
    "nested": lambda: by_torchaudio(
        nn.Sequential(T.Preemphasis(0.9), T.Resample(16000, 22050)),
        nn.Sequential(T.MelSpectrogram(22050, **SIZES, n_mels=80), T.AmplitudeToDB("magnitude"), T.FrequencyMasking(0)),
    ),
    "MFCC of logs": lambda: by_torchaudio(
        T.MFCC(16000, 64, norm=None, log_mels=True, melkwargs=SIZES | {"n_mels": 64})
    ),
}
# A cepstrum that was cut short has lost the peaks of the harmonics, and with them some of the level.
CUT = "MFCC, 40 of 80"


def sounds(front, seconds=2.5):
    signals = [
        torchaudio.functional.resample(x[8000:][: int(16000 * seconds) + 77], 16000, front.rate) for x in speech()
    ]
    return signals, [front.make(x) for x in signals]


@pytest.mark.parametrize("name", [name for name in USUAL | UNUSUAL if name != CUT])
def test_level_tilt_and_delay(name):
    front = (USUAL | UNUSUAL)[name]()
    # As long as the extractors take: on less, the estimate of the delay scatters by a millisecond.
    signals, features = sounds(front, seconds=4.9)
    pairs = [(x, front.undo()(values, len(x))) for x, values in zip(signals, features, strict=True)]
    assert all(y.shape == x.shape for x, y in pairs)
    x, y = (torch.cat(parts) for parts in zip(*pairs, strict=True))
    assert max(map(abs, band_errors(x, y, front.rate))) <= 1
    assert abs(delay_ms(x, y, front.rate)) < 1


@pytest.mark.parametrize(("name", "bar"), [("Kaldi, 80 mels", 3.5), ("Whisper", 3.2), ("HiFi-GAN", 3.5), (CUT, 1)])
def test_it_sounds_better_than_a_pseudo_inverse_with_griffin_lim(name, bar):
    torch.manual_seed(0)
    front = USUAL[name]()
    (signals, features), chain = sounds(front, 4), front.undo()

    def score(undo):
        pairs = (torch.stack([x, undo(values, len(x))]) for x, values in zip(signals, features, strict=True))
        return median(pesq(16000, *torchaudio.functional.resample(p, front.rate, 16000).numpy(), "wb") for p in pairs)

    assert score(chain) >= max(bar, score(with_griffin_lim(front.undo())))


def test_the_checks_of_level_and_delay_notice_a_fault():
    x = speech()[0][:40000]
    assert delay_ms(x, x.roll(56), 16000) == 3.5
    assert band_errors(x, T.Preemphasis()(x), 16000)[0] < -10


def test_asts_padding_is_silent():
    front, x = USUAL["AST"](), speech()[0][:16000]
    y = front.undo()(front.make(x))
    assert len(y) > 80000 and y[17000:].abs().max() <= 1e-3 * x.abs().max()


@pytest.mark.parametrize("name", ["Kaldi, 80 mels", "kaldi-native-fbank, 80 mels", "HiFi-GAN", "SciPy padded"])
def test_a_padded_batch_the_default_length_and_gradients(name):
    front, lengths = (USUAL | UNUSUAL)[name](), [5000, 3333]
    chain, alone = front.undo(hold_phase=True), [front.make(speech()[0][16000:][:n]).double() for n in lengths]
    axis = 0 if chain.layout.frames_first else 1
    batch = nn.utils.rnn.pad_sequence([x.movedim(axis, 0) for x in alone], True, torch.nan).movedim(1, axis + 1)
    found = chain(batch.requires_grad_(), 5000, lengths=torch.tensor(lengths))
    for row, features, length in zip(found.detach(), alone, lengths, strict=True):
        torch.testing.assert_close(row[:length], chain(features, length), atol=1e-3, rtol=0)
        assert not row[length:].any() and front.make(chain(features).float()).shape == features.shape
    assert torch.autograd.grad(found.square().sum(), batch)[0].isfinite().all()


@pytest.mark.parametrize("window", ["hann", "hamming", "blackman", "boxcar", ("tukey", 0.25), ("tukey", 1)])
@pytest.mark.parametrize("length", [255, 256])
def test_named_windows_are_scipys(window, length):
    torch.testing.assert_close(scipy_window(window, length), torch.from_numpy(scipy.signal.get_window(window, length)))


def test_no_recipe_needs_its_tool(monkeypatch):
    for name in ("torchaudio", "librosa", "scipy", "scipy.signal", "transformers"):
        monkeypatch.setitem(sys.modules, name, None)
    assert all("n_fft=" in repr(getattr(recipes, name)()) for name in recipes.__all__)
    with pytest.raises(ValueError, match="Pass its samples"):
        recipes.scipy_spectrogram(window="flattop")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: recipes.kaldi_fbank(subtract_mean=True), "Add the means back"),
        (lambda: recipes.kaldi_fbank(window_type="kaiser"), "hanning"),
        (lambda: recipes.kaldi_fbank(vtln_warp=1.1, vtln_low=10), "vtln_low"),
        (lambda: recipes.kaldi_fbank(preemphasis_coefficient=1), "between -1 and 1"),
        (lambda: recipes.kaldi_fbank()(torch.ones(23, 100)), r"\(\.\.\., frame, 23\).*Swap"),
        (lambda: recipes.whisper()(torch.ones(128, 100)), "Pass the settings"),
        (lambda: recipes.whisper(vocoder=True, hold_phase=False), "always holds the phases"),
        (lambda: recipes.scipy_spectrogram(mode="angle"), "psd, magnitude"),
        (lambda: recipes.librosa_mel(fmin=9000, fmax=100), "must rise"),
    ],
)
def test_what_cannot_be_undone_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
