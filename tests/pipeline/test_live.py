"""A stream with no look-ahead, which runs one pure step."""

import pickle
from statistics import median

import pytest
import torch
import torchaudio.transforms as T
from no_lookahead import Iterating, linear
from pesq import pesq
from support import noise, random_chunks, recordings, sc, side_over_mid, snr, speech, stereo_excerpt

import torch_stftpr as pr
from torch_stftpr.solvers.live.network import FILE

MEL = T.MelSpectrogram(16000, 1024, hop_length=256, n_mels=80, power=1, norm="slaney", mel_scale="slaney")
FRONT = torch.nn.Sequential(T.Preemphasis(), T.MelSpectrogram(16000, 512, 400, 160, n_mels=40), T.AmplitudeToDB())
CASES = {
    "1024/256": lambda: linear(1024, 256),
    "512/128": lambda: linear(512, 128),
    "320/80": lambda: linear(320, 80),
    "320/160": lambda: linear(320, 160),
    "mel": lambda: (MEL, pr.MelSpectrogramInversion(MEL)),
    "vocoder": lambda: (MEL, pr.MelVocoder(MEL, predicted=True)),
    "chain": lambda: (FRONT, pr.inverse_of(FRONT)),
}
each = pytest.mark.parametrize("name", ["320/80", "mel", "vocoder", "chain"])


def live(invert, chunks, length=None, kind=pr.StreamingSpectrogramInversion):
    stream = kind(invert, 0)
    return torch.cat([*map(stream, chunks), stream.flush(length)], -1)


@pytest.mark.parametrize(
    ("name", "bar"),
    [("1024/256", 3.5), ("512/128", 4.1), ("320/80", 3.85), ("320/160", 2.6), ("mel", 2.9), ("vocoder", 2.9)],
)
def test_speech_sounds_right(name, bar):
    measure, invert = CASES[name]()
    signals = [x[:64001] for x in speech()]
    assert median(pesq(16000, x.numpy(), live(invert, [measure(x)], len(x)).numpy(), "wb") for x in signals) >= bar


@pytest.mark.parametrize("lookahead", [1, 2])
def test_a_short_lookahead_gains_by_the_network_too(lookahead):
    (measure, invert), x, scores = linear(320, 160), speech()[0][:48001], []
    for _ in range(2):
        stream = pr.StreamingSpectrogramInversion(invert, lookahead)
        scores.append(pesq(16000, x.numpy(), torch.cat([stream(measure(x)), stream.flush(48001)]).numpy(), "wb"))
        vars(invert.solver)["live_step"] = None
    assert scores[0] >= scores[1] + 0.1


def test_music_fits_about_as_well_as_by_iterating():
    measure, invert = linear(1024, 256)
    x = torch.stack([recordings()[name][0][:66001] for name in ("guitar", "tabla")])
    ours, theirs = (live(invert, [measure(x)], 66001, kind) for kind in (pr.StreamingSpectrogramInversion, Iterating))
    assert sc(x, ours, 1024, 256) <= sc(x, theirs, 1024, 256) + 3


@each
def test_each_frame_gives_its_hop_whatever_the_chunks_and_a_pickle_goes_on(name):
    (measure, invert), x = CASES[name](), speech()[0][16000:21001].expand(2, -1)
    values, stream = measure(x), pr.StreamingSpectrogramInversion(invert, 0)
    parts = [stream(frame) for frame in values[..., :12].split(1, -1)]
    assert stream.step is not None and parts[-1].shape == (2, invert.framing.hop_length)
    spoiled = values[..., 12:14].clone()
    spoiled[1, 3, 1] = torch.nan
    with pytest.raises(ValueError, match="finite"):
        stream(spoiled)
    stream = pickle.loads(pickle.dumps(stream))
    whole = torch.cat([*parts, stream(values[..., 12:]), stream.flush(5001)], -1)
    assert torch.equal(whole, live(invert, random_chunks(values, 4, 0), 5001))
    last = invert.framing.n_fft  # A mel does not tell the level of less than a window.
    assert 0.7 < whole[:, -last:].std() / x[:, -last:].std() < 1.4


@pytest.mark.parametrize("name", ["320/80", "mel"])
def test_silence_stays_silent_and_any_level_or_a_rise_of_60_db_costs_nothing(name):
    (measure, invert), x = CASES[name](), speech()[0][16000:32000]
    before = torch.stack([x, 0 * x, 1e-3 * x, 1e3 * x, x, x])[:, -3840:]
    level = torch.tensor([1, 1, 1, 1, 1e-12, 1e12])[:, None]
    y = live(invert, [measure(torch.cat([before, x.expand(6, -1)], 1)) * level[..., None]], 19840) / level
    usual, *others = (sc(x[1024:], row[-14976:]) for row in y)
    assert max(others) <= usual + 2 and not y[1, :2500].any()


def test_stereo_stays_in_phase():
    x, measure = stereo_excerpt("guitar", 30000), linear(1024, 256)[0]
    y = live(pr.SpectrogramInversion(1024, hop_length=256, power=1, stereo=True), [measure(x)])
    assert abs(side_over_mid(y) - side_over_mid(x)) <= 3


@pytest.mark.parametrize("options", [{"n_fft": 64}, {"hop_length": 20}, {"hop_length": 300}, {"window_fn": torch.ones}])
def test_settings_outside_the_training_keep_the_buffer(options):
    invert, values = pr.SpectrogramInversion(**options), T.Spectrogram(**options)(noise(2000))
    assert torch.equal(live(invert, [values]), live(invert, [values], kind=Iterating))


def test_a_stream_that_began_with_the_buffer_ends_with_it():
    """Releases up to 0.4.0 pickled such streams."""
    (measure, invert), old = linear(320, 80), Iterating(linear(320, 80)[1], 0)
    values = measure(speech()[0][16000:18000])
    first = old(values[:, :9])
    old.__class__ = pr.StreamingSpectrogramInversion
    loaded = pickle.loads(pickle.dumps(old))
    assert snr(live(invert, [values], kind=Iterating), torch.cat([first, loaded(values[:, 9:]), loaded.flush()])) > 120


def test_the_weights_are_small():
    assert FILE.stat().st_size < 100_000


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_on_a_gpu():
    (measure, invert), x = linear(320, 80), speech()[0][16000:32000]
    assert sc(x, live(invert.cuda(), [measure(x).cuda()], 16000).cpu(), 320, 80) <= -15
