"""Calls that are too large to be made at once, and sizes that cannot fit at all."""

import subprocess
import sys

import pytest
import torch
import torchaudio.transforms as T
from chords import chord, in_tune
from operations import Waits, can_fake_a_gpu
from support import ROOT, noise, recordings, side_over_mid, snr, speech, stereo_excerpt
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torchaudio.functional import highpass_biquad

import torch_stftpr as pr
from torch_stftpr.pipeline import parts
from torch_stftpr.stft import splitting
from torch_stftpr.stretch import speed

SIZES = {"n_fft": 256, "hop_length": 64}
MEL = T.MelSpectrogram(8000, n_mels=40, **SIZES)
FRONT = nn.Sequential(T.Resample(12000, 8000), T.Preemphasis(), T.Spectrogram(**SIZES, pad=9), T.AmplitudeToDB())
INVERSIONS = {
    "spectrogram": (MEL.spectrogram, lambda **options: pr.SpectrogramInversion(**SIZES, **options)),
    "mel": (MEL, lambda **options: pr.MelSpectrogramInversion(MEL, **options)),
    "vocoder": (MEL, lambda **options: pr.MelVocoder(MEL, **options)),
    "chain": (FRONT, lambda **options: pr.inverse_of(FRONT, **options)),
}
CHANGES = {
    "slower": lambda **options: pr.Stretch(16000, 0.7, **options),
    "faster": lambda **options: pr.Stretch(16000, 2.3, **options),
    "pitch": lambda **options: pr.PitchShift(16000, 3, **options),
}


@pytest.fixture
def shrink(monkeypatch):
    """Makes a few seconds long."""

    def apply(at_once=100_000):
        monkeypatch.setattr(splitting, "AT_ONCE", at_once)
        monkeypatch.setattr(splitting, "PER_PIECE", 30_000)

    return apply


def errors(x, y, measure=MEL):
    """The SC in dB of each run of 128 frames."""
    pair = (measure(z).sqrt().unfold(-1, 128, 128).movedim(-2, 0) for z in (x, y))
    return 20 * pr.spectral_convergence(*pair).log10()


@pytest.mark.parametrize("name", INVERSIONS)
def test_no_seam_shows(name, shrink, monkeypatch):
    (measure, build), x = INVERSIONS[name], torch.cat(speech())[:200001]
    whole = build()(measure(x), len(x))
    shrink()
    cut, firsts = splitting._pieces, []
    monkeypatch.setattr(splitting, "_pieces", lambda *given: (firsts.append(p.first) or p for p in cut(*given)))
    joined = build()(measure(x), len(x))
    seams = [int((first + 128 * 64) * (1.5 if name == "chain" else 1)) // (128 * 64) for first in firsts[1:]]
    assert joined.shape == x.shape and seams
    assert errors(x, joined)[seams].max() <= errors(x, whole).max() + 1
    assert errors(x, joined).mean() <= errors(x, whole).mean() + 0.5


@pytest.mark.parametrize("name", INVERSIONS)
@pytest.mark.slow
def test_a_long_padded_batch_in_stereo_with_a_bad_item(name, shrink):
    (measure, build), x = INVERSIONS[name], stereo_excerpt("guitar", 150001)
    lengths, values = torch.tensor([150001, 3001, 110000]), measure(x).repeat(3, 1, 1, 1)
    values[1, ..., 100:] = values[2, 0, 5, 1100] = torch.nan
    shrink()
    y = build(stereo=True)(values, 150001, lengths=lengths)
    assert y.shape == (3, 2, 150001) and abs(side_over_mid(y[0]) - side_over_mid(x)) <= 3
    assert y[1, :, :3001].std() > 0.5 * x[:, :3001].std() and not y[1, :, 3001:].any()
    assert y[2, :, :110000].isnan().all() and not y[2, :, 110000:].any()


@pytest.mark.parametrize("name", ["spectrogram", "chain"])
def test_a_long_call_takes_a_start_and_any_length(name, shrink):
    (measure, build), x = INVERSIONS[name], torch.cat(speech())[:150001]
    invert, values = build(n_iter=1), measure(x)
    whole, usual = invert(values, start=x), invert(values).shape
    shrink()
    assert snr(whole, invert(values, start=x)) >= 60 and snr(whole[:999], invert(values, 999, start=x)) >= 60
    assert invert(values).shape == usual


@pytest.mark.parametrize("name", INVERSIONS | CHANGES)
def test_a_large_batch_goes_in_groups_and_a_gradient_takes_it_whole(name, shrink):
    measure, build = INVERSIONS.get(name, (torch.clone, CHANGES.get(name)))
    values, lengths = measure(noise(5, 2, 3000)).double(), torch.tensor([3000, 1000, 2000, 2999, 500])
    layer = build(stereo=True)
    whole = layer(values, lengths=lengths)
    shrink(at_once=80_000 if name in CHANGES else 50_000)
    assert snr(whole, layer(values, lengths=lengths)) >= 40
    assert layer(values.requires_grad_(), lengths=lengths).requires_grad


@pytest.mark.parametrize("name", CHANGES)
def test_a_long_change_of_speed_or_pitch_has_no_seam(name, shrink):
    notes, layer = (261.63, 329.63, 392.0), CHANGES[name]()
    x = torch.stack([speech()[0][:100001], chord(notes, 16000, 7)[:100001], recordings()["tabla"][0][:100001]])
    lengths = torch.tensor([100001, 100001, 77777])
    whole = layer(x, lengths=lengths)
    shrink(at_once=30_000)
    joined = layer(x, lengths=lengths)
    assert joined.shape == whole.shape and torch.equal(joined[2] == 0, whole[2] == 0)
    # The level of a pause's rumble near DC depends on its phase, which any two calls may choose differently.
    levels = [highpass_biquad(y[:2], 16000, 100).unfold(-1, 4000, 1000).norm(dim=-1) for y in (whole, joined)]
    assert 20 * (levels[1] / levels[0]).log10().abs().max() <= 1
    assert in_tune(joined[1], 16000, [note * 2 ** (0.25 * (name == "pitch")) for note in notes]) >= 0.95


@pytest.mark.parametrize("name", ["spectrogram", "chain", "slower", "pitch"])
@pytest.mark.slow
def test_a_long_padded_batch_needs_no_look_at_its_lengths(name, shrink, monkeypatch):
    """The path of a GPU, on the CPU."""
    measure, build = INVERSIONS.get(name, (torch.clone, CHANGES.get(name)))
    x, lengths = torch.cat(speech())[:150001].repeat(2, 1), torch.tensor([150001, 50000])
    values = measure(x)
    values[1, ..., values.shape[-1] // 2 :] = torch.nan
    shrink()
    expected = build()(values, lengths=lengths)
    for module in (parts, speed):
        monkeypatch.setattr(module, "on_host", lambda _: False)
    found = build()(values, lengths=lengths)
    assert found.shape == expected.shape and torch.equal(found[:, -20000:] == 0, expected[:, -20000:] == 0)
    assert errors(expected[:, :49000], found[:, :49000]).max() <= -15


@pytest.mark.skipif(not can_fake_a_gpu(), reason="this torch fakes no GPU without a driver")
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: pr.MelSpectrogramInversion(T.MelSpectrogram(800, 32, n_mels=8), n_iter=1), (4, 8, 20)),
        (lambda: pr.recipes.librosa_mel(sr=800, n_fft=32, hop_length=16, n_mels=8, n_iter=1), (1, 8, 600)),
        (lambda: pr.Stretch(1000, 1.25), (1, 2000)),
        (lambda: pr.PitchShift(1000, 2, n_fft=32), (1, 2000)),
        (lambda: pr.Stretch(1000, torch.tensor([1.25, 0.8]), n_fft=32), (2, 60)),
    ],
)
def test_a_large_call_with_lengths_on_a_fake_gpu_never_waits(build, shape, monkeypatch):
    monkeypatch.setattr(splitting, "is_concrete", lambda _: True)
    monkeypatch.setattr(splitting, "AT_ONCE", 1000)
    monkeypatch.setattr(splitting, "PER_PIECE", 5000)
    layer = build()
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad(), Waits():
        lengths = torch.ones(shape[0], dtype=torch.int64, device="cuda")
        assert layer(torch.empty(shape, device="cuda"), lengths=lengths).is_cuda


@pytest.mark.parametrize("name", INVERSIONS)
def test_on_the_cpu_little_of_a_batchs_padding_is_solved(name, monkeypatch):
    (measure, build), lengths = INVERSIONS[name], torch.tensor([3001, 40000, 900, 21000, 3500])
    x, layer, frames = speech()[0][:40000].expand(5, -1), build(), []
    solve, values = layer.inversion.solver.solve, measure(x).double().requires_grad_()
    monkeypatch.setattr(
        layer.inversion.solver, "solve", lambda a, task: frames.append(a[..., 0].numel()) or solve(a, task)
    )
    result = layer(values, lengths=lengths, reference=x.double())
    assert sum(frames) <= 1.1 * sum(map(layer.frames_for, lengths.tolist())) and result.requires_grad
    for row, length in zip(result.detach(), lengths, strict=True):
        assert snr(x[0, : length - 400], row[: length - 400]) >= 20 and not row[length:].any()


@pytest.mark.parametrize("name", ["spectrogram", "mel", "vocoder"])
def test_lengths_may_be_the_frames_times_the_hop(name):
    (measure, build), lengths = INVERSIONS[name], torch.tensor([20, 12]) * 64
    values = measure(noise(2, 19 * 64))
    assert torch.equal(build()(values, lengths=lengths), build()(values, lengths=lengths - torch.tensor([1, 0])))


_CAPPED = """
import resource, torch, torchaudio, torch_stftpr as pr
mel = torchaudio.transforms.MelSpectrogram(44100, 1024, hop_length=256, n_mels=80)
hours = torch.ones(80, 1, requires_grad=True).expand(-1, 6_200_000)
samples = torch.ones(1, requires_grad=True).expand(36000 * 44100)
pr.MelVocoder(mel), pr.Stretch(44100, 1.1), pr.recipes.hifi_gan()
used = int(open("/proc/self/status").read().partition("VmData:")[2].split()[0]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**30, resource.getrlimit(resource.RLIMIT_DATA)[1]))
for call in (
    lambda: pr.SpectrogramInversion(2**30),
    lambda: pr.PolarizedWindows(2**30),
    lambda: pr.HermiteWindows([0], 2**30),
    lambda: pr.recipes.librosa_mel(n_fft=2**30),
    lambda: pr.recipes.kaldi_fbank(frame_length=1e8),
    lambda: pr.recipes.scipy_spectrogram(nperseg=2**30),
    lambda: pr.Stretch(16000, 2, n_fft=2**30),
    lambda: pr.MelVocoder(mel)(hours),
    lambda: pr.MelVocoder(mel)(hours[:, :50_000]),
    lambda: pr.MelVocoder(mel)(hours[:, :9000]),  # It would fit under the cap, if nothing were in use.
    lambda: pr.MelVocoder(mel)(hours.detach()),
    lambda: pr.recipes.hifi_gan()(hours),
    lambda: pr.Stretch(44100, 1.1)(samples),
    lambda: pr.PitchShift(44100, 1)(samples),
):
    try:
        call()
    except ValueError as error:
        print(error)
print(len(pr.MelVocoder(mel)(torch.rand(80, 9000))), "samples")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.slow
def test_under_a_cap_on_memory_what_cannot_fit_is_refused_and_a_long_call_works():
    lines = subprocess.check_output([sys.executable, "-c", _CAPPED], text=True, timeout=200, cwd=ROOT).splitlines()
    assert ["must fit in memory" in line for line in lines] == [True] * 14 + [False]
    assert "torch.no_grad()" in lines[7] and lines[-1] == f"{8999 * 256} samples"
