"""``Stretch`` and ``PitchShift``, as sound and as layers."""

import copy
import math
import pickle
import random
from statistics import mean

import pytest
import torch
from chords import CHORDS, chord, in_tune
from pesq import pesq
from support import excerpts, noise, side_over_mid, snr, speech, stereo_excerpt
from voice_model import click_share, modelled_voice

import torch_stftpr as pr

RATES = (0.5, 0.8, 1.25, 2)
LAYERS = {"stretch": lambda: pr.Stretch(16000, 1.3, n_fft=32), "pitch": lambda: pr.PitchShift(16000, 3, n_fft=32)}
layers = pytest.mark.parametrize("build", LAYERS.values(), ids=LAYERS)


@pytest.mark.slow
def test_it_sounds_like_a_voice_made_at_that_speed_or_pitch():
    def score(truth, found):
        return pesq(16000, truth.numpy(), found.numpy(), "wb")

    x = modelled_voice(0)
    assert mean(score(modelled_voice(0, rate), pr.Stretch(16000, rate)(x)) for rate in RATES) >= 3.9
    assert mean(score(modelled_voice(0, 1, 2 ** (n / 12)), pr.PitchShift(16000, n)(x)) for n in (-4, 4)) >= 4.05


def test_the_level_of_recordings_is_kept():
    x = excerpts(48001)
    gains = torch.stack([pr.Stretch(16000, rate)(x).square().mean(1) / x.square().mean(1) for rate in RATES])
    assert (10 * gains.log10()).mean(0).abs().max() <= 0.5


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("place", [3000, 4321])
def test_a_click_stays_a_click_in_its_place(rate, place):
    y = pr.Stretch(16000, rate)((torch.arange(8000) == place).float())
    assert click_share(y) >= 0.99 and abs(int(y.abs().argmax()) - place / rate) <= 16


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("place", [20, 40, 150, 7850, 7960])
def test_a_click_near_an_end_is_kept_too(rate, place):
    middle, end = pr.Stretch(16000, rate)((torch.arange(8000) == torch.tensor([[4000], [place]])).float()).abs()
    assert abs(int(end.argmax()) - place / rate) <= 16 and end.max() >= 0.7 * middle.max()


@pytest.mark.parametrize("rate", RATES)
def test_each_of_two_joined_takes_keeps_its_own_offset(rate):
    take = speech()[0][:48001] - speech()[0][:48001].mean()
    first, second = pr.Stretch(16000, rate)(torch.cat([take + 0.05, take])).chunk(2)
    assert abs(first[:-4000].mean() - 0.05) <= 0.005 and abs(second[4000:].mean()) <= 0.005


@pytest.mark.parametrize("steps", [-24, -4, 0.5, 7, 24])
def test_a_tone_gets_its_pitch_and_keeps_its_level(steps):
    y = pr.PitchShift(16000, steps)((torch.arange(16000) * 2 * torch.pi * 1000 / 16000).sin())
    assert abs(int(torch.fft.rfft(y).abs().argmax()) / 1000 / 2 ** (steps / 12) - 1) <= 0.003
    assert abs(float(y[2000:-2000].square().mean()) - 0.5) <= 0.02


@pytest.mark.parametrize(("rate", "notes"), CHORDS)
def test_a_chord_stays_in_tune_unless_a_short_window_is_asked_for(rate, notes):
    x = chord(notes, rate)
    assert in_tune(pr.Stretch(rate, 1.1)(x), rate, notes) >= 0.95
    assert in_tune(pr.PitchShift(rate, 2)(x), rate, [note * 2 ** (1 / 6) for note in notes]) >= 0.95
    assert in_tune(pr.Stretch(rate, 1.1, n_fft=pr.Stretch(rate, 1).n_fft)(x), rate, notes) <= 0.6


@pytest.mark.slow
def test_each_item_gets_its_own_window_also_when_it_is_traced():
    x, layer = torch.stack([speech()[0][8000:24001], chord(CHORDS[0][1], 16000)[:16001]]), pr.Stretch(16000, 1.1)
    expected = torch.stack([pr.Stretch(16000, 1.1, n_fft=size)(row) for row, size in zip(x, (512, 2048), strict=True)])
    torch.compiler.reset()
    traced = torch.compile(layer, fullgraph=True, backend="eager"), torch.export.export(layer, (x.flip(0),)).module()
    for function in (layer, *traced, torch.vmap(layer), lambda rows: torch.stack(list(map(layer, rows)))):
        assert snr(expected, function(x)) >= 50


def test_silence_stays_silent_beside_a_sound_with_an_offset():
    x = torch.cat([speech()[0][:30000] + 0.05, torch.zeros(16000)])
    for layer in (pr.Stretch(16000, 1.1), pr.PitchShift(16000, -3)):
        assert not layer(x)[-8000:].any()


@pytest.mark.parametrize("cents", [1.5, 3, 5, 7, -4, 697, 1203, -1196])
def test_a_shift_is_right_to_a_cent(cents):
    y = pr.PitchShift(16000, cents / 100)(chord([1000], 16000, 2))[4000:-4000]
    hertz = int(torch.fft.rfft(y * torch.hann_window(len(y)), 1_600_000).abs().argmax()) / 100
    assert abs(1200 * math.log2(hertz / 1000) - cents) <= 0.7


@pytest.mark.parametrize("rate", [0.25, 0.5, 2])
@pytest.mark.parametrize("skipped", [0, 13, 25])
@pytest.mark.parametrize("n_fft", [None, 2048])
def test_a_clip_does_not_fade_in_or_out(rate, skipped, n_fft):
    x = chord([440], 44100, 1)[skipped:]
    y = pr.Stretch(44100, rate, n_fft=n_fft)(x)
    assert all(abs(20 * math.log10(end.std() / x.std())) <= 2 for end in (y[:441], y[-441:]))


@layers
def test_channels_that_come_last_are_noticed(build):
    with pytest.warns(match="channels came last"):
        build()(noise(1000, 2))


def test_no_change_returns_the_input():
    x = excerpts(5001) + 0.1
    for layer in (pr.Stretch(44100, 1), pr.PitchShift(16000, 0)):
        torch.testing.assert_close(layer(x), x, atol=1e-5, rtol=0)


def test_stereo_keeps_its_image():
    x = stereo_excerpt("guitar", 44100)
    for layer in (pr.Stretch(44100, 0.8, stereo=True), pr.PitchShift(44100, 3, stereo=True)):
        assert abs(side_over_mid(layer(x)) - side_over_mid(x)) <= 1


@pytest.mark.parametrize("seed", range(8))
def test_each_item_has_its_own_rate_and_length(seed):
    draw, stretch = random.Random(seed), pr.Stretch(16000, 1, n_fft=64, stereo=bool(seed % 2))
    rates = torch.tensor([4 ** draw.uniform(-1, 1) for _ in range(3)])
    lengths = torch.tensor([700, draw.randint(1, 700), draw.randint(1, 700)])
    x = noise(3, 2, 700, seed=seed, dtype=torch.float64)
    batch = stretch(torch.where(torch.arange(700) < lengths[:, None, None], x, torch.nan), rates, lengths=lengths)
    assert batch.shape[-1] == round(700 / float(rates.min()))
    for row, item, rate, length in zip(batch, x, rates.tolist(), lengths.tolist(), strict=True):
        alone = stretch(item[:, :length], rate)
        torch.testing.assert_close(row[:, : alone.shape[-1]], alone, atol=1e-5, rtol=0)
        assert alone.shape[-1] == max(round(length / rate), 1) and not row[:, alone.shape[-1] :].any()


@layers
def test_levels_silence_and_a_bad_item_side_by_side(build):
    levels = torch.tensor([[2.0**-40], [1], [2.0**40], [0], [torch.nan]])
    x = (noise(300) * (torch.arange(300) % 200 < 100) * levels).requires_grad_()
    y = build()(x)
    torch.testing.assert_close(y[:3] / levels[:3], y[1].expand(3, -1))
    assert not y[3].any() and y[4].isnan().all()
    assert torch.autograd.grad(y[:4].sum(), x)[0][:4].isfinite().all()


@layers
def test_the_gradient_is_right_for_a_change_of_level(build):
    x = noise(2, 200, dtype=torch.float64).requires_grad_()
    score = build()(x).square().sum()
    torch.testing.assert_close((torch.autograd.grad(score, x)[0] * x).sum(), 2 * score)


@layers
@pytest.mark.parametrize("shape", [(0, 100), (2, 0, 100), (1,), (3, 5), (2, 1, 2, 17)])
def test_empty_batches_and_short_signals(build, shape):
    x = noise(*shape).requires_grad_()
    y = build()(x)
    y.sum().backward()
    assert y.shape[:-1] == x.shape[:-1] and y.shape[-1] >= 1 and y.isfinite().all() and x.grad.isfinite().all()


@layers
def test_precision_copies_and_state(build):
    layer, x = build(), noise(2, 200).half()
    expected = layer(x.float())
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(layer(x), expected)
    for other in (copy.deepcopy(layer).half(), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(other(x.float()), expected)
    assert not layer.state_dict() and "n_fft=32" in repr(layer)


@layers
@pytest.mark.slow
def test_it_compiles_exports_maps_and_reads_no_value(build):
    torch.compiler.reset()
    layer, x = build(), noise(2, 200)
    compiled, exported = (
        torch.compile(layer, fullgraph=True, backend="eager"),
        torch.export.export(layer, (x,)).module(),
    )
    for function in (compiled, exported, torch.vmap(layer)):
        assert snr(layer(x), function(x)) >= 60
    with torch.device("meta"):
        built = build()
    assert built.to("meta")(x.to("meta")).shape == layer(x).shape


@layers
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_on_a_gpu(build):
    x = noise(2, 200, dtype=torch.float64)
    assert snr(build()(x), build().cuda()(x.cuda()).cpu()) >= 60


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pr.Stretch(16000, 5), "between 0.25 and 4"),
        (lambda: pr.Stretch(16000, 1)(noise(2, 99), torch.tensor([1, torch.nan])), "between 0.25 and 4"),
        (lambda: pr.Stretch(16000, 1)(noise(2, 99), torch.ones(3)), "one rate per item"),
        (lambda: pr.Stretch(16000, 1, stereo=True)(noise(99)), "axis of channels"),
        (lambda: pr.Stretch(16000, 1)(noise(99) + 0j), "must be real"),
        (lambda: pr.PitchShift(16000, 25), "two octaves"),
        (lambda: pr.PitchShift(16000, torch.tensor([2.0, -3.0])), "n_steps must be one number"),
        (lambda: pr.Stretch(16000, 2, stereo="no"), "True or False"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
