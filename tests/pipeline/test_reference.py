"""What a call makes of a reference, of the sum of the sources and of missing values, on the recordings."""

from statistics import median

import mixtures as mix
import pytest
import torch
import torchaudio
import torchaudio.transforms as T
from pesq import pesq
from support import excerpts, noise, sc, snr, speech
from torch import nn

import torch_stftpr as pr
from torch_stftpr.stft import splitting

pytestmark = pytest.mark.filterwarnings("error")
MEL = T.MelSpectrogram(16000, **mix.SIZES, n_mels=80, power=1, norm="slaney", mel_scale="slaney")
FRONT = nn.Sequential(T.Preemphasis(0.9), T.Spectrogram(**mix.SIZES, pad=9), T.AmplitudeToDB())
LAYERS = {
    "spectrogram": (MEL.spectrogram, lambda **options: pr.SpectrogramInversion(**mix.SIZES, power=1, **options)),
    "mel": (MEL, lambda **options: pr.MelSpectrogramInversion(MEL, **options)),
    "vocoder": (MEL, lambda **options: pr.MelVocoder(MEL, **options)),
    "chain": (FRONT, lambda **options: pr.inverse_of(FRONT, **options)),
}
each_layer = pytest.mark.parametrize("name", LAYERS)
spectrogram = LAYERS["spectrogram"][1]


def cases(length=24001):
    """Speech in noise, two voices, and a guitar beside a tabla."""
    first, second = (x[16000:][:length] for x in speech())
    guitar, tabla = excerpts(length)[[0, -1]]
    pairs = [(first, 0.5 * noise(length)), (first, second / second.std()), (guitar, tabla / tabla.std())]
    return [torch.stack([x, other * x.std()]) for x, other in pairs]


def referred(invert):
    return lambda magnitudes, mixture: invert(magnitudes[0], reference=mixture)


def test_true_magnitudes_gain_on_the_mixtures_phase():
    assert median(mix.gains(cases(), torch.abs, referred(spectrogram()))) >= 5
    assert median(mix.gains(cases(), torch.abs, pr.SourceInversion(spectrogram()))) >= 22
    assert median(mix.gains(cases(), mix.with_error(0.2), pr.SourceInversion(spectrogram()))) >= 5


@pytest.mark.parametrize("mask", ["ratio mask", "Wiener mask", "binary mask"])
def test_a_mask_loses_nothing_at_any_number_of_iterations(mask):
    for method in (*(referred(spectrogram(n_iter=n)) for n in (0, 1, 4, 16, 64)), pr.SourceInversion(spectrogram())):
        assert median(mix.gains(cases(), mix.MODELS[mask], method)) >= -0.3


@pytest.mark.parametrize("kind", mix.HOLES)
def test_a_hole_is_filled_and_the_rest_comes_back(kind):
    away, fits = zip(*(mix.around_a_hole(spectrogram(), x, kind) for x in excerpts(24001)), strict=True)
    assert min(away) >= 70 and median(fits) >= -3


@pytest.mark.parametrize("name", ["mel", "vocoder"])
def test_an_edited_mel_changes_only_there(name):
    assert min(mix.away_from_an_edit(LAYERS[name][1](), MEL, x) for x in excerpts(24001)) >= 60


@each_layer
def test_the_original_comes_back_and_an_empty_reference_does_no_harm(name):
    (measure, build), x = LAYERS[name], speech()[0][16000:32001]
    invert, values = build(), measure(x)
    assert snr(x, invert(values, reference=x)) >= 70
    assert sc(x, invert(values, reference=0 * x)) <= sc(x, invert(values, len(x))) + 2


@each_layer
def test_a_reference_broadcasts_and_nan_in_it_spoils_its_own_item(name):
    (measure, build), x = LAYERS[name], excerpts(4001)[:3].double()
    invert, values = build(), measure(x.float()).double()
    assert torch.equal(invert(values, reference=x[0]), invert(values, reference=x[0].expand(3, -1)))
    spoiled = x.clone()
    spoiled[1, 2000] = torch.nan
    result = invert(values, reference=spoiled)
    assert result[1].isnan().all() and torch.equal(result[::2], invert(values, reference=x)[::2])


def test_a_complex_stft_serves_as_its_waveform_does():
    sources, invert = cases()[0].double(), spectrogram(n_iter=2)
    mixture, length = sources.sum(0), sources.shape[-1]
    stft = T.Spectrogram(**mix.SIZES, power=None).double()(torch.stack([sources[0], mixture]))
    for name in ("start", "reference"):
        assert snr(invert(stft[0].abs(), **{name: mixture}), invert(stft[0].abs(), length, **{name: stft[1]})) >= 60


@pytest.mark.parametrize("name", ["spectrogram", "mel", "vocoder"])
def test_a_start_broadcasts_and_what_it_lacks_is_estimated(name):
    (measure, build), x = LAYERS[name], speech()[0][16000:32001]
    invert, values = build(), measure(x)
    if name != "vocoder":
        invert.n_iter = 0
    half = x * (torch.arange(len(x)) < 8000)
    assert sc(x[9000:], invert(values, start=half)[9000:]) <= sc(x[9000:], invert(values, len(x))[9000:]) + 2
    assert invert(values.expand(2, -1, -1), start=half).shape == (2, len(x))


def test_a_gap_in_a_start_fits_about_as_well_as_with_no_start():
    losses = []
    for x in excerpts(32001):
        (start, inside, _), wanted = mix.damaged(x, "gap of 0.5 s"), mix.stft(x).abs()
        results = spectrogram()(wanted, len(x)), spectrogram()(wanted, start=start)
        losses.append(float.__sub__(*(mix.decibels(wanted, mix.stft(y).abs(), inside) for y in results)))
    assert median(losses) <= 3


@each_layer
def test_a_padded_batch_in_stereo_under_autocast(name):
    (measure, build), lengths = LAYERS[name], torch.tensor([6001, 3333])
    x = excerpts(6001)[:4].view(2, 2, -1).clone()
    values = measure(x)
    values[1, ..., : measure(x[1, :, :3333]).shape[-1]] = measure(x[1, :, :3333])
    x[1, :, 3333:] = torch.nan
    with torch.autocast("cpu", torch.bfloat16):
        result = build(stereo=True)(values, lengths=lengths, reference=x)
    assert snr(x[0], result[0]) >= 60 and snr(x[1, :, :3333], result[1, :, :3333]) >= 60
    assert not result[1, :, 3333:].any()


@each_layer
@pytest.mark.parametrize("count", [1, 3])
def test_the_sources_sum_to_the_mixture(name, count):
    (measure, build), lengths = LAYERS[name], torch.tensor([6001, 3333])
    sources = excerpts(6001)[:count] * torch.tensor([1, 1e-4])[:, None, None]
    mixture, values = sources.sum(1), measure(sources).requires_grad_()
    found = pr.SourceInversion(build())(values, mixture, lengths=lengths)
    assert found.shape == sources.shape and not found[1, :, 3333:].any()
    assert snr(mixture[0], found[0].sum(0)) >= 120 and snr(mixture[1, :3333], found[1, :, :3333].sum(0)) >= 120
    (found * noise(*found.shape)).sum().backward()
    assert values.grad.isfinite().all()


def test_sources_from_mels_beat_their_ratio_mask():
    def from_mels(magnitudes, mixture):
        return pr.SourceInversion(pr.MelSpectrogramInversion(MEL))(MEL.mel_scale(magnitudes), mixture)

    def masked(magnitudes, mixture):
        spread = MEL.mel_scale.fb @ MEL.mel_scale(magnitudes) + 1e-9
        return mix.istft(mix.stft(mixture) * spread[0] / spread.sum(0), len(mixture))

    ours, plain = (mix.scores(cases(), torch.abs, method) for method in (from_mels, masked))
    assert min(map(float.__sub__, ours, plain)) >= 1


def test_a_silent_source_stays_silent():
    x = speech()[0][16000:24001]
    found = pr.SourceInversion(spectrogram())(mix.stft(torch.stack([x, 0 * x])).abs(), x)
    assert snr(x, found[0]) >= 90 and found[1].abs().max() <= 1e-5 * x.abs().max()


def test_lost_frames_are_guessed():
    for x in speech():
        magnitude = mix.stft(x).abs()
        lost = noise(magnitude.shape[-1]) > 1.175  # 12 % of them
        result = spectrogram()(magnitude.masked_fill(lost, torch.nan), len(x), missing=lost)
        assert pesq(16000, x.numpy(), result.numpy(), "wb") >= 3.8


@each_layer
def test_what_is_missing_may_hold_anything_and_gets_no_gradient(name):
    (measure, build), x = LAYERS[name], excerpts(4001)[:3]
    invert, values = build(**{} if name == "vocoder" else {"hold_phase": True}), measure(x)
    missing = noise(*values.shape) > 1.3
    missing[2] = True
    spoiled = values.masked_fill(missing, torch.nan).requires_grad_()
    result = invert(spoiled, missing=missing)
    assert torch.equal(result, invert(values.masked_fill(missing, 1e9).requires_grad_(), missing=missing))
    assert result[:2].any(-1).all() and not result[2].any()
    result.square().sum().backward()
    assert not spoiled.grad[missing].any() and spoiled.grad.isfinite().all() and spoiled.grad.any()


def test_a_recipe_takes_both_in_its_own_layout():
    x = speech()[0][16000:31920]
    features = torchaudio.compliance.kaldi.fbank(32768 * x[None], num_mel_bins=80)
    invert, lost = pr.recipes.kaldi_fbank(num_mel_bins=80), torch.arange(len(features))[:, None] == 80
    result = invert(features.masked_fill(lost, torch.nan), reference=32768 * x, missing=lost)
    assert result.isfinite().all() and snr(32768 * x[1000:10000], result[1000:10000]) >= 15


@each_layer
@pytest.mark.slow
def test_a_long_call_takes_all_three(name, monkeypatch):
    (measure, build), x = LAYERS[name], torch.stack([x[:96001] for x in speech()])
    monkeypatch.setattr(splitting, "AT_ONCE", 100_000)
    monkeypatch.setattr(splitting, "PER_PIECE", 30_000)
    invert, values = build(), measure(x)
    lost = torch.arange(values.shape[-1]) == 700
    result = invert(values.masked_fill(lost, torch.nan), reference=x, missing=lost)
    assert result.isfinite().all() and snr(x[:, :80000], result[:, :80000]) >= 60
    found = pr.SourceInversion(invert)(values, x.sum(0))
    monkeypatch.undo()
    assert snr(pr.SourceInversion(invert)(values, x.sum(0)), found) >= 40


def test_the_gradient_with_a_reference_is_that_of_a_mask():
    """A smooth mask leaves the mixture's phase, so the truth is the derivative of ``torch.istft``."""
    speech, other = cases(8001)[0]
    slopes = []
    for synthesise in (mix.with_phase, lambda magnitude, x: spectrogram()(magnitude, reference=x)):
        mask, mixture = torch.linspace(0.9, 0.3, 257)[:, None].requires_grad_(), (speech + other).requires_grad_()
        (synthesise(mask * mix.stft(mixture).abs(), mixture) - speech).square().sum().backward()
        slopes.append((mask.grad.flatten(), mixture.grad))
    assert min(map(snr, *slopes)) >= 20


def test_the_exact_gradients():
    x = noise(2, 60, dtype=torch.float64)
    invert, values = pr.SpectrogramInversion(16, hop_length=4), T.Spectrogram(16, hop_length=4).double()(x)
    arguments = values.requires_grad_(), (x.sum(0) + 0.1 * x[0].flip(0)).requires_grad_()
    assert torch.autograd.gradcheck(pr.SourceInversion(invert, 3), arguments, fast_mode=True, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"start": noise(2000), "reference": noise(2000)}, ValueError, "start only gives the first phases"),
        ({"reference": noise(1000)}, ValueError, r"give 16 frames.*\(1000,\), which gives 8"),
        ({"reference": noise(3, 2000)}, ValueError, r"broadcast to the batch axes \(2,\)"),
        ({"reference": noise(2000).long()}, (TypeError, ValueError), "reference must be.*int64"),
        ({"reference": noise(2000).to("meta")}, ValueError, "on the input's device"),
        ({"reference": mix.stft(noise(1000))}, ValueError, "a complex reference must be an STFT"),
        ({"missing": noise(16)}, ValueError, "must be a boolean mask"),
        ({"missing": noise(17) > 0}, ValueError, r"broadcasts to the input's shape \(2, 257, 16\)"),
    ],
)
def test_a_wrong_argument_is_named(options, error, message):
    with pytest.raises(error, match=message):
        spectrogram()(mix.stft(noise(2, 2000)).abs(), **options)


def test_wrong_sources_are_named():
    with pytest.raises(ValueError, match="Stack the sources"):
        pr.SourceInversion(spectrogram())(mix.stft(noise(2000)).abs(), noise(2000))
    with pytest.raises(ValueError, match="mixture must broadcast"):
        pr.SourceInversion(spectrogram())(mix.stft(noise(2, 2000)).abs(), noise(1000))
    with pytest.raises(TypeError, match="inversion of one spectrogram or mel"):
        pr.SourceInversion(MEL)
    with pytest.raises(ValueError, match="real waveform here"):
        pr.MelVocoder(MEL)(MEL(noise(2000)), reference=mix.stft(noise(2000)))
