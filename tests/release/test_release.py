"""What users wrote or stored with release 0.1.0 still works."""

import copy
import json

import cases
import learned
import lightning
import pytest
import torch
from cases import FOLDER
from support import snr

import torch_stftpr as pr
from torch_stftpr import files
from torch_stftpr.files.paths import AUDIO_SUFFIXES

OUTPUTS = torch.load(FOLDER / "outputs.pt")
BUILDERS = cases.MODELS | cases.SPECTROGRAMS | cases.LOSSES
# Defaults that were changed on purpose. A call that relies on one still works, and does more.
WIDER_DEFAULTS = {("torch_stftpr.files.find_files", "suffixes"): repr(AUDIO_SUFFIXES)} | {
    (f"torch_stftpr.{name}", "eps"): "None"
    for name in (
        "SummedInversion",
        "PartitionedInversion",
        "LeastSquaresInversion",
        "analysis.partition",
        "analysis.plots.plot_coverage",
    )
}


def pickled(name):
    return torch.load(FOLDER / "models.pt", weights_only=False)[name]


def check(name, result):
    if name in cases.SPECTROGRAMS:  # These return one of many sounds, which must be as close as the release's.
        magnitudes = [cases.polarized()(x)[:, 0] for x in (cases.signal(), result, OUTPUTS[name])]
        now, then = (pr.spectral_convergence(magnitudes[0], found).mean() for found in magnitudes[1:])
        assert now <= 1.1 * then
        return
    result = result if name in cases.LOSSES else pr.align_phase(OUTPUTS[name], result)  # The sign is never promised.
    torch.testing.assert_close(result, OUTPUTS[name], atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", [name for name in OUTPUTS if name not in cases.CHECKPOINTS])
def test_pickled_models(name):
    for model in (pickled(name), copy.deepcopy(pickled(name)).to("cpu")):
        check(name, cases.output(name, model))


@pytest.mark.parametrize("name", BUILDERS)
def test_a_pickled_model_is_the_one_that_its_settings_build(name):
    old, new = pickled(name), BUILDERS[name]()
    assert repr(old) == repr(new)
    torch.testing.assert_close(cases.output(name, old), cases.output(name, new))


def test_every_released_module_has_a_pickle():
    held = {type(m).__name__ for name in OUTPUTS if name not in cases.CHECKPOINTS for m in pickled(name).modules()}
    released = json.loads((FOLDER / "interface.json").read_text())
    assert {path.split(".")[1] for path in released if path.endswith(".forward")} - held == {"Windows"}


@pytest.mark.parametrize("name", cases.LEARNABLE)
def test_state_dicts(name):
    state, model = torch.load(FOLDER / "states.pt")[name], cases.LEARNABLE[name]()
    assert list(model.state_dict()) == list(state) == list(pickled(name).state_dict())
    model.load_state_dict(state)
    assert torch.equal(model[0].windows.weight, state["0.windows.weight"])
    check(name, cases.output(name, model))


@pytest.mark.parametrize("name", cases.CHECKPOINTS)
def test_lightning_checkpoints_load_and_resume(name):
    model, x = getattr(learned, name).load_from_checkpoint(FOLDER / f"{name}.ckpt", "cpu"), cases.signal()
    check(name, model(model.spec(x), cases.LENGTH).detach())
    trainer = lightning.Trainer(accelerator="cpu", max_steps=4, barebones=True)
    trainer.fit(model, torch.utils.data.DataLoader(x, 2), ckpt_path=FOLDER / f"{name}.ckpt")
    assert trainer.optimizers[0].state_dict()["state"][0]["step"] == 4


@pytest.mark.parametrize("family", cases.FAMILIES)
@pytest.mark.parametrize(("precision", "tolerance"), [("float16", 1e-2), ("float32", 1e-5), ("float64", 1e-12)])
def test_measurement_files(family, precision, tolerance):
    magnitude, spec, rate, length, signs = files.load_measurement(FOLDER / f"{family}-{precision}.npz")
    x = cases.signal()[:1, :60].to(magnitude.dtype)
    assert (rate, length) == (cases.RATE, 60)
    for measure in (spec, pr.STFTMagnitude(cases.FAMILIES[family]())):
        torch.testing.assert_close(measure(x), magnitude, atol=tolerance, rtol=0)
    restored = files.restore_signs(pr.InverseSTFTMagnitude(spec, n_iter=8)(magnitude, length), spec, signs)
    assert snr(x, restored) >= 20 and (x * restored).sum() > 0


def test_names_and_arguments():
    """A released call means what it meant: nothing is gone or has moved, and what is new is optional."""
    present = cases.interface()
    for path, released in json.loads((FOLDER / "interface.json").read_text()).items():
        released = [[name, kind, WIDER_DEFAULTS.get((path, name), default)] for name, kind, default in released]
        assert [p for p in released if p not in present[path]] == [], path
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert present[path][: len(positional)] == positional, path
        assert all(p[2] is not None or p[1].startswith("VAR") for p in present[path] if p not in released), path


def test_flags():
    present, released = cases.flags(), json.loads((FOLDER / "flags.json").read_text())
    for flag, (count, default, choices, required) in released.items():
        assert present[flag][:2] == [count, default] and set(choices) <= set(present[flag][2]), flag
        assert required or not present[flag][3], flag
    assert [flag for flag, entry in present.items() if entry[3] and flag not in released] == []
