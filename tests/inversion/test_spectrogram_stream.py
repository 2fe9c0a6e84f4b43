import pickle
import random
from statistics import median

import pytest
import torch
import torchaudio.transforms as T
from pesq import pesq
from support import noise, random_chunks, sc, side_over_mid, speech, stereo_excerpt, voice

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


both = pytest.mark.parametrize("build", [linear, mel])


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


@both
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


@both
def test_more_lookahead_does_better(build):
    (measure, invert), x = build(), voice(6000, rate=2000)
    errors = [pr.spectral_convergence(measure(x), measure(streamed(invert, [measure(x)], 6000, n))) for n in (0, 2, 8)]
    assert errors[2] < errors[1] < errors[0] < 0.5


@both
def test_silence_before_and_a_rise_of_60_db_cost_nothing(build):
    (measure, invert), x = build(512, 128), speech()[0][16000:32000]
    before = torch.stack([x, 0 * x, 1e-3 * x, 1e3 * x])[:, -3840:]
    y = streamed(invert, [measure(torch.cat([before, x.expand(4, -1)], 1))], 19840)
    usual, *others = (sc(x[512:], row[-15488:]) for row in y)
    assert max(others) <= usual + 2 and y[1, :3000].abs().max() <= 1e-5


@both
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


@both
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


def test_another_module_is_refused():
    with pytest.raises(TypeError, match="is a MelVocoder"):
        pr.StreamingSpectrogramInversion(pr.MelVocoder(mel(512, 128)[0]))
