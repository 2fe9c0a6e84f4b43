from statistics import median

import librosa
import pytest
import torch
import torch.nn.functional as F
from pesq import pesq
from support import loud_cuts, noise, recordings, snr, speech
from torchaudio.transforms import AmplitudeToDB, GriffinLim, InverseMelScale, MelSpectrogram

import torch_stftpr as pr
from torch_stftpr import functional
from torch_stftpr.signals import synthetic_voice
from torch_stftpr.solvers.smoothing import smoothed
from torch_stftpr.solvers.tuned import Smoothing

SLANEY = {"norm": "slaney", "mel_scale": "slaney"}
VOICE = synthetic_voice(12000, generator=torch.Generator().manual_seed(0))
pytestmark = pytest.mark.filterwarnings("ignore:At least one mel filterbank", "ignore:Empty filters")


def distance(mel, estimate, power):
    return 20 * float(pr.spectral_convergence(mel ** (1 / power), estimate ** (1 / power)).log10())


@pytest.mark.parametrize(
    ("n_fft", "hop", "options", "clean", "rough"),
    [(1024, 256, {"power": 1, **SLANEY}, 3.4, 3.0), (1024, 256, {}, 3.5, 3.0), (400, 160, SLANEY, 3.2, 3.0)],
)
def test_speech_sounds_right(n_fft, hop, options, clean, rough):
    measure = MelSpectrogram(16000, n_fft, hop_length=hop, n_mels=80, **options)
    invert = pr.MelSpectrogramInversion(measure)
    for level, bar in ((0, clean), (0.1, rough)):
        mels = [(x, measure(x) * (level * measure.power * noise(*measure(x).shape)).exp()) for x in speech()]
        assert median(pesq(16000, x.numpy(), invert(m, len(x)).numpy(), "wb") for x, m in mels) >= bar


def test_steadying_takes_noise_out_and_leaves_a_clean_mel():
    measure = MelSpectrogram(16000, 400, hop_length=160, n_mels=80, power=1, **SLANEY)
    clean = (
        measure(torch.cos(torch.arange(16000) * 0.3) + torch.cos(torch.arange(16000) * 1.1))[None, :, 3:-3].mT + 0.01
    )
    rough = clean * (0.1 * noise(*clean.shape)).exp()
    assert distance(clean, smoothed(rough, 1, None, Smoothing()), 1) <= distance(clean, rough, 1) - 2
    assert distance(measure(VOICE).mT, smoothed(measure(VOICE)[None].mT + 1e-12, 1, None, Smoothing())[0], 1) <= -28


@pytest.mark.parametrize(("n_fft", "hop", "margin"), [(1024, 256, 6), (400, 160, 2)])
def test_every_recording_has_a_closer_mel_than_by_griffin_lim(n_fft, hop, margin):
    torch.manual_seed(0)
    for name, (x, rate) in recordings().items():
        x, measure = x[:50000], MelSpectrogram(rate, n_fft, hop_length=hop, n_mels=80)
        to_linear = InverseMelScale(n_fft // 2 + 1, 80, rate, driver="gelsd")
        ours = pr.MelSpectrogramInversion(measure)(measure(x), len(x))
        peer = GriffinLim(n_fft, hop_length=hop, length=len(x))(to_linear(measure(x)))
        assert distance(measure(x), measure(ours), 2) <= distance(measure(x), measure(peer), 2) - margin, name


@pytest.mark.parametrize(
    "options",
    [
        {},  # torchaudio's defaults have empty filters
        {"n_fft": 512, "hop_length": 128, "n_mels": 40, "f_min": 300, "f_max": 4000, "power": 1},
        {"n_fft": 511, "win_length": 400, "hop_length": 100, "n_mels": 64, "window_fn": torch.hamming_window},
        {"n_fft": 512, "hop_length": 128, "n_mels": 64, "normalized": True, "pad": 37, "pad_mode": "constant"},
        {"n_fft": 512, "hop_length": 128, "n_mels": 64, "normalized": "frame_length", "center": False, "power": 1.5},
    ],
)
@pytest.mark.filterwarnings("ignore:no frame saw")
def test_every_setting_is_taken_from_the_transform(options):
    measure = MelSpectrogram(**options)
    sound = pr.MelSpectrogramInversion(measure)(measure(VOICE), len(VOICE))
    assert sound.shape == VOICE.shape and distance(measure(VOICE), measure(sound), measure.power) <= -22


def test_excerpts_that_are_cut_in_mid_sound_fit_their_reflection():
    measure = MelSpectrogram(16000, 1024, hop_length=256, n_mels=80, power=1)
    mel = measure(loud_cuts(8192))
    errors = pr.spectral_convergence(mel, measure(pr.MelSpectrogramInversion(measure)(mel)))
    assert 20 * errors.log10().mean() <= -29.7


def test_a_padded_batch_with_the_transforms_own_padding():
    measure, lengths = MelSpectrogram(8000, 128, hop_length=32, n_mels=30, pad=20).double(), torch.tensor([2000, 1234])
    invert, x = pr.MelSpectrogramInversion(measure), VOICE.double()
    short = measure(x[:1234])
    batch = invert(torch.stack([measure(x[:2000]), F.pad(short, (0, 64 - short.shape[-1]))]), 2000, lengths=lengths)
    assert snr(invert(short, 1234), batch[1, :1234]) >= 60 and not batch[1, 1234:].any()


def test_nothing_is_made_up_where_no_filter_reaches():
    measure = MelSpectrogram(16000, 512, hop_length=128, n_mels=40, f_max=4000)
    spectrum = torch.fft.rfft(pr.MelSpectrogramInversion(measure)(measure(noise(8000)), 8000)).abs().square()
    assert spectrum[2100:].sum() <= 1e-3 * spectrum.sum()


def test_a_mel_made_by_librosa():
    def measure(x):
        return torch.from_numpy(librosa.feature.melspectrogram(y=x.numpy(), sr=16000, n_fft=1024, hop_length=256))

    filterbank = librosa.filters.mel(sr=16000, n_fft=1024)
    sounds = [
        functional.mel_spectrogram_inversion(
            measure(VOICE), f, 16000, 1024, 256, power=2, pad_mode="constant", length=12000
        )
        for f in (filterbank, torch.from_numpy(filterbank).T)
    ]
    assert torch.equal(*sounds) and distance(measure(VOICE), measure(sounds[0]), 2) <= -28


@pytest.mark.parametrize("n_mels", [80, 128])
def test_a_singular_filterbank_does_not_blow_up_on_noise(n_mels):
    measure = MelSpectrogram(16000, 400, hop_length=160, n_mels=n_mels, **SLANEY)
    assert torch.linalg.cond(measure.mel_scale.fb) > 1e4
    sound = pr.MelSpectrogramInversion(measure)(measure(VOICE) * (0.2 * noise(n_mels, 76)).exp(), 12000)
    assert distance(measure(VOICE), measure(sound), 2) <= -18 and sound.abs().max() <= 2 * VOICE.abs().max()


@pytest.mark.parametrize("power", [1, 2])
def test_logarithmic_scales(power):
    measure = MelSpectrogram(8000, 128, hop_length=32, n_mels=30, power=power).double()
    mel = measure(VOICE[:2000].double() * (torch.arange(2000) < 1500))
    decibels = AmplitudeToDB("power" if power == 2 else "magnitude")(mel).where(mel > 0, -torch.inf)
    for scale, values in {"log": mel.log(), "log10": mel.log10(), "db": decibels}.items():
        found = functional.mel_spectrogram_inversion(values.requires_grad_(), measure, scale=scale, n_iter=2)
        assert snr(pr.MelSpectrogramInversion(measure, n_iter=2)(mel), found) >= 80
        assert torch.autograd.grad(found.sum(), values)[0].isfinite().all()


def test_a_start_keeps_its_phases():
    measure = MelSpectrogram(16000, 512, hop_length=128, n_mels=80)
    assert snr(VOICE, pr.MelSpectrogramInversion(measure, n_iter=2)(measure(VOICE), start=VOICE)) >= 15


@pytest.mark.parametrize(
    ("filterbank", "message"),
    [(torch.ones(80, 200), "201 bins"), (-torch.ones(80, 201), "not negative"), (torch.zeros(80, 201), "all zero")],
)
def test_a_bad_filterbank(filterbank, message):
    with pytest.raises(ValueError, match=message):
        pr.MelSpectrogramInversion.from_filterbank(filterbank, 16000, 400, 160, power=2)
