"""``full_band`` and ``predicted``."""

import numpy as np
import pytest
import soundfile
import torch
import torchaudio.transforms as T
from common import Clip, shrunk, zimtohrli_of
from learned.acoustic import MEL, RATE, log_mel, texture, trained
from running import stftpr
from support import noise, recordings, snr, speech, voice
from torch.nn.utils.rnn import pad_sequence
from torchaudio.functional import resample

import torch_stftpr as pr


def vocoder(**options):
    return pr.MelVocoder(MEL, scale="log", **options)


def spoken(index=0):
    return resample(speech()[index][:56001], 16000, RATE)


def band(x, low, high, rate=RATE):
    hertz = torch.fft.rfftfreq(x.shape[-1], 1 / rate)
    return 20 * torch.fft.rfft(x * torch.hann_window(x.shape[-1]))[(hertz >= low) & (hertz < high)].norm().log10()


def test_the_full_band_sounds_better_and_leaves_the_rest_alone():
    x, rate = recordings()["silent-gap"]
    clip = Clip("", "", resample(x, rate, RATE), RATE)
    plain, full = (vocoder(full_band=on)(log_mel(clip.waveform), len(clip.waveform)) for on in (False, True))
    assert zimtohrli_of(clip, full) >= zimtohrli_of(clip, plain) + 0.3
    assert abs(band(full, 8200, 10000) - band(clip.waveform, 8200, 10000)) <= 8
    for low, high in ((0, 4000), (4000, 7500), (7500, 7900), (7900, 8000)):
        assert abs(band(full, low, high) - band(plain, low, high)) <= 0.1


@pytest.mark.parametrize(("rate", "n_fft", "top"), [(16000, 512, 3800), (32000, 1024, 7600), (48000, 2048, 8000)])
def test_any_filterbank_and_rate_get_a_band_that_falls_off(rate, n_fft, top):
    mel = T.MelSpectrogram(rate, n_fft, hop_length=n_fft // 4, n_mels=48, f_max=top)
    y = pr.MelVocoder(mel, full_band=True)(mel(noise(rate + 1)))
    below, above, further = (band(y, share * top, (share + 0.2) * top, rate) for share in (0.7, 1.05, 1.6))
    assert -12 <= above - below <= -2 and -7 <= further - above <= -3


def test_filters_that_reach_the_top_leave_nothing_to_fill():
    mel = T.MelSpectrogram(16000, 512, hop_length=128, n_mels=48)
    values = mel(voice(4000))
    assert torch.equal(pr.MelVocoder(mel, full_band=True)(values), pr.MelVocoder(mel)(values))


@pytest.mark.parametrize("hertz", [110, 440, 1000, 3000, 6500, 7800])
def test_a_tone_gains_nothing(hertz):
    x = (2 * torch.pi * hertz / RATE * torch.arange(2 * RATE)).sin() * torch.hann_window(2 * RATE).clamp_max(0.1)
    assert snr(vocoder()(log_mel(x)), vocoder(full_band=True)(log_mel(x))) >= 60


def test_silence_stays_silent():
    x = torch.cat([torch.zeros(8000), noise(8000), torch.zeros(8000)])
    y = pr.MelVocoder(MEL, full_band=True, predicted=True)(MEL(torch.stack([x, 0 * x])))
    assert not y[1].any() and y[0, :6000].abs().max() <= 1e-5 and y[0, 18000:].abs().max() <= 1e-5


def test_a_mel_that_a_model_has_learned_gets_its_texture_back():
    model, x = trained([(speech()[1], 16000)], steps=60), spoken()
    for values in (model.predicted(x), shrunk(MEL(x), 1).log()):
        smooth, rough = (texture(log_mel(vocoder(predicted=on)(values))) / texture(log_mel(x)) for on in (False, True))
        assert smooth <= 0.75 and 0.8 <= rough <= 1.2


def test_a_true_mel_is_left_alone():
    for values in (
        log_mel(spoken(0)),
        log_mel(spoken(1)),
        log_mel(resample(resample(spoken(), RATE, 8000), 8000, RATE)),
    ):
        assert torch.equal(vocoder(predicted=True)(values), vocoder()(values))


def test_the_noise_is_the_same_each_time_and_in_a_padded_batch():
    invert, signals = vocoder(predicted=True, full_band=True), [spoken(0)[:20001], spoken(1)[:30000]]
    mels = [shrunk(MEL(signals[0]), 1).log().double(), log_mel(signals[1]).double()]
    state = torch.get_rng_state()
    batch = invert(pad_sequence([mel.T for mel in mels], True).mT, 30000, lengths=torch.tensor([20001, 30000]))
    assert torch.equal(state, torch.get_rng_state())
    for row, mel, x in zip(batch, mels, signals, strict=True):
        assert snr(invert(mel, len(x)), row[: len(x)]) >= 30 and torch.equal(invert(mel), invert(mel))


def test_the_gradient_at_a_usual_size_follows_the_level():
    values = shrunk(MEL(spoken()[:22051]), 1).log().requires_grad_()
    energy = vocoder(predicted=True, full_band=True)(values, 22051).square().sum()
    torch.testing.assert_close(torch.autograd.grad(energy, values)[0].sum(), 2 * energy, rtol=0.02, atol=0)


@pytest.mark.parametrize("option", ["full_band", "predicted"])
def test_without_the_vocoder_an_option_is_refused(option):
    for build in (pr.recipes.hifi_gan, lambda **options: pr.inverse_of(MEL, **options)):
        with pytest.raises(ValueError, match=f"{option} is an option of the vocoder.*vocoder=True"):
            build(**{option: True})
        assert f"{option}=True" in repr(build(vocoder=True, **{option: True}))
    with pytest.raises(AttributeError, match="fixed"):
        setattr(vocoder(), option, True)


def test_the_command_takes_both(tmp_path):
    values = shrunk(MEL(spoken()), 1).log()
    np.save(tmp_path / "mel.npy", values)
    sounds = []
    for index, options in enumerate(([], ["--full-band", "--predicted"])):
        path = tmp_path / f"{index}.wav"
        assert stftpr("invert", tmp_path / "mel.npy", "-o", path, "--recipe", "hifi_gan", "--vocoder", *options) == 0
        sounds.append(torch.from_numpy(soundfile.read(path, dtype="float32")[0]))
    assert band(sounds[1], 8300, 10000) >= band(sounds[0], 8300, 10000) + 10
    assert texture(log_mel(sounds[1])) >= 1.2 * texture(log_mel(sounds[0]))
