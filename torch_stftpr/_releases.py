"""All that the package knows of its earlier releases: how the modules that they pickled become today's.

A pickle holds the path of each class and the attributes of each object. If a class moves, add its old file to
``_MOVED``. If its attributes change, raise ``PICKLE_VERSION``, and add a step to ``upgrade``.

Every module imports this file, so it imports them only when it meets an old pickle.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

# 0.1.0, 0.2.0 and 0.3.0 wrote no version. Theirs counts as 0, and their attributes tell them apart.
PICKLE_VERSION = 1

_MOVED = {"inversion.polarized.method": "inversion.polarized.ways", "windows.base": "windows.family"}


class _MovedFile(ModuleType):
    """Stands under the old path of a file, and hands out the classes from its new one."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _class(_MOVED[self.__name__.partition(".")[2]], name)


sys.modules.update({f"{__package__}.{old}": _MovedFile(f"{__package__}.{old}") for old in _MOVED})


def _class(file: str, name: str) -> Any:
    return getattr(import_module(f"{__package__}.{file}"), name)


def upgrade(module: nn.Module, version: int) -> None:
    """Bring a ``module`` that was just unpickled from that ``version`` up to date. Its parts already are."""
    if version > PICKLE_VERSION:
        raise ValueError(
            f"a pickle must be of version {PICKLE_VERSION} or lower, but this {type(module).__name__} is of version "
            f"{version}. Install a newer torch-stftpr."
        )
    if version == 0:
        for kind in type(module).__mro__:
            if kind.__module__.startswith(f"{__package__}.") and kind.__name__ in _FROM_VERSION_0:
                _FROM_VERSION_0[kind.__name__](module)


def _become(old: Any, new: nn.Module, device: torch.device) -> None:
    """Give ``old`` the attributes and the parts of ``new``. It keeps its hooks, its mode, and what a subclass added."""
    state = vars(old)
    for name in old._host_tables:
        del state[name]
    own = {name: state[name] for name in vars(nn.Module()) if name in state}
    own["_modules"].update(new.train(old.training).to(device)._modules)
    state.update(vars(new) | own)


def _polarized_windows(windows: Any) -> None:
    if "factors" not in vars(windows):  # 0.1.0
        factors = _class("windows.polarized", "mix_factors")(windows.constant("carrier"))
        windows.register_table("factors", factors, windows.window.device)


def _hop_one(invert: Any) -> None:
    state = vars(invert)
    state["_cache"] = _class("inversion.paper.tables", "Cache")()
    if "eps" in state:  # 0.1.0 had only the paper's rule.
        state.update(automatic=False, _eps=state.pop("eps"))
    if "_gaps" in state:  # Before 0.3.0.
        missing, folded = state.pop("_gaps")
        lags = _class("inversion.paper.coverage", "Lags")
        state["_lags"] = lags(state.pop("n_lags"), missing, folded, state["_eps"])


def _best_inversion(invert: Any) -> None:
    if vars(invert).pop("_key", None) is None:  # 0.1.0 kept the method's tables here.
        new = _class("inversion.auto", "InverseSTFTMagnitude")(invert.spec, n_iter=invert.n_iter, robust=invert.robust)
        _become(invert, new, invert.spec.windows.device)
    elif "least_squares" in invert._modules:  # HopOneMethod was a LeastSquaresInversion, and now holds one.
        kind = _class("inversion.paper", "LeastSquaresInversion")
        held = kind.__new__(kind)
        held.__setstate__(vars(invert._modules["least_squares"]))
        invert._modules["least_squares"] = held


def _one_window_arguments(invert: Any) -> dict[str, Any]:
    """The arguments that the inversions of one window share. Those that a release lacked keep their defaults."""
    state = vars(invert)
    window = invert.constant("window")[(invert.n_fft - invert.win_length) // 2 :][: invert.win_length]
    names = ("n_fft", "hop_length", "win_length", "power", "center", "pad_mode", "normalized")
    return {name: state[name] for name in names if name in state} | {"window_fn": lambda _: window}


def _taken(state: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: state.pop(name) for name in names.split() if name in state}


def _spectrogram(invert: Any) -> None:
    arguments = _one_window_arguments(invert)
    arguments |= _taken(vars(invert), "n_iter momentum length rand_init synchronisation scale hold_phase stereo")
    new = _class("inversion.spectrogram", "SpectrogramInversion")(**arguments)
    _become(invert, new, vars(invert)["window"].device)


def _filterbank(invert: Any) -> Tensor:
    filterbank = invert.constant("mean").new_zeros(invert.n_fft // 2 + 1, invert.n_mels)
    filterbank[:, invert.constant("kept")] = invert.constant("mean") * invert.constant("sums") ** invert.power
    return filterbank


def _mel(invert: Any) -> None:
    mel = {"pad": invert.pad, "sample_rate": invert.sample_rate, "filterbank": _filterbank(invert)}
    settings = _class("inversion.spectrogram.settings", "Settings")(**_one_window_arguments(invert), **mel)
    options = _taken(vars(invert), "n_iter scale hold_phase stereo")
    vocoder = _class("inversion.vocoder", "MelVocoder")
    if isinstance(invert, vocoder):
        vars(invert).pop("fallback", None)
        _taken(invert._modules, "fallback predictor weights")
        new = vocoder(settings, scale=options["scale"], stereo=options["stereo"])
    else:
        new = _class("inversion.spectrogram", "MelSpectrogramInversion")(settings, **options)
    _become(invert, new, vars(invert)["window"].device)


def _polarized_stream(stream: Any) -> None:
    state = vars(stream)
    state["_safe_tail"] = _class("inversion.fading", "safe_tail")(
        stream.spec.framing, stream.windows.constant("window")
    )
    state.setdefault("_device", torch.device("cpu"))


def _one_window_stream(stream: Any) -> None:
    if stream._open is not None:
        stream._open.solver = vars(stream._open).pop("invert").solver
        stream._open.tuning = stream.tuning
    returned = max(stream._position - stream.invert.framing.left, 0)
    vars(stream).update(_finishing=None, _returned=returned, _states={})


def _resample(step: Any) -> None:
    step.reverse = _class("resampling", "Resampler")(step.target, step.source).to(step.resample.filters.device)


def _stretch(stretch: Any) -> None:
    """It did not note whether its ``n_fft`` was given. One that equals the default is taken for that."""
    is_default = stretch.n_fft == _class("stretch.speed", "default_n_fft")(stretch.sample_rate)
    options = {"n_fft": None if is_default else stretch.n_fft, "stereo": stretch.stereo}
    new = _class("stretch", "Stretch")(stretch.sample_rate, stretch.rate, **options)
    _become(stretch, new, stretch.window.device)


def _pitch_shift(shift: Any) -> None:
    """Its ratio could be several cents off."""
    options = {"n_fft": None if shift.stretch.long_n_fft else shift.n_fft, "stereo": shift.stereo}
    new = _class("stretch", "PitchShift")(shift.sample_rate, shift.n_steps, shift.bins_per_octave, **options)
    _become(shift, new, shift.stretch.window.device)


_FROM_VERSION_0 = {
    "PitchShift": _pitch_shift,
    "Resample": _resample,
    "Stretch": _stretch,
    "PolarizedWindows": _polarized_windows,
    "AmbiguityInversion": _hop_one,
    "InverseSTFTMagnitude": _best_inversion,
    "SpectrogramInversion": _spectrogram,
    "MelSpectrogramInversion": _mel,
    "StreamingInversion": _polarized_stream,
    "StreamingSpectrogramInversion": _one_window_stream,
}
