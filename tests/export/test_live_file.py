"""The exported step of a stream with no look-ahead."""

import re
import subprocess
import sys

import onnxruntime
import pytest
import torch
import torchaudio
import torchaudio.transforms as T
from no_lookahead import linear
from support import ROOT, load_in_the_oldest_runtime, sc, speech

import torch_stftpr as pr

pytestmark = pytest.mark.filterwarnings("ignore")
MEL = T.MelSpectrogram(16000, 512, hop_length=128, n_mels=40, f_max=5000)


def run(path, frames):
    """The sound of ``frames``, without its padding, and the last state."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # A second thread would spin on the other worker's core.
    session = onnxruntime.InferenceSession(path, options)
    entries, hops = session.get_inputs(), []
    state = [torch.zeros(len(frames[0]), *entry.shape[1:]).numpy() for entry in entries[1:]]
    for frame in frames:
        feed = zip(entries, [frame.contiguous().numpy(), *state], strict=True)
        samples, *state = session.run(None, {entry.name: x for entry, x in feed})
        hops.append(torch.from_numpy(samples))
    return torch.cat(hops, -1)[:, int(session.get_modelmeta().custom_metadata_map["padding"]) :], state


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("live") / "live.onnx"
    pr.export_onnx(pr.StreamingSpectrogramInversion(linear(320, 80)[1], 0), (torch.zeros(1, 161, 1),), path)
    load_in_the_oldest_runtime(path)
    return path


@pytest.mark.slow
def test_the_file_gives_the_streams_sound_at_any_level_and_passes_over_nan(path):
    session, (measure, invert), x = onnxruntime.InferenceSession(path), linear(320, 80), speech()[0][16000:32000]
    assert [entry.name for entry in session.get_inputs()] == ["frame", "past", "phase", "tail"]
    assert [entry.name for entry in session.get_outputs()] == ["samples", "new_past", "new_phase", "new_tail"]
    level = torch.tensor([1, 1e-9, 1e9, 0])[:, None]
    frames = (measure(x) * level[..., None]).split(1, -1)
    found, state = run(path, frames)
    expected = pr.StreamingSpectrogramInversion(invert, 0)(measure(x))
    assert all(sc(expected, row, 320, 80) <= -30 for row in found[:3] / level[:3]) and not found[3].any()
    _, after = run(path, [*frames, frames[0] * torch.nan])
    assert all((a == b).all() for a, b in zip(state, after, strict=True))


@pytest.mark.slow
def test_ten_minutes_end_as_well_as_they_began(path):
    x = speech()[0][:96000]
    sound, _ = run(path, linear(320, 80)[0](x)[None, :, :-1].repeat(1, 1, 100).split(1, -1))
    first, last = (sc(x[:90000], sound[0, at:][:90000], 320, 80) for at in (0, 99 * 96000))
    assert first <= -15 and last <= first + 1


@pytest.mark.slow
def test_the_example_needs_no_torch(path):
    script = "import runpy, sys; sys.modules['torch'] = None; runpy.run_path('examples/live.py', {}, '__main__')"
    printed = subprocess.check_output([sys.executable, "-c", script, path], text=True, timeout=100, cwd=ROOT)
    errors = [float(value) for value in re.findall(r"off by (\S+)%", printed)]
    assert len(errors) == 3 and max(errors) <= 15


@pytest.mark.slow
def test_a_chain_with_a_filter_in_its_tools_layout(tmp_path):
    features = torchaudio.compliance.kaldi.fbank(speech()[0][None, 16000:32000], num_mel_bins=80)[None]
    stream = pr.StreamingSpectrogramInversion(pr.recipes.kaldi_fbank(num_mel_bins=80, vocoder=True), 0)
    pr.export_onnx(stream, (features[:, :1],), tmp_path / "live.onnx")
    assert sc(stream(features), run(tmp_path / "live.onnx", features.split(1, 1))[0]) <= -20


@pytest.mark.parametrize(
    ("invert", "lookahead", "frame", "message"),
    [
        (lambda: pr.SpectrogramInversion(), 2, (1, 201, 1), "lookahead=2. Build it with lookahead=0"),
        (lambda: pr.SpectrogramInversion(hop_length=350), 0, (1, 201, 1), "not trained for"),
        (lambda: pr.SpectrogramInversion(stereo=True), 0, (2, 201, 1), "stereo=True"),
        (lambda: pr.MelVocoder(MEL, full_band=True), 0, (1, 40, 1), "predicted or full_band"),
        (lambda: pr.SpectrogramInversion(), 0, (1, 201, 5), "one frame with one batch axis"),
    ],
)
def test_a_stream_that_does_not_export_is_named(invert, lookahead, frame, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        pr.export_onnx(pr.StreamingSpectrogramInversion(invert(), lookahead), (torch.rand(frame),), tmp_path / "a")
