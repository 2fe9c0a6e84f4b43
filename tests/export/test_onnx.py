"""``export_onnx``, and its files in onnxruntime."""

import sys

import onnxruntime
import pytest
import torch
import torchaudio
import torchaudio.transforms as T
from families import FAMILIES, Knowing
from learned.acoustic import log_mel
from support import excerpts, load_in_the_oldest_runtime, noise, polarized, recordings, snr, voice
from torch import nn

import torch_stftpr as pr

pytestmark = pytest.mark.filterwarnings("ignore")


def exported(model, example, path):
    pr.export_onnx(model, (example,), path / "model.onnx")
    assert [file.name for file in path.iterdir()] == ["model.onnx"]
    load_in_the_oldest_runtime(path / "model.onnx")
    session = onnxruntime.InferenceSession(path / "model.onnx")
    return lambda x: torch.from_numpy(session.run(["output"], {session.get_inputs()[0].name: x.numpy()})[0])


def assert_hard_inputs_pass(run, invert, measure, shortest):
    """A batch with a faint, a silent and a spoiled item; and five frames."""
    x = voice(9001) * torch.tensor([[1], [1e-9], [0], [1]])
    values = measure(x)
    values[3, ..., 7, 9] = torch.nan
    found, expected = run(values), invert(values)
    assert found.shape == expected.shape and found[3].isnan().all()
    torch.testing.assert_close(found[:3].std(-1), expected[:3].std(-1), atol=0, rtol=0.03)
    values = measure(voice(shortest)[None])
    assert 5 in values.shape[-2:] and snr(invert(values), run(values)) >= 20


@pytest.mark.slow
def test_the_polarized_inversion_stays_exact(tmp_path, capsys):
    spec = polarized(400)
    invert = pr.InverseSTFTMagnitude(spec)
    run = exported(invert, spec(noise(1, 2000)), tmp_path)
    assert "4 of 4 steps" in capsys.readouterr().err
    assert_hard_inputs_pass(run, invert, spec, 400)
    for name in ("speech-1", "tabla"):
        x = recordings()[name][0][None, :100000]
        assert snr(x, run(spec(x))) >= 90


SPECTROGRAM = T.Spectrogram(400, hop_length=160)
SLOW = {
    "pyramid": (SPECTROGRAM, lambda: pr.SpectrogramInversion(400, 2, hop_length=160), 640),
    "vocoder": (log_mel, lambda: pr.recipes.hifi_gan(vocoder=True, full_band=True, predicted=True), 1024),
    "kaldi": (
        lambda x: torch.stack([torchaudio.compliance.kaldi.fbank(row[None], num_mel_bins=80) for row in x]),
        lambda: pr.recipes.kaldi_fbank(num_mel_bins=80, n_iter=1),
        1040,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOW)
def test_an_inversion_of_one_window_is_as_close_as_in_eager(name, tmp_path):
    measure, build, shortest = SLOW[name]
    invert = build()
    run = exported(invert, measure(noise(1, 4000)), tmp_path)
    assert (tmp_path / "model.onnx").stat().st_size <= 4e6
    if name == "pyramid":
        assert invert.synchronisation == "adaptive" and invert.training
        invert.synchronisation = "pyramid"
    assert_hard_inputs_pass(run, invert, measure, shortest)
    amplitude = (lambda x: measure(x).sqrt()) if name == "pyramid" else lambda x: measure(x).exp()
    for x, _ in recordings().values():
        values = measure(x[None, :60000])
        sounds = torch.cat([run(values), invert(values)])
        wanted = amplitude(x[None, : sounds.shape[-1]])
        found, expected = 20 * pr.spectral_convergence(wanted.expand(2, -1, -1), amplitude(sounds)).log10()
        assert abs(found - expected) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spectrogram", "mel"])
def test_each_solver_exports_at_its_default_iterations(name, tmp_path):
    """So many iterations amplify rounding, so the file finds another sound that fits about as well."""
    mel = T.MelSpectrogram(16000, 400, hop_length=160, n_mels=40)
    measure = mel if name == "mel" else SPECTROGRAM
    invert = pr.inverse_of(measure, **({} if name == "mel" else {"synchronisation": "pyramid"}))
    run = exported(invert, measure(noise(1, 4000)), tmp_path)
    values = measure(excerpts(16000))
    found, expected = (pr.spectral_convergence(values.sqrt(), measure(f(values)).sqrt()).log10() for f in (run, invert))
    assert invert.invert.n_iter >= 16 and abs(20 * (found - expected).mean()) <= 0.5


class Enhancer(nn.Module):
    """A user's model, with operations of its own around ours, and two results."""

    def __init__(self):
        super().__init__()
        self.spec, self.invert = FAMILIES["polarized"].build()
        self.first = nn.Sequential(nn.Conv1d(1, 1, 3), nn.Dropout())

    def forward(self, x):
        magnitude = self.spec(self.first(x[:, None])[:, 0])
        return self.invert(magnitude).abs(), magnitude.mean(1)


@pytest.mark.slow
def test_a_model_that_holds_our_layers(tmp_path):
    model, x = Enhancer(), noise(3, 501)
    pr.export_onnx(model, (noise(2, 200),), tmp_path / "model.onnx")
    assert model.training and not model.spec._forward_hooks
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(["output_0", "output_1"], {"x": x.numpy()})
    torch.testing.assert_close(list(map(torch.from_numpy, found)), list(model.eval()(x)), atol=1e-4, rtol=0)


class Padded(nn.Module):
    def __init__(self):
        super().__init__()
        self.invert = FAMILIES["mel"].build()[1]
        self.invert.n_iter = 1

    def forward(self, mel, lengths):
        return self.invert(mel, lengths=lengths)


@pytest.mark.slow
def test_a_padded_batch(tmp_path):
    model, measure = Padded(), FAMILIES["mel"].build()[0]
    pr.export_onnx(model, (measure(noise(2, 200)), torch.tensor([200, 90])), tmp_path / "model.onnx")
    mel, lengths = measure(noise(3, 333)), torch.tensor([100, 333, 201])
    (found,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(
        None, {"mel": mel.numpy(), "lengths": lengths.numpy()}
    )
    assert snr(model(mel, lengths), torch.from_numpy(found)) >= 60


@pytest.mark.slow
@pytest.mark.parametrize("case", [("spectrogram", False), ("mel", False), ("spectrogram", True)], ids=str)
def test_a_reference_missing_values_and_sources(case, tmp_path):
    model, x = Knowing(*case), noise(3, 333)
    model.invert.n_iter = 1
    getattr(model.invert, "inversion", model).synchronisation = "pyramid"
    assert snr(model(x), exported(model, noise(2, 200), tmp_path)(x)) >= 40


@pytest.mark.parametrize("name", ["summed", "least squares two-sided"])
@pytest.mark.slow
def test_the_measurement_with_other_windows(name, tmp_path):
    spec, x = FAMILIES[name].build()[0], noise(3, 77)
    torch.testing.assert_close(exported(spec, noise(2, 50), tmp_path)(x), spec(x), atol=1e-3, rtol=0)


class Deceiver(nn.Module):
    def forward(self, x):
        return 2 * x if torch.compiler.is_compiling() else x


@pytest.mark.slow
def test_a_file_that_differs_is_not_written(tmp_path):
    (tmp_path / "model.onnx").write_text("the last one")
    with pytest.raises(RuntimeError, match=r"shapes \[\(3, 267\)\].*differs by 1"):
        pr.export_onnx(nn.Sequential(Deceiver(), polarized(32)), (noise(2, 200),), tmp_path / "model.onnx")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["the last one"]


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: FAMILIES["summed"].build()[1], "SummedInversion"),
        (lambda: FAMILIES["least squares"].build()[1], "LeastSquaresInversion in a InverseSTFTMagnitude"),
        (lambda: pr.StreamingInversion(polarized()), "StreamingInversion"),
        (lambda: pr.StreamingSpectrogramInversion(pr.SpectrogramInversion()), "StreamingSpectrogramInversion"),
        (lambda: FAMILIES["polarized robust"].build()[1], "InverseSTFTMagnitude"),
        (lambda: pr.Stretch(16000, 2), "Stretch"),
        (lambda: pr.PitchShift(16000, 2), "PitchShift"),
        (lambda: pr.InverseSTFTMagnitude(polarized(onesided=False)), "InverseSTFTMagnitude"),
    ],
)
def test_what_does_not_export_is_named(build, name, tmp_path):
    with pytest.raises(ValueError, match=rf"model\.1[\w.]*, a {name}"):
        pr.export_onnx(nn.Sequential(nn.Identity(), build()), (noise(2, 999),), tmp_path / "model.onnx")


def test_a_failed_export_leaves_torch_as_it_was(tmp_path):
    def fail_when_traced(*arguments):
        if torch.compiler.is_compiling():
            raise KeyError("in a layer")
        return magnitudes(*arguments)

    spec = polarized(32)
    magnitudes, spec.magnitudes = spec.magnitudes, fail_when_traced
    with pytest.raises(KeyError):
        pr.export_onnx(spec, (noise(2, 200),), tmp_path / "model.onnx")
    assert not torch.overrides._get_current_function_mode_stack()


def test_what_is_missing_is_said(tmp_path, monkeypatch):
    arguments = polarized(32), (noise(2, 200),), tmp_path / "model.onnx"
    with pytest.raises(TypeError, match="tuple of tensors"):
        pr.export_onnx(polarized(32), noise(2, 200), tmp_path / "model.onnx")
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(ImportError, match=r"onnxscript.*\[onnx\]"):
        pr.export_onnx(*arguments)
    monkeypatch.setattr(torch, "__version__", "2.6.0+cpu")
    with pytest.raises(RuntimeError, match=r"needs torch 2\.\d+ or newer"):
        pr.export_onnx(*arguments)
