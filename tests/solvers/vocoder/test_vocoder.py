import pickle
from statistics import median

import pytest
import safetensors.torch
import torch
from common import MEL_CASES, blurred, click_error, log_normal, shrunk, tone_swing
from pesq import pesq
from support import noise, recordings, sc, speech, voice
from torchaudio.transforms import MelSpectrogram

import torch_stftpr as pr
from torch_stftpr.solvers.vocoder.network import FILE
from torch_stftpr.solvers.vocoder.solver import NetworkSolver

MEL = MelSpectrogram(**next(iter(MEL_CASES.values())))
KINDS = (pr.MelVocoder, pr.MelSpectrogramInversion)
pytestmark = pytest.mark.filterwarnings("ignore:At least one mel filterbank", "ignore:no frame saw")


@pytest.mark.parametrize(
    ("spoil", "lead"),
    [(lambda m, _: m, 0.25), (lambda m, _: log_normal(0.1)(m), 0.25), (blurred, 0.8), (shrunk, 0.2)],
    ids=["clean", "noisy", "blurred", "shrunk"],
)
def test_speech_sounds_better_than_without_the_network(spoil, lead):
    torch.manual_seed(0)
    mels = [(x, spoil(MEL(x), 1)) for x in speech()]
    ours, plain = (
        median(pesq(16000, x.numpy(), kind(MEL)(m, len(x)).numpy(), "wb") for x, m in mels) for kind in KINDS
    )
    assert ours >= plain + lead


def test_a_click_and_a_steady_tone():
    assert click_error(pr.MelVocoder) <= -25
    assert max(tone_swing(pr.MelVocoder, rate) for rate in (16000, 22050, 44100)) <= 3


def test_words_between_digital_silences():
    x = recordings()["silent-gap"][0][::3]
    ours, plain = (kind(MEL)(MEL(x), len(x)) for kind in KINDS)
    assert sc(x, ours, 1024, 256) <= sc(x, plain, 1024, 256)
    silent = torch.nn.functional.max_pool1d(x.abs()[None], 2049, 1, 1024)[0] == 0
    assert silent.any() and ours[silent].abs().max() <= 1e-4 * x.abs().max()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_fft": 511, "win_length": 401, "hop_length": 101, "n_mels": 64, "window_fn": torch.hamming_window},
        {"n_fft": 1024, "win_length": 600, "hop_length": 150, "n_mels": 40, "f_min": 300, "f_max": 4000, "power": 1},
        {"n_fft": 512, "hop_length": 128, "n_mels": 64, "normalized": True, "pad": 37, "center": False, "power": 1.5},
    ],
)
def test_every_setting_is_taken_from_the_transform(options):
    measure, x = MelSpectrogram(**options), voice(12001)
    vocoder = pr.MelVocoder(measure)
    amplitudes = [measure(y) ** (1 / measure.power) for y in (x, vocoder(measure(x), len(x)))]
    bar = 0.1 if options else 0.11  # torchaudio's defaults have a hop of half the window, which is the hardest.
    assert isinstance(vocoder.solver, NetworkSolver) and pr.spectral_convergence(*amplitudes) <= bar


@pytest.mark.parametrize("options", [{"n_fft": 64}, {"n_fft": 8192}, {"hop_length": 8}, {"power": 0.5}])
def test_beyond_its_training_it_says_so_and_does_without_the_network(options):
    measure = MelSpectrogram(n_mels=20, **options)
    with pytest.warns(match="does what MelSpectrogramInversion does"):
        vocoder = pr.MelVocoder(measure)
    values = measure(noise(5000))
    assert torch.equal(vocoder(values), pr.MelSpectrogramInversion(measure)(values))


def test_it_says_so_where_a_clean_mel_may_do_better_without_it():
    with pytest.warns(match="may sound better by MelSpectrogramInversion"):
        assert isinstance(pr.recipes.tacotron(vocoder=True).invert.solver, NetworkSolver)


def test_the_weights_are_small_frozen_and_no_pickle():
    vocoder = pr.MelVocoder.from_filterbank(MEL.mel_scale.fb, 16000, 1024, 256, power=1, scale="log")
    assert FILE.stat().st_size < 1e6 and not vocoder.state_dict() and not list(vocoder.parameters())
    assert {weight.dtype for weight in safetensors.torch.load_file(FILE).values()} == {torch.float16}
    with pytest.raises(AttributeError, match="Build a new"):
        vocoder.hold_phase = False


def test_n_iter_can_be_given_and_changed_and_brings_the_mel_closer():
    x = speech()[0][:24001]
    vocoder = pr.MelVocoder(MEL, n_iter=0)
    errors = []
    for n_iter in (0, 1, 3, 8):
        vocoder.n_iter = n_iter
        y = vocoder(MEL(x), len(x))
        assert torch.equal(y, pr.inverse_of(MEL, vocoder=True, n_iter=n_iter)(MEL(x), len(x)))
        errors.append(float(pr.spectral_convergence(MEL(x), MEL(y))))
    assert errors == sorted(set(errors), reverse=True) and "n_iter=8" in repr(pickle.loads(pickle.dumps(vocoder)))
    with pytest.raises(ValueError, match="n_iter must be"):
        pr.MelVocoder(MEL, n_iter=-1)
