"""What users wrote or stored with any release still works."""

import copy
import json
import pickle
import subprocess
import sys
from functools import cache

import cases
import learned
import lightning
import pytest
import torch
from cases import FOLDER, RELEASES
from support import sc, snr

import torch_stftpr as pr
from torch_stftpr import files
from torch_stftpr.files.paths import AUDIO_SUFFIXES
from torch_stftpr.solvers.mel import MelSolver
from torch_stftpr.solvers.spectrogram import SpectrogramSolver
from torch_stftpr.solvers.tuned import TUNING

OUTPUTS = {release: torch.load(FOLDER / release / "outputs.pt") for release in RELEASES}
BUILDERS = cases.MODELS | cases.SPECTROGRAMS | cases.LOSSES | {name: pair[0] for name, pair in cases.FED.items()}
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

# These return another sound since their weights or their first guess changed, or by the rounding of another CPU.
# For each, the power of the ordinary spectrogram that its input was made from.
BY_QUALITY = {"vocoder": 1, "vocoder with its options": 1, "vocoder stream": 1, "mel stream": 1, "stereo stream": 0.5}
# Up to 0.4.0 a short run had the schedule of a long one. With that, a stored chain gives what it gave.
EARLIER_TUNING = TUNING._replace(short_mel=TUNING.long_mel, short_linear_knots=TUNING.linear_knots)

every_release = pytest.mark.parametrize("release", RELEASES)


def stored(names):
    """A test for each of these models in each release that has it."""
    pairs = [(release, name) for release in RELEASES for name in OUTPUTS[release] if name in names]
    return pytest.mark.parametrize(("release", "name"), pairs)


@cache
def pickles(release):
    return torch.load(FOLDER / release / "models.pt", weights_only=False)


def model_of(release, name):
    """A stream moves on when it is called, so it is loaded anew."""
    return (pickles.__wrapped__ if name in cases.STREAMS else pickles)(release)[name]


def with_the_schedule_of(release, model):
    """A copy of the ``model`` whose short runs are those of the ``release``."""
    model = copy.deepcopy(model)
    for part in model.modules():
        if isinstance(part, MelSolver | SpectrogramSolver) and release in RELEASES[:4]:
            part.tuning = EARLIER_TUNING
    return model


def check(release, name, result):
    expected = OUTPUTS[release][name]
    if name in cases.SPECTROGRAMS:  # These return one of many sounds, which must be as close as the release's.
        magnitudes = [cases.amplitudes(name, x) for x in (cases.signal(), result, expected)]
        now, then = (pr.spectral_convergence(magnitudes[0], found).mean() for found in magnitudes[1:])
        # On two short signals the chaotic iteration gives or takes 2 dB, and 0.2.0 was as good as we are.
        assert now <= {"0.1.0": 1.1, "0.2.0": 1.3, "0.3.0": 1.1, "0.4.0": 1.1, "0.5.0": 1.1}[release] * then
        return
    if name in BY_QUALITY:  # Against the original sound, of which a stream returns the end.
        original = cases.signal()[:, -expected.shape[-1] :]
        wanted = cases.polarized()(original)[:, 0] ** BY_QUALITY[name]
        now, then = (pr.spectral_convergence(wanted, cases.polarized()(x)[:, 0]).mean() for x in (result, expected))
        assert result.shape == expected.shape and now <= 1.1 * then
        return
    if name in (
        "stretch",
        "stretch by default",
        "pitch shift",
    ):  # They faded in. A mended start turns all later phases.
        assert result.shape == expected.shape and sc(expected, result, 32, 8) <= -9
        return
    result = result if name in cases.LOSSES else pr.align_phase(expected, result)  # The sign is never promised.
    torch.testing.assert_close(result, expected, atol=2e-3, rtol=0)


@stored([*BUILDERS, *cases.LEARNABLE, *cases.STREAMS])
def test_pickled_models(release, name):
    old = model_of(release, name)
    for model in (old, copy.deepcopy(old).to("cpu"), pickle.loads(pickle.dumps(old))):
        check(release, name, cases.output(name, with_the_schedule_of(release, model)))


@stored(BUILDERS)
def test_a_pickled_model_is_the_one_that_its_settings_build(release, name):
    old, new = pickles(release)[name], BUILDERS[name]()
    # The chain's transform has pad=4. Up to 0.4.0 a chain cropped that off, and a new one frames around it.
    if name == "chain" and release in RELEASES[:4]:
        assert repr(old.before) == repr(new.before) and (old.invert.pad, new.invert.pad) == (0, 4)
        return
    assert repr(old) == repr(new)
    # What probing finds depends on the rounding of the CPU that stored it.
    tolerance = {"atol": 2e-3, "rtol": 0} if name.startswith("probed") else {}
    torch.testing.assert_close(cases.output(name, old), cases.output(name, new), **tolerance)


@every_release
def test_every_released_module_has_a_pickle(release):
    held = {type(module).__name__ for model in pickles(release).values() for module in model.modules()}
    released = json.loads((FOLDER / release / "interface.json").read_text())
    assert {path.split(".")[1] for path in released if path.endswith(".forward")} - held == {"Windows"}


@stored(cases.LEARNABLE)
def test_state_dicts(release, name):
    state, model = torch.load(FOLDER / release / "states.pt")[name], cases.LEARNABLE[name]()
    assert list(model.state_dict()) == list(state) == list(pickles(release)[name].state_dict())
    model.load_state_dict(state)
    assert torch.equal(model[0].windows.weight, state["0.windows.weight"])
    check(release, name, cases.output(name, model))


@stored(cases.CHECKPOINTS)
def test_lightning_checkpoints_load_and_resume(release, name):
    path = FOLDER / release / f"{name}.ckpt"
    model = getattr(learned, name).load_from_checkpoint(path, "cpu")
    check(release, name, cases.restored(name, model))
    trainer = lightning.Trainer(accelerator="cpu", max_steps=4, barebones=True)
    trainer.fit(model, cases.training_data(name), ckpt_path=path)
    assert trainer.optimizers[0].state_dict()["state"][0]["step"] == 4


@every_release
@pytest.mark.parametrize("family", cases.FAMILIES)
@pytest.mark.parametrize(("precision", "tolerance"), [("float16", 1e-2), ("float32", 1e-5), ("float64", 1e-12)])
def test_measurement_files(release, family, precision, tolerance):
    magnitude, spec, rate, length, signs = files.load_measurement(FOLDER / release / f"{family}-{precision}.npz")
    x = cases.signal()[:1, :60].to(magnitude.dtype)
    assert (rate, length) == (cases.RATE, 60)
    for measure in (spec, pr.STFTMagnitude(cases.FAMILIES[family]())):
        torch.testing.assert_close(measure(x), magnitude, atol=tolerance, rtol=0)
    restored = files.restore_signs(pr.InverseSTFTMagnitude(spec, n_iter=8)(magnitude, length), spec, signs)
    assert snr(x, restored) >= 20 and (x * restored).sum() > 0


@every_release
def test_names_and_arguments(release):
    """A released call means what it meant: nothing is gone or has moved, and what is new is optional."""
    present = cases.interface()
    for path, released in json.loads((FOLDER / release / "interface.json").read_text()).items():
        released = [[name, kind, WIDER_DEFAULTS.get((path, name), default)] for name, kind, default in released]
        if path.startswith("torch_stftpr.functional."):  # What went into *sizes and **options has a name now.
            released = [p for p in released if not p[1].startswith("VAR")]
        assert [p for p in released if p not in present[path]] == [], path
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert present[path][: len(positional)] == positional, path
        assert all(p[2] is not None or p[1].startswith("VAR") for p in present[path] if p not in released), path


@every_release
def test_flags(release):
    present, released = cases.flags(), json.loads((FOLDER / release / "flags.json").read_text())
    for flag, (count, default, choices, required) in released.items():
        assert present[flag][:2] == [count, default] and set(choices) <= set(present[flag][2]), flag
        assert required or not present[flag][3], flag
    assert [flag for flag, entry in present.items() if entry[3] and flag not in released] == []


@pytest.mark.parametrize(
    ("function", "modules"),
    [
        ("stft_magnitude", "STFTMagnitude"),
        ("summed_inversion", "STFTMagnitude SummedInversion"),
        ("partitioned_inversion", "STFTMagnitude PartitionedInversion"),
        ("least_squares_inversion", "STFTMagnitude LeastSquaresInversion"),
        ("inverse_stft_magnitude", "STFTMagnitude InverseSTFTMagnitude"),
        ("spectrogram_inversion", "SpectrogramInversion"),
        ("mel_spectrogram_inversion", "MelSpectrogramInversion MelSpectrogramInversion.from_filterbank"),
    ],
)
def test_a_function_names_every_keyword_that_it_passed_on_to_its_modules(function, modules):
    released = json.loads((FOLDER / "0.3.0" / "interface.json").read_text())
    paths = [f"torch_stftpr.{module}{call}" for module in modules.split() for call in ("", ".forward")]
    keywords = {name: default for path in paths for name, _, default in released.get(path, []) if default is not None}
    present = {name: default for name, _, default in cases.parameters(getattr(pr.functional, function))}
    assert keywords and keywords.items() <= present.items() and "hop_length" in present


def test_a_pickle_carries_its_version_and_one_from_the_future_is_refused():
    state = pr.Stretch(8000, 2).__getstate__()
    with pytest.raises(ValueError, match="Install a newer"):
        pr.Stretch.__new__(pr.Stretch).__setstate__(state | {"_pickle_version": state["_pickle_version"] + 1})


@every_release
@pytest.mark.slow
def test_the_pickles_load_in_a_process_that_has_imported_nothing(release):
    line = f"import torch; torch.load({str(FOLDER / release / 'models.pt')!r}, weights_only=False)"
    subprocess.run([sys.executable, "-W", "ignore", "-c", line], check=True, timeout=120)
