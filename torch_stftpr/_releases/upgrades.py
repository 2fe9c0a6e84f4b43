"""How the pickled state of a module of an earlier release becomes today's.

Releases up to 0.4.0 pickled every attribute. For each class, a function here reads the constructor's arguments from
those. If today's arguments or a stream's state change, raise ``PICKLE_VERSION``, and convert the older form here.
"""

import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from ..core.module import PICKLE_VERSION, package_class
from ..core.plausibility import Expected
from ..multiwindow.inversion import Inversion
from ..pipeline import feature_stages as stages
from ..pipeline.chain import Chain
from ..pipeline.inverse_chain import Layout
from ..pipeline.stream import stream_state
from ..pipeline.waveform_stages import Crop, Deemphasis, Resample
from ..stft.fading import safe_tail
from ..stft.windows.ordinary import fixed_window, unpadded
from ..stretch.speed import default_n_fft
from . import Remnant

State = dict[str, Any]

# The attributes that the package once set, and that mean nothing now. Any other unknown attribute is the user's.
_RETIRED = (
    *("_captured", "_doubt", "_frame_weight", "_gaps", "_harmonic", "_hop", "_key", "_knots", "_norm", "_prior"),
    *("_safe_tail", "fallback", "finish", "frames_first", "is_harmonic", "is_rough", "norm", "predictor", "rows"),
    *("safe_tail", "stack", "support", "unit_axes", "weights", "width"),
)


def upgraded(kind: type, state: State) -> State:
    """The ``state`` of a pickled module of the class ``kind``, in today's form."""
    version = state.get("_pickle_version", 0)
    if version > PICKLE_VERSION:
        raise ValueError(
            f"a pickle must be of version {PICKLE_VERSION} or lower, but this {kind.__name__} is of version "
            f"{version}. Install a newer torch-stftpr."
        )
    kind = package_class(kind)
    state = {"_host_tables": {}, **state, "_copies": {}}
    if kind.__name__ not in _ARGUMENTS:
        return _STATES.get(kind.__name__, dict)(state)
    old = _attributes(state)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        new = kind(**_ARGUMENTS[kind.__name__](old))
    dropped = {*new._derived, *state["_host_tables"], *(_RETIRED if isinstance(new, Chain | Inversion) else ())}
    dropped |= {name for name in state if isinstance(getattr(kind, name, None), property)}
    kept = {name: value for name, value in state.items() if name not in dropped}
    kept["_modules"] = {name: part for name, part in state["_modules"].items() if name not in dropped}
    return new.__getstate__() | kept | {"_host_tables": {}, "_placement": _placement(state)}


def _attributes(state: State) -> Any:
    """The attributes and the parts in a module's ``state``, with its tables in their precision on the CPU."""
    return SimpleNamespace(**state | state["_modules"] | state.get("_host_tables", {}))


def _placement(state: State) -> Tensor | None:
    """An empty tensor on the device of the first table in the module's ``state``, or in those of its parts."""
    own = [state[name].new_empty(0) for name in state.get("_host_tables", ())]
    parts = [_placement(vars(part)) for part in state["_modules"].values() if part is not None]
    return next((tensor for tensor in own + parts if tensor is not None), None)


def _taken(old: Any, names: str) -> State:
    """Those of the ``names`` that the release had. The others keep their defaults."""
    return {name: getattr(old, name) for name in names.split() if hasattr(old, name)}


def _hop_one(old: Any) -> State:
    """0.1.0 had only the paper's rule, and kept its threshold as ``eps``."""
    eps = old.eps if hasattr(old, "eps") else None if old.automatic else old._eps
    return _taken(old, "spec completion_rounds") | {"eps": eps}


def _one_window(old: Any) -> State:
    """The arguments of the STFT. 0.4.0 kept some in the solver and its parts, which are merged into ``old`` here."""
    if hasattr(old, "solver"):
        for part in (old.solver, *old.solver._modules.values()):
            vars(old).update(vars(_attributes(vars(part))) | vars(old))
    window_fn = fixed_window(unpadded(old.window, old.win_length))
    return _taken(old, "n_fft hop_length win_length power center pad_mode normalized pad") | {"window_fn": window_fn}


def _mel(old: Any) -> State:
    stft = _one_window(old)
    filterbank = old.mean.new_zeros(old.n_fft // 2 + 1, old.n_mels)
    filterbank[:, old.kept] = old.mean * old.sums**old.power
    return {"mel": stft | {"filterbank": filterbank, "sample_rate": old.sample_rate}}


def _stretch(old: Any) -> State:
    """0.3.0 did not note whether ``n_fft`` was given. One that equals the default is taken for that."""
    is_default = getattr(old, "long_n_fft", old.n_fft == default_n_fft(old.sample_rate))
    return _taken(old, "sample_rate rate stereo") | {"n_fft": None if is_default else old.n_fft}


_STAGES: dict[str, Callable[[Any], nn.Module]] = {
    "Affine": lambda old: stages.Affine(old.factor, old.offset),
    "AffineRows": lambda old: stages.Affine(old.factors, old.offsets),
    "ScaleRows": lambda old: stages.Affine(old.factors),
    "BelowFloor": lambda old: stages.BelowFloor(old.floor, old.drop),
    "FromDecibels": lambda old: stages.FromDecibels(old.multiplier),
    "FromLog": lambda old: stages.FromLog(offset=old.offset),
    "Power": lambda old: stages.Power(old.exponent),
    "PaddingAsSilence": lambda old: stages.AsSilence(tolerance=0.01),
    "MasksAsSilence": lambda old: stages.AsSilence(whole_frames=False),
    "FrameAsSilence": lambda old: stages.AsSilence(old.frame),
    "KeepRows": lambda old: stages.PickRows(slice(old.start, old.stop)),
    "PickRows": lambda old: stages.PickRows(old.rows),
    "PositiveHalf": lambda old: stages.PositiveHalf(2 * old.stop - 2),
    "InverseDCT": lambda old: stages.InverseDCT(torch.linalg.pinv(old.inverse).T),
    "Crop": lambda old: Crop(old.before, old.after),
    "Deemphasis": lambda old: Deemphasis(old.coeff),
    "Resample": lambda old: Resample(old.source, old.target),
}


def _stage(old: Any) -> nn.Module:
    """Today's form of an ``old`` stage. One that the user added stays as it is."""
    return _STAGES[type(old).__name__](_attributes(vars(old))) if isinstance(old, Remnant) else old


def _chain(old: Any) -> State:
    layout = Layout(**_taken(old, "rows frames_first stack unit_axes"))
    expected = Expected(*old.expected.fields) if getattr(old, "expected", None) else None
    parts = {"before": list(map(_stage, old.before)), "after": list(map(_stage, old.after))}
    return _taken(old, "invert found") | parts | {"layout": layout, "expected": expected}


_ARGUMENTS: dict[str, Callable[[Any], State]] = {
    "PolarizedWindows": lambda old: (
        _taken(old, "n_fft hop_length win_length")
        | {"window_fn": fixed_window(unpadded(old.window, old.win_length), old.window_name)}
    ),
    "HermiteWindows": lambda old: _taken(old, "degrees n_fft hop_length dt offset"),
    "FractionalGaussWindows": lambda old: _taken(
        old, "n_windows dilation n_fft hop_length dt offset" + " angles" * (not old.evenly_spaced)
    ),
    "STFTMagnitude": lambda old: _taken(old, "windows power onesided") | {"pad_mode": old.framing.pad_mode},
    "InverseSTFTMagnitude": lambda old: _taken(old, "spec n_iter robust weights"),
    **dict.fromkeys(("SummedInversion", "PartitionedInversion", "LeastSquaresInversion"), _hop_one),
    "SpectrogramInversion": lambda old: (
        _one_window(old) | _taken(old, "n_iter momentum length rand_init synchronisation scale hold_phase stereo")
    ),
    "MelSpectrogramInversion": lambda old: _mel(old) | _taken(old, "n_iter scale hold_phase stereo"),
    "MelVocoder": lambda old: _mel(old) | _taken(old, "scale stereo full_band predicted"),
    "InverseChain": _chain,
    "Stretch": _stretch,
    "PitchShift": lambda old: (
        _taken(old, "sample_rate n_steps bins_per_octave stereo")
        | {"n_fft": None if old.stretch.long_n_fft else old.n_fft}
    ),
}


def _polarized_stream(state: State) -> State:
    spec = state["_modules"]["spec"]
    tail = safe_tail(spec.framing, spec.windows.constant("window"))
    return {"_device": torch.device("cpu"), **state, "_safe_tail": tail}


def _one_window_stream(state: State) -> State:
    buffer = stream_state(state.pop("_open"))
    post_filter = stream_state(state.pop("_finishing", None))
    if buffer:
        buffer["n_committed"] = buffer.pop("n_finished")
    if post_filter:
        post_filter["counts"] = post_filter.pop("votes")
    returned = max(state["_position"] - state["_modules"]["invert"].framing.left, 0)
    return {"_returned": returned, "_states": {}, **state, "_buffer": buffer, "_post_filter": post_filter}


# For the classes that have no tables to rebuild: from the old state to today's.
_STATES: dict[str, Callable[[State], State]] = {
    "StreamingInversion": _polarized_stream,
    "StreamingSpectrogramInversion": _one_window_stream,
}
