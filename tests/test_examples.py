"""The scripts under examples/, and the code in the documentation."""

import csv
import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import subprocess
import sys

import pytest
import soundfile
import torch
from learned import AudioData
from safetensors.torch import load_file
from support import ROOT, noise

import torch_stftpr as pr
from torch_stftpr import analysis, files, functional, recipes
from torch_stftpr.solvers.live import network as live_network
from torch_stftpr.solvers.vocoder.network import FILE

EXAMPLES = ROOT / "examples"
TASKS = sorted(path for kind in ("enhance", "vocoder") for path in (EXAMPLES / "configs").glob(f"{kind}_*.yaml"))
CONFIGS = sorted(set((EXAMPLES / "configs").glob("*.yaml")) - set(TASKS))
TINY = ["--trainer.limit_val_batches=1", "--trainer.num_sanity_val_steps=0", "--trainer.accelerator=cpu"]
TINY += ["--trainer.limit_train_batches=1", "--trainer.check_val_every_n_epoch=1", "--data.clip_length=1024"]


def run(monkeypatch, script, *arguments):
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    monkeypatch.syspath_prepend((EXAMPLES / script).parent)
    return runpy.run_path(str(EXAMPLES / script), run_name="__main__")


def fit(config, folder, steps):
    return ["fit", f"--config={config}", f"--trainer.default_root_dir={folder}", f"--trainer.max_steps={steps}", *TINY]


@pytest.mark.parametrize(
    ("script", "bar"), [("preprocessing.py", 1e-5), ("edit_magnitudes.py", 0.02), ("mel_to_audio.py", 0.03)]
)
def test_short_examples(monkeypatch, script, bar):
    assert run(monkeypatch, script)["error"] <= bar


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", EXAMPLES / "README.md", *sorted((ROOT / "docs").rglob("*.md"))],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_documentation_runs_and_its_links_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


def test_the_times_on_a_device(monkeypatch, capsys):
    run(monkeypatch, "time_on_device.py", "--batch-size=2", "--seconds=0.3", "--run-time=0.01")
    assert len(re.findall(r": \d+\.\d\d", capsys.readouterr().out)) == 4


def test_the_acoustic_model_trains_on_a_folder(monkeypatch, tmp_path):
    files.write_audio(tmp_path / "a.wav", pr.signals.synthetic_voice(16000), 16000)
    run(monkeypatch, "train_acoustic.py", "--audio", tmp_path, "--steps=5", "--output", tmp_path / "model.pt")
    assert all(weight.isfinite().all() for weight in torch.load(tmp_path / "model.pt").values())


def reference():
    return "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))


def test_each_sound_to_listen_to_is_on_its_page_and_all_are_small():
    folder = ROOT / "docs" / "listen"
    named = set(re.findall(r'<audio [^>]*src="([^"]+)"', (folder / "index.md").read_text(encoding="utf-8")))
    assert named == {path.name for path in folder.glob("*.flac")}
    assert sum(path.stat().st_size for path in folder.iterdir()) < 2e6
    assert all(files.read_audio(folder / name)[0].std() > 0.01 for name in named)


def test_the_reference_names_everything_public():
    text = reference()
    index = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    named = set(re.findall(r"^::: \S+\.(\w+)$", text, re.MULTILINE)) | {"FORMAT_VERSION", "LIMITS"}
    modules = (pr, functional, analysis, files, recipes)
    assert not [name for module in modules for name in module.__all__ if name not in named]
    assert named <= set(re.findall(r"`(\w+)`", index))


def test_every_public_argument_has_its_line():
    text = reference()
    for module, name, members in re.findall(r"::: (\S+)\.(\w+)\n +options: {members: \[(.*?)\]", text):
        value = getattr(importlib.import_module(module), name)
        for function in (value, *(getattr(value, member) for member in members.split(", ") if member)):
            if callable(function) and function is not pr.CoverageWarning:
                lines = set(re.findall(r"^ +\**(\w+):", inspect.getdoc(function), re.MULTILINE))
                assert set(inspect.signature(function).parameters) - {"self"} <= lines, function


def test_the_examples_in_docstrings():
    names = [
        module.name for module in pkgutil.walk_packages(pr.__path__, "torch_stftpr.") if "__main__" not in module.name
    ]
    public = {name: getattr(pr, name) for name in pr.__all__} | {"torch": torch}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=public) for name in names]
    assert sum(result.attempted for result in results) > 20 and not any(result.failed for result in results)


@pytest.mark.slow
def test_the_papers_experiments(monkeypatch, tmp_path):
    run(monkeypatch, "paper/reproduce.py", "--sets", 2, "--samples", 4000, "-o", tmp_path)
    rows = [line.split("|")[1:-1] for line in (tmp_path / "table.md").read_text(encoding="utf-8").splitlines()[2:]]
    audio = [float(row[2]) for row in rows if "audio" in row[0]]
    assert len(rows) == 15 and audio[0] > audio[1] > audio[2]
    assert (len(list(tmp_path.glob("*.png"))), len(list(tmp_path.glob("*.wav")))) == (8, 7)


def test_one_figure_of_the_paper(monkeypatch, tmp_path):
    run(monkeypatch, "paper/reproduce.py", "--figure", "windows", "-o", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["windows.png"]


@pytest.mark.slow
def test_every_config_trains_and_is_compared(monkeypatch, tmp_path):
    for config in CONFIGS:
        run(monkeypatch, "train.py", *fit(config, tmp_path / config.stem, 1), "--trainer.precision=bf16-mixed")
    checkpoints = sorted(tmp_path.rglob("*.ckpt"))
    assert all(torch.load(path)["state_dict"]["network.last.weight"].any() for path in checkpoints)
    arguments = ["--checkpoints", *checkpoints, "--clips=1", "--seconds=0.6", "-o", tmp_path / "out"]
    run(monkeypatch, "compare.py", *arguments, "--conditions", "clean", "noise-5")
    with open(tmp_path / "out" / "table.csv") as file:
        rows = {(row["method"], row["condition"]): row for row in csv.DictReader(file)}
    assert len(rows) == len(list((tmp_path / "out").glob("audio/0/*/*.wav"))) == 2 * (12 + len(CONFIGS))
    assert float(rows["polarized", "clean"]["snr_db"]) > 100 > float(rows["polarized", "noise-5"]["snr_db"])
    with pytest.raises(SystemExit, match="trained with n_fft=256 and this run has 512"):
        run(monkeypatch, "compare.py", *arguments, "--n-fft=512")


@pytest.mark.slow
def test_every_task_trains_without_data_and_is_scored_and_applied(monkeypatch, tmp_path, capsys):
    for config in TASKS:
        run(monkeypatch, "train.py", *fit(config, tmp_path / config.stem, 1), "--trainer.precision=bf16-mixed")
    checkpoints = sorted(tmp_path.rglob("*.ckpt"))
    weights = [torch.load(path)["state_dict"]["network.last.weight"] for path in checkpoints]
    assert len(weights) == 8 and all(weight.flatten(1).any(1).float().mean() > 0.9 for weight in weights)
    capsys.readouterr()
    run(monkeypatch, "evaluate.py", "--checkpoints", *checkpoints, checkpoints[0], "--clips=1", "--seconds=1")
    rows = {row[1].strip(): row[2:] for row in (line.split("|") for line in capsys.readouterr().out.splitlines()[2:])}
    assert len(rows) == 12 and "±" in rows["complex mask"][1] and -1 < float(rows["the mixture"][1]) < 10
    files.write_audio(tmp_path / "in.wav", 0.1 * noise(2, 4410), 44100)
    for index, rate in ((1, 8000), (5, 16000)):
        run(monkeypatch, "apply.py", checkpoints[index], tmp_path / "in.wav", "-o", tmp_path / f"{rate}.wav")
        result, found = files.read_audio(tmp_path / f"{rate}.wav")
        assert (found, result.shape) == (rate, (2, rate // 10)) and result.std() > 0.01
    with pytest.raises(SystemExit, match="exists"):
        run(monkeypatch, "apply.py", checkpoints[0], tmp_path / "in.wav", "-o", tmp_path / "in.wav")


@pytest.mark.slow
def test_the_vocoder_trains_on_from_the_weights_that_ship(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vocoder.data._RANDOM_SETTINGS", 3)
    tiny = ["--data.signals=12", "--trainer.limit_train_batches=2", f"--model.start={FILE}"]
    run(monkeypatch, "train_vocoder.py", "fit", f"--config={EXAMPLES}/vocoder/config.yaml", *tiny)
    trained, shipped = map(load_file, (tmp_path / "results/weights.safetensors", FILE))
    assert {name: w.shape for name, w in trained.items()} == {name: w.shape for name, w in shipped.items()}
    assert 0 < (trained["time0"] - shipped["time0"]).abs().max() < 0.01


@pytest.mark.slow
def test_the_live_network_trains_into_the_format_that_ships(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    tiny = ["--data.signals=4", "--data.settings=4", "--data.patches=2", "--trainer.max_steps=2"]
    run(monkeypatch, "train_live.py", "fit", f"--config={EXAMPLES}/live_network/config.yaml", *tiny)
    trained, shipped = map(load_file, (tmp_path / "results/live.safetensors", live_network.FILE))
    assert {name: w.shape for name, w in trained.items()} == {name: w.shape for name, w in shipped.items()}
    assert all(w.isfinite().all() for w in trained.values()) and trained["middle_bias"].any()


def test_the_budget_ends_a_run(monkeypatch, tmp_path):
    budget = ["--trainer.callbacks=learned.Budget", "--trainer.callbacks.minutes=0.01"]
    run(monkeypatch, "train.py", *fit(TASKS[0], tmp_path, 1000), *budget)
    checkpoint = torch.load(max(tmp_path.rglob("*.ckpt")))
    assert checkpoint["callbacks"]["Budget"]["spent"] >= 0.6 and checkpoint["global_step"] < 1000


@pytest.mark.slow
def test_training_resumes_from_two_processes(monkeypatch, tmp_path):
    config = EXAMPLES / "configs" / "denoiser.yaml"
    command = [sys.executable, EXAMPLES / "train.py", *fit(config, tmp_path / "a", 1), "--trainer.devices=2"]
    assert "MEMBER: 2/2" in subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, timeout=300)
    (first,) = tmp_path.rglob("*.ckpt")
    run(monkeypatch, "train.py", *fit(config, tmp_path / "b", 3), f"--ckpt_path={first}", "--trainer.devices=1")
    (second,) = (tmp_path / "b").rglob("*.ckpt")
    assert torch.load(second)["optimizer_states"][0]["state"][0]["step"] == 3


def test_data_of_any_kind_is_split_by_file(tmp_path, capsys):
    with pytest.raises(ValueError, match="no readable file"):
        AudioData(str(tmp_path))
    with pytest.raises(ValueError, match="must exist"):
        AudioData(str(tmp_path / "missing"))
    for index, (rate, length, channels) in enumerate([(8000, 100, 1), (44100, 50000, 2), (16000, 9000, 3)] * 2):
        soundfile.write(tmp_path / f"{index}.flac", 0.1 * noise(length, channels).numpy(), rate)
    (tmp_path / "broken.wav").write_text("words")
    data, again = (AudioData(str(tmp_path), clip_length=2000) for _ in range(2))
    names = [[reader.path.stem for split in d.splits.values() for reader in split] for d in (data, again)]
    assert names[0] == names[1] and sorted(names[0]) == list("012345")
    assert next(iter(data.train_dataloader())).shape == (4, 2000)
    assert "broken.wav" in capsys.readouterr().err


def test_the_guide_shows_the_plain_algorithms_as_they_are(monkeypatch, capsys):
    source = (EXAMPLES / "paper_algorithms.py").read_text(encoding="utf-8")
    shown = source[source.index("import torch") : source.index("\n\n\nif __name__")]
    assert shown in (ROOT / "docs" / "guides" / "paper.md").read_text(encoding="utf-8")
    run(monkeypatch, "paper_algorithms.py")
    assert max(map(float, re.findall(r"error of (\S+)", capsys.readouterr().out))) < 0.01


@pytest.mark.parametrize("script", sorted({path.name for path in (EXAMPLES / "tuning").glob("*.py")} - {"trials.py"}))
@pytest.mark.slow
def test_each_tuning_script_runs_and_leaves_the_package_as_it_was(script, monkeypatch, capsys):
    def constants():
        modules = [module for name, module in sys.modules.items() if name.startswith("torch_stftpr.")]
        return {(m.__name__, k): v for m in modules for k, v in vars(m).items() if isinstance(v, int | float | tuple)}

    before = constants()
    run(monkeypatch, f"tuning/{script}", "--toy")
    printed = capsys.readouterr().out
    assert len(re.findall(r"[:=] .*\d", printed)) >= 2 and "nan" not in printed
    assert before.items() <= constants().items()
