import re
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from running import COMMAND, stftpr, tree, write
from support import hard_signals, noise, sc

from torch_stftpr.cli import tasks
from torch_stftpr.files import read_audio
from torch_stftpr.stft import splitting


@pytest.mark.parametrize("command", ["roundtrip", "measure", "invert", "info", "plot"])
def test_help_has_an_example_and_loads_no_torch(command):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], command, "--help"], capture_output=True, text=True
    )
    assert f"example: stftpr {command}" in result.stdout
    assert not re.search(r"\| +torch$", result.stderr, re.MULTILINE)


@pytest.mark.parametrize("x", [None, torch.zeros(1, 700), torch.ones(1, 1)])
def test_roundtrip_of_a_made_signal_silence_and_one_sample(tmp_path, capsys, x):
    assert stftpr("roundtrip", *([] if x is None else [write(tmp_path / "a.wav", x)])) == 0
    assert float(re.search(r"polarized +(\S+)", capsys.readouterr().out)[1]) >= 110


@pytest.mark.parametrize("command", ["roundtrip", "info", "plot"])
@pytest.mark.parametrize("exists", [False, True])
def test_an_unreadable_file_gets_one_line(tmp_path, capsys, command, exists):
    if exists:
        (tmp_path / "a.wav").write_text("words")
    assert stftpr(command, tmp_path / "a.wav") == 1
    assert re.fullmatch(r"stftpr: .*a\.wav: .+\n", capsys.readouterr().err)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("measure", "invert", "tolerance"),
    [((), (), 1e-4), (("--precision", "float16"), ("--n-iter", 2), 0.05), (("--windows", "hermite"), (), 0.02)],
)
def test_a_folder_as_people_have_it(tmp_path, monkeypatch, streamed, measure, invert, tolerance):
    if streamed:
        monkeypatch.setattr(tasks, "BATCH_VALUES", 0)
        monkeypatch.setattr(splitting, "BLOCK_VALUES", 200_000)
    bursts = hard_signals()["noise bursts"]
    sources = {
        "take 1.final.WAV": (3 * noise(2, 9000), 44100),
        "deep/er/звук 音.wav": (torch.stack([bursts, -bursts.flip(0)]), 48000),
        "eight.aiff": (0.1 * noise(8, 8001), 96000),
        "tiny.wav": (noise(1, 7), 8000),
        "silent.wav": (torch.zeros(1, 900), 11025),
    }
    for name, (x, rate) in sources.items():
        write(tmp_path / "in" / name, x, rate)
    (tmp_path / "in" / "notes.txt").write_text("words")
    assert stftpr("measure", tmp_path / "in", "-o", tmp_path / "m", *measure) == 0
    assert stftpr("invert", tmp_path / "m", "-o", tmp_path / "out", *invert) == 0
    assert len(tree(tmp_path / "out")) == len(sources)
    for name, (x, rate) in sources.items():
        y, new_rate = read_audio((tmp_path / "out" / name).with_suffix(".wav"))
        assert new_rate == rate
        torch.testing.assert_close(y, x, atol=tolerance, rtol=0)


def test_bad_files_are_named_and_the_rest_go_on(tmp_path, capsys):
    write(tmp_path / "in/good.wav", noise(1, 900))
    write(tmp_path / "in/nan.wav", torch.full((1, 900), torch.nan))
    write(tmp_path / "in/empty.wav", torch.zeros(1, 0))
    (tmp_path / "in/cut.wav").write_bytes((tmp_path / "in/good.wav").read_bytes()[:1000])
    assert stftpr("measure", tmp_path / "in", tmp_path / "missing.wav", "-o", tmp_path / "m") == 1
    output = capsys.readouterr()
    assert sorted(re.findall(r"(\w+)\.wav: .+\n", output.err)) == ["cut", "empty", "missing", "nan"]
    assert output.out.startswith("1 written, 0 kept, 4 failed") and tree(tmp_path / "m") == ["good.npz"]
    data = bytearray((tmp_path / "m/good.npz").read_bytes())
    (tmp_path / "m/cut.npz").write_bytes(data[:5000])
    data[5000] ^= 1
    (tmp_path / "m/flipped.npz").write_bytes(data)
    assert stftpr("invert", tmp_path / "m", "-o", tmp_path / "out") == 1
    assert len(capsys.readouterr().err.splitlines()) == 2 and tree(tmp_path / "out") == ["good.wav"]


def test_outputs_are_kept_and_clashes_stop_everything(tmp_path, capsys):
    source, target = write(tmp_path / "in/a.wav", noise(1, 900)), tmp_path / "a.npz"
    target.write_text("mine")
    assert stftpr("measure", source, "-o", tmp_path) == 0 and target.read_text() == "mine"
    assert stftpr("measure", source, "-o", target, "--overwrite") == 0 and np.load(target)["length"] == 900
    write(tmp_path / "in/a.aiff", noise(1, 900))
    write(tmp_path / "in/b.wav", noise(1, 900))
    assert stftpr("measure", tmp_path / "in", "-o", tmp_path / "m") == 1
    assert re.search("a.aiff and .*a.wav would both", capsys.readouterr().err) and not (tmp_path / "m").exists()


def test_info_and_plot(tmp_path, capsys):
    stftpr("measure", write(tmp_path / "a.wav", noise(2, 8000)), "-o", tmp_path, "--n-fft", 256)
    assert stftpr("info", tmp_path / "a.npz") == stftpr("plot", tmp_path / "a.npz") == 0
    assert re.search(
        r"16000 Hz.*8000 samples, 0.50 s.*n_fft=256.*\(2, 5, 129, 126\)", capsys.readouterr().out, re.DOTALL
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments", [("measure", "a.wav"), ("invert", "a.npz"), ("invert", "a.npz", "--format", "flac")]
)
def test_a_full_disk_leaves_nothing(tmp_path, monkeypatch, capsys, arguments):
    resource = pytest.importorskip("resource")
    monkeypatch.chdir(tmp_path)
    stftpr("measure", write(tmp_path / "a.wav", 0.1 * noise(1, 4000)), "-o", ".")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        status = stftpr(*arguments, "-o", "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (line,) = capsys.readouterr().err.splitlines()
    assert status == 1 and tree(tmp_path / "out") == [] and "File too large" in line


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path):
    x = noise(1, 6_000_000)
    arguments = ["measure", write(tmp_path / "a.wav", x), "-o", tmp_path / "m"]
    with subprocess.Popen([*COMMAND, *arguments]) as process:
        while process.poll() is None and not tree(tmp_path / "m"):
            time.sleep(0.01)
        process.kill()
    assert re.fullmatch(r"\.stftpr-\S+\.part", *tree(tmp_path / "m"))
    assert stftpr(*arguments) == 0 and tree(tmp_path / "m") == ["a.npz"]
    assert stftpr("invert", tmp_path / "m", "-o", tmp_path / "out") == 0
    assert sc(x, read_audio(tmp_path / "out/a.wav")[0]) <= -120


@pytest.mark.parametrize("batch_size", [1, 4, 32])
def test_many_files_of_mixed_settings_each_come_back(tmp_path, batch_size):
    sources = {f"{index}.wav": noise(1 + index % 3, 2000 + 37 * index, seed=index) for index in range(40)}
    for index, (name, x) in enumerate(sources.items()):
        write(tmp_path / "in" / str(index % 3) / name, x)
    for folder, options in enumerate([(), ("--n-fft", 128), ("--precision", "float64")]):
        assert stftpr("measure", tmp_path / "in" / str(folder), "-o", tmp_path / "m", *options) == 0
    assert stftpr("invert", tmp_path / "m", "-o", tmp_path / "out", "--batch-size", batch_size) == 0
    for name, x in sources.items():
        torch.testing.assert_close(read_audio(tmp_path / "out" / name)[0], x, atol=1e-4, rtol=0)


def test_an_interrupt_stops_the_threads_and_gives_torch_its_own_back(tmp_path, monkeypatch):
    for index in range(30):
        write(tmp_path / f"in/{index:02}.wav", noise(1, 900))
    load, threads = tasks.Measure.load, torch.get_num_threads()

    def interrupted(task, job):
        if job.source.stem == "00":
            raise KeyboardInterrupt
        time.sleep(0.2)
        return load(task, job)

    monkeypatch.setattr(tasks.Measure, "load", interrupted)
    assert stftpr("measure", tmp_path / "in", "-o", tmp_path / "m") == 130
    assert len(tree(tmp_path / "m")) < 10 and torch.get_num_threads() == threads


@pytest.mark.slow
def test_two_processes_write_every_file_once(tmp_path):
    for index in range(5):
        write(tmp_path / f"in/{index}.wav", noise(1, 900 + index))
    (tmp_path / "in/bad.wav").write_text("words")
    arguments = ["measure", tmp_path / "in", "-o", tmp_path / "m", "--devices", "2", "--device", "cpu", "--overwrite"]
    result = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, timeout=300)
    assert result.returncode == 1 and result.stdout.count("5 written, 0 kept, 1 failed") == 1
    assert result.stderr.count("bad.wav") == 1 and tree(tmp_path / "m") == [f"{index}.npz" for index in range(5)]
