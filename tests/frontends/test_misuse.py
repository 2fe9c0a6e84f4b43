"""Features and arguments that would come back wrong: each is put right, warned of, or refused."""

import math
import re
import warnings

import numpy as np
import pytest
import scipy.signal
import torch
import torchaudio
import torchaudio.transforms as T
from front_ends import USUAL, as_hifi_gan, band_errors
from support import ROOT, noise, recordings, speech, voice
from torch import nn

import torch_stftpr as pr
from torch_stftpr import recipes

MEL = T.MelSpectrogram(16000, 1024, hop_length=256, n_mels=80, norm="slaney", mel_scale="slaney")
pytestmark = pytest.mark.filterwarnings("ignore:no frame saw", "ignore:At least one mel")


def features_of(front, x=None):
    x = torchaudio.functional.resample(speech()[0][:40001] if x is None else x, 16000, front.rate)
    return x, front.make(x)


@pytest.mark.parametrize(
    ("row", "build"),
    [
        ("HiFi-GAN;", USUAL["HiFi-GAN"]),
        ("VITS", USUAL["VITS"]),
        ("at 24 kHz", lambda: as_hifi_gan(24000, 100, None)),
        ("at 44 kHz", lambda: as_hifi_gan(44100, 128, None, 2048)),
        ("Tacotron-2", USUAL["Tacotron-2"]),
        ("from 0 to 1", USUAL["Tacotron, 0 to 1"]),
        ("Whisper", USUAL["Whisper"]),
        ("AST", USUAL["AST"]),
        ("Kaldi", USUAL["Kaldi, 80 mels"]),
    ],
)
def test_each_line_of_the_guide_undoes_its_tool(row, build):
    text = (ROOT / "docs/guides/features.md").read_text(encoding="utf-8")
    undo = eval(re.search(rf"^\|[^|]*{row}[^|]*\| `(pr\.recipes[^`]+)`", text, re.MULTILINE)[1])
    front = build()
    x, features = features_of(front)
    assert torch.equal(undo(features, len(x)), front.undo()(features, len(x)))


@pytest.mark.parametrize("name", ["HiFi-GAN", "Tacotron-2", "Whisper", "Kaldi, 80 mels", "librosa, in dB"])
def test_a_recipe_warns_of_standardised_bands_and_not_of_its_tools_features(name):
    front = USUAL[name]()
    undo, axis = front.undo(n_iter=0), 0 if "Kaldi" in name else 1
    for x in (*(x[:30000] for x, _ in recordings().values()), 0.3 * noise(30000), torch.zeros(30000)):
        features = features_of(front, x)[1]
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "these features")
            undo(features)
            undo(torch.cat([features, *[0 * features] * 3], axis))
    features = features_of(front)[1]
    with pytest.warns(match="do not look like those of"):
        undo((features - features.mean(axis, keepdim=True)) / (features.std(axis, keepdim=True) + 1e-3))


@pytest.mark.parametrize("recipe", [recipes.tacotron, recipes.whisper])
def test_a_recipe_warns_of_another_tools_features(recipe):
    with pytest.warns(match="its values"):
        recipe(n_iter=0)(features_of(USUAL["HiFi-GAN"]())[1])


def test_a_mel_with_one_mean_and_deviation_taken_out_is_too_loud_for_hifi_gan():
    front = USUAL["HiFi-GAN"]()
    with pytest.warns(match="louder than any sound"):
        front.undo(n_iter=0)((features_of(front)[1] + 5.5) / 2.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for x in (noise(30000), recordings()["guitar"][0][:30000]):
            front.undo(n_iter=0)(front.make(x.sign()))


def _grey(values):
    return (10 * (values / values.max()).log10()).clamp_min(-80) / 80 + 1


@pytest.mark.parametrize(
    ("scale", "right", "wrong", "message"),
    [
        ("log", lambda values: values.clamp_min(1).log(), torch.log1p, "log1p"),
        ("log10", torch.log10, lambda values: (1 + values).log10(), "log1p"),
        ("linear", lambda values: values / values.max(), _grey, "grey levels"),
        ("linear", lambda values: 255 * values / values.max(), lambda values: 255 * _grey(values), "grey levels"),
    ],
)
def test_another_scale_is_noticed_and_the_right_one_is_not(scale, right, wrong, message):
    invert = pr.MelSpectrogramInversion(MEL, n_iter=0, scale=scale)
    with pytest.warns(match=message):
        invert(wrong(MEL(speech()[0][:40001])))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for x in (*(x[:30000] for x, _ in recordings().values()), noise(30000)):
            for gain in (0.01, 1, 32768):
                invert(right(MEL(gain * x)))


def test_the_negative_frequencies_of_a_complex_signal_are_not_dropped_in_silence():
    front, signal = T.Spectrogram(128, hop_length=32, onesided=False), torch.exp(-0.6j * torch.arange(4000))
    for undo in (pr.inverse_of(front), recipes.scipy_spectrogram(nperseg=128, return_onesided=False)):
        with pytest.warns(match="negative frequencies"):
            undo(front(signal))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            undo(front(signal.real))


@pytest.mark.parametrize(
    "logarithm", [nn.Sequential(MEL, T.AmplitudeToDB()), T.MFCC(16000, 40, log_mels=True, melkwargs={"n_mels": 40})]
)
def test_what_was_masked_after_a_logarithm_is_silent(logarithm):
    x, features = speech()[0][:40000], logarithm(speech()[0][:40000])
    features[:, 50:80] = 0
    undo = pr.inverse_of(nn.Sequential(logarithm, T.TimeMasking(30)))
    y, hop = undo(features, len(x)), undo.invert.hop_length
    assert y[55 * hop : 75 * hop].abs().max() <= 1e-4 and y.abs().max() <= 2 * x.abs().max()
    with pytest.warns(match="zero_masking"):
        pr.inverse_of(nn.Sequential(logarithm, T.SpecAugment(1, 10, 1, 10)))


def test_a_mean_and_a_deviation_for_each_band_and_the_reference_of_decibels():
    x, mean, std = speech()[0][:40000], -5 + noise(80), 1 + noise(80, seed=1).abs()
    features = (torchaudio.compliance.kaldi.fbank(x[None], num_mel_bins=80) - mean) / (2 * std)
    front = nn.Sequential(MEL, T.AmplitudeToDB())
    front[1].db_multiplier = 2.0
    decibels = 10 * np.log10(scipy.signal.spectrogram(x.numpy(), 16000, "hann", 512, 384)[2])
    for y in (
        recipes.kaldi_fbank(num_mel_bins=80, mean=mean, std=std)(features, len(x)),
        pr.inverse_of(front)(front(x), len(x)),
        recipes.scipy_spectrogram(16000, "hann", 512, 384.0, scale="db")(torch.from_numpy(decibels), len(x)),
    ):
        assert max(map(abs, band_errors(x, y, 16000))) <= 0.5


@pytest.mark.parametrize("name", ["HiFi-GAN", "Kaldi, 80 mels", "Resample, Spectrogram, MelScale"])
def test_a_chain_takes_a_start(name):
    front = USUAL[name]()
    x, features = features_of(front)
    inner = slice(1000, -1000)
    assert pr.relative_error(x[inner], front.undo(n_iter=2)(features, start=x)[inner]) <= 0.4


def test_a_recipe_takes_what_its_tool_took():
    assert recipes.tacotron(hop_size=None, frame_shift_ms=10, power=1.5, use_lws=False).invert.hop_length == 220
    assert repr(recipes.whisper(chunk_length=30, dither=0.0)) == repr(recipes.whisper())
    assert repr(recipes.librosa_mel(dtype=np.float32)) == repr(recipes.librosa_mel())
    with pytest.warns(match="pass hop_size=None"):
        recipes.tacotron(frame_shift_ms=10)


@pytest.mark.parametrize("name", ["hann", "sine"])
def test_the_windows_of_kaldi_native_fbank(name):
    import kaldi_native_fbank

    options = kaldi_native_fbank.FrameExtractionOptions()
    options.window_type = name
    theirs = torch.tensor(kaldi_native_fbank.FeatureWindowFunction(options).apply([1.0] * 400))
    torch.testing.assert_close(recipes.kaldi_fbank(window_type=name).invert.window[56:456].float(), theirs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: recipes.kaldi_fbank(samp_freq=16000), "kaldi_fbank takes.*samp_freq"),
        (lambda: recipes.kaldi_fbank(snip_edges="false"), "snip_edges of kaldi_fbank"),
        (lambda: recipes.kaldi_fbank(mean=[1, 2]), "mean and std"),
        (lambda: recipes.hifi_gan(scale="db"), "hifi_gan takes.*scale"),
        (lambda: recipes.tacotron(hop_size=None), "needs a hop"),
        (lambda: recipes.tacotron(use_lws=True), "use_lws"),
        (lambda: recipes.hifi_gan()(-torch.ones(80, 32), 9000), "at most 8447 .* is 9000"),
        (lambda: recipes.hifi_gan()(-torch.ones(1, 80, 32), lengths=torch.tensor([9000])), "1…8447.*9000"),
        (lambda: recipes.hifi_gan()(-torch.ones(80, 32), start=noise(999)), r"give 32 frames.*\(999,\)"),
        (lambda: pr.inverse_of(nn.Sequential(MEL, T.AmplitudeToDB()), scale="db"), "Drop scale"),
        (lambda: pr.inverse_of(torch.jit.script(MEL)), "RecursiveScriptModule"),
        (lambda: pr.SpectrogramInversion(length=-5), "length must be"),
        (lambda: pr.SpectrogramInversion(stereo="no"), "True or False"),
        (lambda: pr.SpectrogramInversion(rand_init="false"), "True or False"),
        (lambda: pr.functional.summed_inversion(noise(1, 1, 1), None, epsilon=1), "summed_inversion"),
    ],
)
def test_an_error_speaks_of_what_the_caller_passed(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_lengths_that_count_frames_are_noticed():
    values, spec = MEL(voice(8000)).expand(2, -1, -1), pr.STFTMagnitude(pr.PolarizedWindows(1024))
    cases = (pr.MelVocoder(MEL), values), (recipes.hifi_gan(), values.log())
    for invert, given in (*cases, (pr.InverseSTFTMagnitude(spec), spec(noise(2, 8000)))):
        for options in ({"lengths": torch.tensor([32, 20])}, {"length": 32}):
            with pytest.warns(match="If you counted frames"):
                invert(given, **options)


def test_second_derivatives_with_held_phases_are_finite_where_a_band_is_empty():
    x = torchaudio.functional.resample(speech()[0][9600:16000].double(), 1, 3, lowpass_filter_width=64).float()
    features = torch.from_numpy(scipy.signal.spectrogram(x.numpy(), 48000, "hann", 2048, 1536)[2]).requires_grad_()
    sound = recipes.scipy_spectrogram(48000, "hann", 2048, 1536, hold_phase=True)(features)
    (first,) = torch.autograd.grad(sound.square().sum(), features, create_graph=True)
    assert math.isfinite(torch.autograd.grad(first.square().sum(), features)[0].abs().max())
