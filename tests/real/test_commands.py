"""Every command on the recordings, with every family of windows."""

import re
import subprocess

import numpy as np
import pytest
import torch
import torchaudio
from running import COMMAND, stftpr, tree, write
from support import excerpts, recordings, sc, side_over_mid, speech, stereo_excerpt

import torch_stftpr as pr
from torch_stftpr.files import read_audio

FAMILIES = {
    "polarized": ((), -110),
    "hermite": (("--windows", "hermite"), -65),
    "gauss": (("--windows", "gauss"), -65),
    "hermite lattice": (("--windows", "hermite", "--hop-length", 16), -20),
    "gauss lattice": (("--windows", "gauss", "--hop-length", 16), -25),
}
every_family = pytest.mark.parametrize("family", FAMILIES)
SIZES = ("--sample-rate", 16000, "--n-fft", 1024, "--hop-length", 256, "--power", 2)
MEL = torchaudio.transforms.MelSpectrogram(16000, 1024, hop_length=256, n_mels=80)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scores(text):
    """The SNR and the SC of each row of a roundtrip."""
    return [tuple(map(float, row)) for row in re.findall(r"(\S+) dB +(\S+) dB", text)]


@every_family
def test_measure_info_plot_and_invert(tmp_path, capsys, family):
    options, bar = FAMILIES[family]
    clips = {
        name: x[None, 700 * index :] for index, (name, x) in enumerate(zip(recordings(), excerpts(12001), strict=True))
    }
    for name, x in clips.items():
        write(tmp_path / f"in/{name}.wav", x)
    assert stftpr("measure", "in", "-o", "m", *options) == stftpr("invert", "m", "-o", "out") == 0
    assert max(sc(x, read_audio(f"out/{name}.wav")[0]) for name, x in clips.items()) <= bar
    assert stftpr("info", "m/guitar.npz") == stftpr("plot", "m/guitar.npz") == 0 and "m/guitar.png" in tree(tmp_path)
    assert not capsys.readouterr().err


@every_family
def test_roundtrip(tmp_path, capsys, family):
    options, bar = FAMILIES[family]
    x = stereo_excerpt("guitar", 8001)
    assert stftpr("roundtrip", write(tmp_path / "a.wav", x, 44100), "-o", "b.wav", *options) == 0
    (snr, convergence), (peer_snr, _) = scores(capsys.readouterr().out)
    assert convergence <= bar and peer_snr < 10
    if "lattice" not in family:
        assert snr >= 95
        torch.testing.assert_close(read_audio("b.wav")[0], x, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_in_a_process_of_its_own(tmp_path):
    x = speech()[0][None, :16001]
    write(tmp_path / "a.wav", x)
    for line in ("measure a.wav --windows hermite -o a.npz", "invert a.npz -o b.wav"):
        subprocess.run([*COMMAND, *line.split()], check=True, timeout=120)
    assert pr.relative_error(x, read_audio("b.wav")[0]) < 1e-3


@pytest.mark.parametrize("options", [("spectrogram",), ("mel",), ("mel", "--vocoder")])
def test_roundtrip_via_one_window_beats_griffin_lim(tmp_path, capsys, options):
    torch.manual_seed(0)
    source = write(tmp_path / "a.wav", speech()[1][None, 8000:24200])
    assert stftpr("roundtrip", source, "-o", "ours.wav", "--griffin-lim", "theirs.wav", "--via", *options) == 0
    (_, ours), (_, peer) = scores(capsys.readouterr().out)
    assert ours <= peer - 3 and read_audio("ours.wav")[0].shape == read_audio("theirs.wav")[0].shape == (1, 16200)


def test_roundtrip_is_as_good_as_the_module_on_any_length(tmp_path):
    x, measure = speech()[0][None, 16000:24100], torchaudio.transforms.Spectrogram(1024, hop_length=256, power=1)
    assert stftpr("roundtrip", write(tmp_path / "a.wav", x), "--via", "spectrogram", "-o", "b.wav") == 0
    module = pr.SpectrogramInversion(1024, hop_length=256, power=1)(measure(x), 8100)
    assert sc(x, read_audio("b.wav")[0], 1024, 256) <= sc(x, module, 1024, 256) + 1.5


@pytest.mark.parametrize("kind", ["spectrogram", "mel", "vocoder"])
def test_invert_gives_exactly_what_the_module_gives(tmp_path, kind):
    measure, options = MEL.spectrogram, ()
    invert = pr.SpectrogramInversion(1024, hop_length=256)
    if kind != "spectrogram":
        np.save("filters.npy", MEL.mel_scale.fb)
        measure, options = MEL, ("--filterbank", "filters.npy", *["--vocoder"] * (kind == "vocoder"))
        module = pr.MelVocoder if kind == "vocoder" else pr.MelSpectrogramInversion
        invert = module.from_filterbank(MEL.mel_scale.fb, 16000, 1024, 256, power=2)
    (tmp_path / "in").mkdir()
    arrays = [measure(x[1000 * index :]) for index, x in enumerate(excerpts(12001))]
    for index, values in enumerate(arrays):
        np.save(f"in/{index}.npy", values)
    assert stftpr("invert", "in", "-o", "out", *SIZES, *options) == 0
    for index, values in enumerate(arrays):
        assert torch.equal(read_audio(f"out/{index}.wav")[0][0], invert(values))


def test_several_channels_come_back_in_phase():
    x = stereo_excerpt("guitar", 40001)
    np.save("a.npy", MEL.spectrogram(x))
    assert stftpr("invert", "a.npy", "-o", "a.wav", *SIZES) == 0
    assert abs(side_over_mid(read_audio("a.wav")[0]) - side_over_mid(x)) <= 3


@pytest.mark.parametrize(
    ("windows", "algorithm", "bar"), [("gauss", "summed", 24), ("hermite", "partitioned", 24), ("gauss", None, 33)]
)
def test_the_papers_experiment(tmp_path, capsys, windows, algorithm, bar):
    options = ["--windows", windows, "--noise", 0.05, *(["--algorithm", algorithm] if algorithm else [])]
    assert stftpr("roundtrip", write(tmp_path / "a.wav", speech()[0][None, 8000:16001]), *options) == 0
    printed = capsys.readouterr().out
    assert f"algorithm: {algorithm or 'least squares'}" in printed and bar <= scores(printed)[0][0] <= bar + 10
    assert "better sign" in printed and "damaged" not in printed


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("--windows gauss --n-fft 32 --algorithm summed", "Give --windows gauss with no size"),
        ("--windows polarized", "Add --robust --n-iter 32"),
    ],
)
def test_roundtrip_names_the_remedy_for_real_damage(tmp_path, capsys, options, remedy):
    path = write(tmp_path / "a.wav", speech()[0][None, 8000:24001])
    assert stftpr("roundtrip", path, "--noise", 0.05, *options.split()) == 0
    printed = capsys.readouterr().out
    assert f"damaged. {remedy}" in printed and "not heard" not in printed


@pytest.mark.parametrize(("family", "kind"), [("gauss", pr.FractionalGaussWindows), ("hermite", pr.HermiteWindows)])
def test_which_windows_the_options_select(tmp_path, capsys, family, kind):
    def measured(*options):
        assert stftpr("measure", "a.wav", "--windows", family, *options, "-o", "a.npz", "--overwrite") == 0
        return pr.files.load_measurement("a.npz").spec.windows

    x, chosen = speech()[0][None, 8000:10001], kind.for_audio()
    write(tmp_path / "a.wav", x)
    plain = pr.FractionalGaussWindows(10, 4, 32) if family == "gauss" else pr.HermiteWindows([0, 5, 10, 15, 20], 64)
    assert torch.equal(measured()(), plain())
    assert (measured("--dt", 0.16).dt, measured("--for-audio", "--dt", 0.99 * chosen.dt).n_fft) == (0.16, chosen.n_fft)
    assert stftpr("measure", "a.wav", "--windows", family, "--for-audio", "-o", "a.npz") == 0
    assert f"--dt {0.99 * chosen.dt:g}, not {chosen.dt}" in capsys.readouterr().err
    assert torch.equal(measured("--for-audio")(), chosen())
    assert stftpr("invert", "a.npz", "-o", "b.wav") == 0 and (read_audio("b.wav")[0] - x).abs().max() < 1e-5
    for options, windows in (((), chosen), (("--hop-length", 1), chosen), (("--n-fft", plain.n_fft), plain)):
        assert stftpr("roundtrip", "a.wav", "--windows", family, *options) == 0
        assert repr(windows) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--for-audio", "Add --windows hermite or gauss"),
        ("--dt 0.2", "Add --windows hermite or gauss"),
        ("--windows gauss --for-audio --n-fft 64", "--n-fft was given"),
        ("--windows gauss --for-audio --hop-length 4", "--hop-length was given"),
        ("--windows hermite --dt 0", "dt must be positive"),
    ],
)
def test_window_options_that_do_not_go_together(tmp_path, capsys, options, words):
    assert stftpr("measure", write(tmp_path / "a.wav", torch.ones(1, 99)), "-o", "m", *options.split()) == 1
    assert words in capsys.readouterr().err


@pytest.mark.filterwarnings("default::torch_stftpr.CoverageWarning")
def test_invert_takes_an_algorithm_and_refuses_one_that_does_not_fit(tmp_path, capsys):
    x = speech()[0][None, 8000:16001]
    write(tmp_path / "a.wav", x)
    assert stftpr("measure", "a.wav", "--windows", "hermite", "-o", "a.npz") == 0
    assert stftpr("invert", "a.npz", "--algorithm", "partitioned", "-o", "b.wav") == 0
    assert pr.relative_error(x, read_audio("b.wav")[0]) < 1e-5
    for line, words in {
        "invert a.npz -o b.wav": "made with --algorithm partitioned",
        "invert a.npz --algorithm summed -o c.wav": "Use summed with gauss",
        "invert a.npz --algorithm partitioned --n-iter 2 -o c.wav": "--n-iter and --robust do not apply",
        "roundtrip --algorithm summed": "a frame at every sample",
        "roundtrip --algorithm least-squares --windows gauss --hop-length 4": "a frame at every sample",
        "roundtrip --algorithm summed --via mel": "one window",
    }.items():
        assert stftpr(*line.split()) == (0 if "b.wav" in line else 1)
        assert words in capsys.readouterr().err
