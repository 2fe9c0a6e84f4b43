"""``inverse_of`` on functions, whose settings it finds by playing synthetic sounds."""

import contextlib
import pickle
import random
import warnings

import librosa
import numpy as np
import pytest
import torch
import torchaudio
import torchaudio.transforms as T
from front_ends import USUAL, WITHOUT_RECIPE, band_errors, by_kaldi, delay_ms
from probe_errors import model_errors
from random_front_ends import drawn
from support import side_over_mid, speech, stereo_excerpt, voice
from torch import nn

import torch_stftpr as pr

MEL = T.MelSpectrogram(16000, 512, hop_length=128, n_mels=64)
pytestmark = pytest.mark.filterwarnings("ignore:no frame saw", "ignore:Empty filters", "ignore:.*mel filter")


def log_mel(x):
    return MEL(x).clamp_min(1e-8).log()


def log_bands(x, **options):
    return T.MelSpectrogram(16000, 512, 400, 160, n_mels=26, center=False, **options)(x).clamp_min(1e-12).log()


def standardised(x):
    values = log_mel(x)
    return (values - values.mean(-1, keepdim=True)) / values.std(-1, keepdim=True)


def spoken(rate):
    return torchaudio.functional.resample(speech()[0][:40001], 16000, rate)


def assert_comes_back(undo, extract, x, rate):
    y = undo(extract(x), len(x)).flatten()
    assert max(map(abs, band_errors(x, y, rate))) <= 0.8
    assert abs(delay_ms(x, y, rate)) <= 1


@pytest.mark.parametrize("name", [name for name in USUAL if "FCC" not in name])
def test_the_probe_and_each_recipe_agree_on_its_tool(name):
    rate, make, recipe = USUAL[name]()
    x = spoken(rate)
    found, known = pr.inverse_of(lambda x: make(x), sample_rate=rate), recipe()
    assert_comes_back(found, make, x, rate)
    assert model_errors(found, make, x).median() <= 0.05
    assert found.framing.hop_length == known.framing.hop_length and found.framing.n_fft == known.framing.n_fft
    torch.testing.assert_close(found.invert.window, known.invert.window / known.invert.window.max(), atol=0.01, rtol=0)
    if hasattr(known.invert, "n_mels"):
        filters = [chain.invert.solver.bands.constant("mean") for chain in (found, known)]
        assert found.invert.power == known.invert.power
        assert (filters[0] - filters[1]).abs().sum(0).median() <= 0.01
    assert model_errors(known, make, x).median() <= 0.05


@pytest.mark.parametrize("name", WITHOUT_RECIPE)
@pytest.mark.slow
def test_the_extractors_of_transformers_are_undone(name):
    rate, make = WITHOUT_RECIPE[name]()
    x = spoken(rate)
    undo = pr.inverse_of(make, sample_rate=rate, like=x)
    assert_comes_back(undo, make, x, rate)
    assert ("normalised by the utterance" in repr(undo)) == (name in ("Parakeet", "SeamlessM4T"))


@pytest.mark.slow
def test_random_front_ends_are_found_or_refused_and_never_wrong():
    x = voice(30001) + 0.01 * torch.randn(30001, generator=torch.Generator().manual_seed(0))
    refused = 0
    for front in map(drawn, range(100, 114)):
        try:
            undo = pr.inverse_of(lambda x, front=front: front(np.asarray(x)), sample_rate=front.rate)
        except ValueError:
            refused += 1
            continue
        assert (undo.framing.n_fft, undo.framing.hop_length) == (front.n_fft, front.hop), front
        assert model_errors(undo, lambda x, front=front: front(x.numpy()), x).mean() <= 0.05, front
        assert undo.frames_for(len(x)) == front(x.numpy()).shape[not front.frames_first], front
    assert refused <= 2


FOUND = {
    "arrays only, frames first": lambda x: librosa.power_to_db(librosa.feature.melspectrogram(y=x, sr=16000)).T,
    "axes of size one": lambda x: log_mel(x).T[None, :, :, None],
    "an offset under the logarithm": lambda x: (MEL(x) + 1e-3).log(),
    "log1p": lambda x: MEL(x).log1p(),
    "no floor": lambda x: MEL(x).log(),
    "a cube root": lambda x: MEL(x) ** (1 / 3),
    "frames left out at the start": lambda x: log_mel(x)[:, 4:],
    "no Nyquist": lambda x: MEL.spectrogram(x)[:-1].sqrt(),
    "cut or padded to one length": lambda x: log_mel(nn.functional.pad(x, (0, 41000 - len(x)))),
    "it changes its input": lambda x: log_mel(x.mul_(3)),
    "integers": lambda x: log_mel((x * 32767).round().clamp(-32768, 32767)),
    "dither": by_kaldi(num_mel_bins=80, dither=3e-5).make,
    "energy and a Hamming window": by_kaldi(num_mel_bins=80, use_energy=True, window_type="hamming").make,
    "dark is loud": lambda x: 255 - 255 * (MEL(x) / 1000) ** 0.125,
    "minus a logarithm": lambda x: -MEL(x).log(),
    "a rectangular window": lambda x: log_bands(torchaudio.functional.preemphasis(x), window_fn=torch.ones),
    "a step that is not known": nn.Sequential(MEL, T.AmplitudeToDB(), nn.Flatten(1)),
}


@pytest.mark.parametrize("name", FOUND)
def test_any_form_of_function_is_undone(name):
    extract = FOUND[name]
    undo = pr.inverse_of(extract, sample_rate=16000)
    assert_comes_back(undo, lambda x: extract(x.numpy() if "arrays" in name else x.clone()), spoken(16000), 16000)


ROUNDED = {
    "decibels": lambda x: (3 * (10 * MEL(x).log10() + 50)).clamp(0, 255).round(),
    "a spectrogram, cut to bytes": lambda x: (2.5 * (10 * MEL.spectrogram(x).log10() + 60)).clamp(0, 255).byte(),
    "a falling root, from 0 to 1": lambda x: (255 - 255 * (MEL(x) / 1e5) ** 0.125).clamp(0, 255).floor() / 255,
}


@pytest.mark.parametrize("name", ROUNDED)
@pytest.mark.slow
def test_features_of_eight_bits_are_undone(name):
    undo = pr.inverse_of(ROUNDED[name], sample_rate=16000)
    assert "rounded to steps" in undo.found
    assert_comes_back(undo, lambda x: ROUNDED[name](x).float(), spoken(16000), 16000)


@pytest.mark.parametrize("rate", [0.5, 100, 173.61, 2_000_000])
def test_any_sample_rate(rate):
    measure, x = T.Spectrogram(64, hop_length=16, power=1), voice(4001)
    y = pr.inverse_of(lambda x: measure(x), sample_rate=rate)(measure(x), len(x))
    assert pr.spectral_convergence(measure(x), measure(y)) <= 0.1


_TOP_DB = nn.Sequential(MEL.spectrogram, T.AmplitudeToDB(top_db=50))
FLOORS = {"read": _TOP_DB, "probed": lambda x: _TOP_DB(x), "normalised": lambda x: _TOP_DB(x) - _TOP_DB(x).max()}


@pytest.mark.parametrize("name", FLOORS)
def test_values_at_a_floor_below_the_peak_come_back_below_it(name):
    x, extract = spoken(16000), FLOORS[name]
    y = pr.inverse_of(extract, sample_rate=16000, like=x)(extract(x), len(x))
    clipped = extract(x) == extract(x).min()
    assert clipped.float().mean() > 0.3
    assert MEL.spectrogram(y)[clipped].sum() <= 2 * MEL.spectrogram(x)[clipped].sum()


def _raising(x):
    raise RuntimeError("no such model")


REFUSED = {
    "PCEN": (lambda x: librosa.pcen(MEL(x).numpy() * 2**31, sr=16000, hop_length=128), "PCEN|grow"),
    "deltas": (lambda x: torchaudio.functional.compute_deltas(log_mel(x)), "grow"),
    "with deltas": (lambda x: torch.cat([log_mel(x), torchaudio.functional.compute_deltas(log_mel(x))]), "rows grow"),
    "chroma": (lambda x: librosa.feature.chroma_stft(y=x, sr=16000, tuning=0), "undoes a spectrogram"),
    "a CQT": (lambda x: abs(librosa.cqt(x, sr=16000, n_bins=48, fmin=110)), "undoes a spectrogram"),
    "smoothing": (lambda x: nn.functional.avg_pool1d(log_mel(x), 3, 1), "off by"),
    "cepstra": (lambda x: T.MFCC(n_mfcc=20, melkwargs={"n_mels": 40})(x), "pass torchaudio's MFCC"),
    "masks in time": (lambda x: T.TimeMasking(30)(log_mel(x)), "other features each time"),
    "masks in frequency": (lambda x: T.FrequencyMasking(8)(log_mel(x)), "other features each time"),
    "NaN": (lambda x: log_mel(x) * torch.nan, "NaN"),
    "an error": (_raising, "RuntimeError: no such model"),
    "a dictionary": (lambda x: {"mel": log_mel(x)}, "returns a dict"),
    "a waveform": (lambda x: x, r"returns the shape \(64000,\)"),
    "a constant": (lambda x: torch.ones(40, 100), "no axis"),
    "phases": (T.Spectrogram(power=None).forward, "complex"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.slow
def test_what_cannot_be_explained_is_refused_with_what_was_seen(name):
    extract, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        pr.inverse_of(extract, sample_rate=16000)


def test_without_a_rate_the_error_asks_for_one():
    with pytest.raises(TypeError, match="sample_rate"):
        pr.inverse_of(log_mel)
    with pytest.raises(ValueError, match="Pass sample_rate"):
        pr.inverse_of(nn.Sequential(MEL, nn.Tanh()))


@pytest.mark.parametrize("extract", [standardised, lambda x: log_mel(x) - log_mel(x).max()], ids=["bands", "peak"])
def test_normalised_features_take_their_level_from_a_like_recording_or_warn(extract):
    x, other = speech()
    y = pr.inverse_of(extract, sample_rate=16000, like=other.numpy())(extract(x), len(x))
    assert max(map(abs, band_errors(x, y, 16000))) <= 6  # Another sentence has other pauses, and so other deviations.
    with pytest.warns(match="normalised by the utterance.*Pass like="):
        pr.inverse_of(extract, sample_rate=16000)
    for like, message in ((torch.zeros(16000), "not silent"), (x[:500], "a few seconds"), (x.expand(2, -1), "one ch")):
        with pytest.raises(ValueError, match=message):
            pr.inverse_of(extract, sample_rate=16000, like=like)


def test_it_is_the_same_each_time_pickles_and_leaves_the_random_state_alone():
    make = by_kaldi(num_mel_bins=40, dither=1e-5).make
    features = make(voice(8000))
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first = pr.inverse_of(lambda x: make(x) + 0 * np.random.rand() * random.random(), sample_rate=16000)
    assert torch.equal(states[0], torch.get_rng_state()) and (states[1] == np.random.get_state()[1]).all()
    assert states[2] == random.getstate()
    torch.rand(3)
    second = pickle.loads(pickle.dumps(pr.inverse_of(lambda x: make(x), sample_rate=16000)))
    assert torch.equal(first(features), second(features))
    for words in ("pre-emphasis of 0.97", "160 samples apart", "a Povey window", "40 bands", "logarithms"):
        assert words in repr(second)


def test_the_options_of_a_recipe_work():
    x = stereo_excerpt("guitar", 20001)
    undo = pr.inverse_of(log_mel, sample_rate=16000, vocoder=True, stereo=True)
    assert isinstance(undo.invert, pr.MelVocoder) and side_over_mid(undo(log_mel(x[:1].expand(2, -1)))) < -40
    undo = pr.inverse_of(log_mel, sample_rate=16000, hold_phase=True)
    features = log_mel(x).requires_grad_()
    sound = undo(features, 20001, lengths=torch.tensor([20001, 9000]))
    sound.square().sum().backward()
    assert sound[1, 8990:9000].any() and not sound[1, 9000:].any()
    assert features.grad.isfinite().all() and features.grad[0].any()
    with pytest.raises(ValueError, match="Drop vocoder"):
        pr.inverse_of(lambda x: MEL.spectrogram(x), sample_rate=16000, vocoder=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_refused", [False, True])
def test_probing_leaves_a_hidden_modules_statistics_and_mode(is_refused):
    mel, norm = T.MelSpectrogram(16000, 512, hop_length=128, n_mels=40), torch.nn.BatchNorm1d(40)
    before = {name: x.clone() for name, x in norm.state_dict().items()}

    def extract(x):
        features = norm((mel(x[None]) + 1e-6).log())[0]
        mel.eval()
        return features.diff() if is_refused else features

    with pytest.raises(ValueError) if is_refused else contextlib.nullcontext():
        pr.inverse_of(extract, sample_rate=16000)
    torch.testing.assert_close(dict(norm.state_dict()), before, atol=0, rtol=0)
    assert norm.training and mel.training and not torch.nn.modules.module._global_forward_pre_hooks
