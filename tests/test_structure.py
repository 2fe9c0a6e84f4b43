"""The rules that keep the source easy to enter: the order of its folders, the depth of a call, and its warnings."""

import ast
import inspect
import pickle
import pickletools
import warnings
from importlib.util import resolve_name

import pytest
import torch
import torchaudio.transforms as T
from families import FAMILIES
from support import ROOT, noise
from torch import nn

import torch_stftpr as pr
from torch_stftpr import recipes

PACKAGE = ROOT / "torch_stftpr"
# A folder or file at the top of the package may import only those that stand before it.
ORDER = [
    "core",
    "stft",
    "metrics",
    "losses",
    "signals",
    "phase",
    "multiwindow",
    "solvers",
    "pipeline",
    "frontends",
    "recipes",
    "functional",
    "stretch",
    "analysis",
    "files",
    "export",
    "_api",
    "_releases",
    "cli",
    "__main__",
]
MEL = T.MelSpectrogram(16000, 512, hop_length=128, n_mels=40)


def imported(path):
    """The names at the top of the package that the file imports."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}".split(".")[1] for alias in node.names)


def test_the_folders_import_in_one_direction():
    paths = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    pairs = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), name) for path in paths for name in imported(path)
    }
    assert ("pipeline", "solvers") in pairs
    assert [(own, name) for own, name in pairs if name != "__version__" and ORDER.index(name) > ORDER.index(own)] == []


@pytest.mark.parametrize("build", [pr.MelSpectrogramInversion, pr.MelVocoder, pr.inverse_of])
def test_solve_is_four_calls_from_forward(build, monkeypatch):
    layer, stacks = build(MEL), []
    solve = layer.inversion.solver.solve
    monkeypatch.setattr(
        layer.inversion.solver, "solve", lambda *given: stacks.append(inspect.stack(0)) or solve(*given)
    )
    layer(MEL(noise(2000)))
    assert [frame.function for frame in stacks[0]].index("forward") == 4


@pytest.mark.parametrize("vocoder", [False, True])
def test_a_padded_transform_is_inverted_as_its_plain_module_inverts_it(vocoder):
    mel = T.MelSpectrogram(16000, 512, hop_length=128, n_mels=40, pad=100)
    plain, values = (pr.MelVocoder if vocoder else pr.MelSpectrogramInversion)(mel), mel(noise(2, 3001))
    assert torch.equal(pr.inverse_of(mel, vocoder=vocoder)(values, 3001), plain(values, 3001))
    values = mel.spectrogram(noise(3001))
    plain = pr.SpectrogramInversion(512, hop_length=128, window_fn=lambda _: mel.spectrogram.window, pad=100)
    assert torch.equal(pr.inverse_of(mel.spectrogram)(values), plain(values))


def with_gradient():
    return pr.MelSpectrogramInversion(MEL)(MEL(noise(2000)).requires_grad_())


WARNED = {
    "logarithms": lambda: nn.Sequential(pr.MelSpectrogramInversion(MEL, n_iter=0))(MEL(noise(2000) / 99).log()),
    "decibels": lambda: pr.inverse_of(nn.Sequential(MEL, T.AmplitudeToDB()), n_iter=0)(torch.rand(40, 5)),
    "frames": lambda: pr.SpectrogramInversion(64, 0)(torch.rand(33, 20), 20),
    "implausible": lambda: recipes.whisper(n_iter=0)(9 * noise(80, 30) - 20),
    "cepstra": lambda: pr.inverse_of(T.MFCC(n_mfcc=13, melkwargs={"n_mels": 40})),
    "vocoder": lambda: recipes.tacotron(vocoder=True),
    "coverage": lambda: pr.InverseSTFTMagnitude(pr.STFTMagnitude(pr.HermiteWindows([0], 64))),
    "lattice": lambda: pr.InverseSTFTMagnitude(pr.STFTMagnitude(pr.HermiteWindows([0], 64, 16))),
    "channels last": lambda: pr.PitchShift(16000, 1)(noise(100, 2)),
    "chaos": lambda: with_gradient().sum().backward(),
}


@pytest.mark.parametrize("name", WARNED)
def test_a_warning_names_the_callers_line(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        WARNED[name]()
    assert {(warning.filename, warning.lineno) for warning in caught} == {
        (__file__, WARNED[name].__code__.co_firstlineno)
    }


def test_only_one_file_calls_pythons_warn():
    users = [path.name for path in PACKAGE.rglob("*.py") if "warnings.warn(" in path.read_text(encoding="utf-8")]
    assert users == ["warning.py"]


def classes_in(model):
    """The package's classes that a pickle of the ``model`` names."""
    names = [argument for op, argument, _ in pickletools.genops(pickle.dumps(model, 2)) if op.name == "GLOBAL"]
    return {name.split()[1] for name in names if name.startswith("torch_stftpr")}


def test_a_pickle_names_only_public_classes():
    vocoder = pr.MelVocoder(
        T.MelSpectrogram(16000, 512, hop_length=128, n_mels=40, f_max=5000), full_band=True, predicted=True
    )
    stream = pr.StreamingSpectrogramInversion(vocoder)
    stream(torch.rand(40, 9))
    assert classes_in(vocoder) == {"MelVocoder"} and len(pickle.dumps(vocoder)) < 100_000
    assert classes_in(stream) == {"MelVocoder", "StreamingSpectrogramInversion"}
    inversions = [
        family.build()[1] for name, family in FAMILIES.items() if name not in ("chain", "vocoder with its options")
    ]
    assert classes_in([*inversions, pr.PitchShift(16000, 2)]) <= set(pr.__all__)


class Gained(pr.SpectrogramInversion):
    def __init__(self, gain):
        self.note = "set first"
        super().__init__(64, window_fn=lambda length: torch.ones(length), hold_phase=True)
        self.gain = nn.Parameter(torch.tensor(gain))
        self.register_buffer("calls", torch.zeros(()))
        self.head = nn.Linear(1, 1)

    def forward(self, values):
        return self.gain * super().forward(values)


def halved(_module, _input, output):
    return output / 2


def test_a_pickle_keeps_what_was_set_learned_and_added_since():
    model, values = Gained(3.0).eval(), torch.rand(33, 9)
    model.n_iter, model.power, model.label = 3, 1.5, "mine"
    model.register_forward_hook(halved)
    for _ in range(2):  # A module that was loaded can be pickled again.
        loaded = pickle.loads(pickle.dumps(model))
        assert torch.equal(loaded(values), model(values)) and repr(loaded) == repr(model)
        assert (loaded.note, loaded.label, list(loaded.state_dict())) == ("set first", "mine", list(model.state_dict()))
        assert not any(part.training for part in loaded.modules())
        model = loaded
        model.momentum = 0.5


def test_a_pickle_keeps_a_changed_threshold_and_a_changed_chain():
    invert = pr.LeastSquaresInversion(pr.STFTMagnitude(pr.HermiteWindows([0, 3, 6, 9], 36)))
    invert.eps, invert.completion_rounds = 0.01, 2
    chain = pr.inverse_of(MEL)
    for _ in range(2):
        chain.before.append(nn.ReLU())
        chain.invert.n_iter -= 1
        before = repr([invert, chain]), invert.n_lags
        invert, chain = pickle.loads(pickle.dumps([invert, chain]))
        assert (repr([invert, chain]), invert.n_lags) == before


def test_a_pickle_returns_to_its_device():
    loaded = pickle.loads(pickle.dumps(pr.MelVocoder(MEL).to("meta")))
    assert loaded.window.is_meta and loaded.to_empty(device="cpu")(MEL(noise(2000))).isfinite().all()
