import pickle
import random
import warnings
from statistics import median

import pytest
import torch
import torchaudio.transforms as T
from common import blurred
from front_ends import USUAL, band_errors, delay_ms
from learned.acoustic import texture
from pesq import pesq
from support import noise, polarized, random_chunks, sc, side_over_mid, speech, stereo_excerpt, voice
from torch import nn
from torchaudio.functional import resample

import torch_stftpr as pr

SLANEY = {"norm": "slaney", "mel_scale": "slaney"}


def linear(n_fft=128, hop=32, stereo=False, **options):
    measure = T.Spectrogram(n_fft, hop_length=hop, **options)
    return measure, pr.SpectrogramInversion(n_fft, hop_length=hop, stereo=stereo, **options)


def mel(n_fft=128, hop=32, stereo=False, **options):
    measure = T.MelSpectrogram(
        16000 if n_fft > 128 else 2000, n_fft, hop_length=hop, n_mels=min(80, n_fft // 4), **options
    )
    return measure, pr.MelSpectrogramInversion(measure, stereo=stereo)


def vocoder(n_fft=128, hop=32, stereo=False, **options):
    rate = 16000 if n_fft > 128 else 4000
    measure = T.MelSpectrogram(rate, n_fft, hop_length=hop, n_mels=min(80, n_fft // 6), f_max=0.4 * rate, **options)
    return measure, pr.MelVocoder(measure, stereo=stereo, full_band=True, predicted=True)


each = pytest.mark.parametrize("build", [linear, mel, vocoder])


def streamed(invert, chunks, length=None, lookahead=5):
    stream = pr.StreamingSpectrogramInversion(invert, lookahead)
    return torch.cat([*map(stream, chunks), stream.flush(length)], -1)


@pytest.mark.parametrize(
    ("pair", "bar"), [(linear(1024, 256), 3.85), (linear(512, 128), 4.3), (mel(1024, 256, power=1, **SLANEY), 3.2)]
)
def test_speech_sounds_right(pair, bar):
    measure, invert = pair
    signals = [x[:64001] for x in speech()]
    assert median(pesq(16000, x.numpy(), streamed(invert, [measure(x)], len(x)).numpy(), "wb") for x in signals) >= bar


@each
@pytest.mark.parametrize("seed", range(6))
def test_the_cuts_change_nothing_and_no_sample_is_late_or_changed_later(build, seed):
    draw = random.Random(seed)
    hop, lookahead, center = draw.choice([20, 32, 64]), seed, seed != 3
    measure, invert = build(128, hop, center=center)
    x = voice(1100, seed, 4000).view(2, 1, -1)
    values, stream = measure(x), pr.StreamingSpectrogramInversion(invert, lookahead)
    parts = [stream(frame) for frame in values.split(1, -1)]
    for count in range(1, len(parts) + 1):
        centre = (count - 1) * hop + 64 * (not center)
        assert sum(part.shape[-1] for part in parts[:count]) > centre - 64 - lookahead * hop
    whole = torch.cat([*parts, stream.flush(550)], -1)
    assert whole.shape == x.shape and whole.abs().max() <= 3 * x.abs().max()
    assert torch.equal(torch.cat([*map(stream, random_chunks(values, 4, seed)), stream.flush(550)], -1), whole)
    early = stream(values[..., :6])
    assert torch.equal(early, whole[..., : early.shape[-1]])


@pytest.mark.parametrize("build", [linear, mel])  # The vocoder does not aim at the closest mel.
def test_more_lookahead_does_better(build):
    (measure, invert), x = build(), voice(6000, rate=2000)
    errors = [pr.spectral_convergence(measure(x), measure(streamed(invert, [measure(x)], 6000, n))) for n in (0, 2, 8)]
    assert errors[2] < errors[1] < errors[0] < 0.5


@each
def test_silence_before_and_a_rise_of_60_db_cost_nothing(build):
    (measure, invert), x = build(512, 128), speech()[0][16000:32000]
    before = torch.stack([x, 0 * x, 1e-3 * x, 1e3 * x])[:, -3840:]
    y = streamed(invert, [measure(torch.cat([before, x.expand(4, -1)], 1))], 19840)
    usual, *others = (sc(x[512:], row[-15488:]) for row in y)
    assert max(others) <= usual + 2 and y[1, :3000].abs().max() <= 1e-5


@each
def test_a_bad_chunk_raises_and_leaves_the_stream_usable(build):
    measure, invert = build()
    values, stream = measure(noise(2, 600)), pr.StreamingSpectrogramInversion(invert)
    first = stream(values[..., :9])
    spoiled = values[..., 9:].clone()
    spoiled[1, 3, 4] = torch.nan
    for chunk, message in ((spoiled, "finite"), (values[:1], "batch axes"), (values[:, 1:], "frames of")):
        with pytest.raises(ValueError, match=message):
            stream(chunk)
    assert torch.equal(torch.cat([first, stream(values[..., 9:]), stream.flush()], -1), streamed(invert, [values]))


def test_memory_stays_constant():
    (measure, invert), sizes = linear(), []
    stream = pr.StreamingSpectrogramInversion(invert)
    for chunk in measure(noise(3000)).split(10, -1):
        stream(chunk)
        sizes.append(len(pickle.dumps(stream)))
    assert max(sizes[5:]) <= max(sizes[:5]) + 100


def test_the_settings_of_the_inversion_hold():
    measure, x = T.MelSpectrogram(2000, 128, hop_length=32, n_mels=32, pad=50, normalized=True), voice(3000, rate=2000)
    y = streamed(pr.MelSpectrogramInversion(measure, scale="log"), measure(x).log().split(9, -1), 3000)
    assert pr.spectral_convergence(measure(x).sqrt(), measure(y).sqrt()) <= 0.1


@each
def test_stereo(build):
    (measure, invert), x = build(1024, 256, stereo=True), stereo_excerpt("guitar", 30000)
    assert abs(side_over_mid(streamed(invert, [measure(x)])) - side_over_mid(x)) <= 3


@pytest.mark.parametrize("n_frames", [0, 1, 2])
@pytest.mark.parametrize("batch", [0, 2])
def test_a_stream_may_be_empty_or_shorter_than_its_lookahead(n_frames, batch):
    y = streamed(linear()[1], [torch.rand(batch, 65, n_frames)])
    assert y.shape == (batch, [0, 1, 32][n_frames]) and y.isfinite().all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_on_a_gpu():
    (measure, invert), x = linear(), voice(3000, rate=2000)
    assert sc(x, streamed(invert.cuda(), [measure(x).cuda()], 3000).cpu(), 128, 32) <= -18


@pytest.mark.parametrize("name", ["Kaldi, 80 mels", "HiFi-GAN", "Preemphasis, MelSpectrogram, dB", "probed"])
@pytest.mark.slow
def test_a_chain_streams_in_its_tools_layout_as_well_as_it_inverts_and_with_no_delay(name):
    rate, make, undo = USUAL[name.replace("probed", "kaldi-native-fbank, 80 mels")]()
    chain = pr.inverse_of(lambda x: make(x), sample_rate=rate, vocoder=True) if name == "probed" else undo(vocoder=True)
    x = resample(speech()[0][:64001], 16000, rate)
    features, axis = make(x), -2 if chain.layout.frames_first else -1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        y = streamed(chain, features.split(1, axis), len(x))
    assert torch.equal(y, streamed(chain, features.tensor_split([0, 7, 7, 100], axis), len(x)))
    assert abs(delay_ms(x, y, rate)) <= 1.5 and max(map(abs, band_errors(x, y, rate))) <= 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sounds = resample(torch.stack([x, y, chain(features, len(x))]), rate, 16000).numpy()
    assert pesq(16000, *sounds[:2], "wb") >= pesq(16000, *sounds[::2], "wb") - 0.2


def test_the_vocoders_options_do_in_a_stream_what_they_do_in_a_call():
    measure = T.MelSpectrogram(16000, 1024, hop_length=256, n_mels=64, f_max=5000, power=1, **SLANEY)
    x = speech()[0][:64001]
    values, invert = blurred(measure(x), 1), pr.MelVocoder(measure, full_band=True, predicted=True)
    y, whole = streamed(invert, values.split(5, -1), len(x)), invert(values, len(x))
    high = [torch.fft.rfft(sound)[21000:].norm() for sound in (y, whole)]
    assert 0.8 <= high[0] / high[1] <= 1.25
    assert 0.9 <= texture(measure(y).log()) / texture(measure(whole).log()) <= 1.1


@pytest.mark.parametrize(
    ("front", "name"),
    [(nn.Sequential(T.Resample(8000, 16000), T.Spectrogram()), "Resample"), (polarized(), "InverseSTFTMagnitude")],
)
def test_a_chain_that_cannot_stream_is_refused_by_the_name_of_its_step(front, name):
    with pytest.raises(ValueError, match=f"{name} cannot"):
        pr.StreamingSpectrogramInversion(pr.inverse_of(front))


def test_another_module_is_refused():
    with pytest.raises(TypeError, match="is a InverseSTFTMagnitude"):
        pr.StreamingSpectrogramInversion(pr.InverseSTFTMagnitude(polarized()))
