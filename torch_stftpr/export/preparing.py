"""A model as it is exported: which of our layers cannot be, and what changes in the others for that time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn

from ..core.module import TableModule
from ..multiwindow.auto import InverseSTFTMagnitude
from ..multiwindow.lattice import LatticeMethod
from ..multiwindow.paper.ambiguity_inversion import AmbiguityInversion
from ..pipeline.spectrogram import SpectrogramInversion
from ..pipeline.stream import StreamingSpectrogramInversion
from ..stft.stream import Stream
from ..stretch import PitchShift, Stretch
from .lowering import Lowering

_NO_EXPORT: dict[Any, str] = {
    StreamingSpectrogramInversion: "keeps a state between calls. Export it alone, with lookahead=0",
    Stream: "keeps a state between calls. Export the module that it holds",
    AmbiguityInversion | LatticeMethod: "builds tables for each length. Use PolarizedWindows",
    Stretch | PitchShift: "places its frames by the length. Keep it outside the exported model",
}


def refuse_what_cannot(model: nn.Module) -> None:
    """Raise if the ``model`` holds a layer that does not export."""
    for name, module in model.named_modules(prefix="model"):
        reasons = [reason for kinds, reason in _NO_EXPORT.items() if isinstance(module, kinds)]
        if isinstance(module, InverseSTFTMagnitude) and not module.spec.onesided:
            reasons.append("returns complex numbers, which ONNX lacks. Measure with onesided=True")
        if isinstance(module, InverseSTFTMagnitude) and module.robust:
            reasons.append("solves linear systems, which ONNX lacks. Set robust=False")
        if isinstance(module, SpectrogramInversion) and module.rand_init:
            reasons.append("starts from random phases. Set rand_init=False")
        if reasons:
            holder = model.get_submodule(name.rpartition(".")[0].partition(".")[2])
            within = (
                f" in a {type(holder).__name__}" if isinstance(holder, TableModule) and holder is not module else ""
            )
            raise ValueError(f"each layer must export, but {name}, a {type(module).__name__}{within}, {reasons[0]}.")


@contextmanager
def for_inference(model: nn.Module) -> Iterator[None]:
    """A context in which the ``model`` is in evaluation mode, and inverts spectrograms by their pyramid."""
    with ExitStack() as stack:
        for module in model.modules():
            stack.callback(setattr, module, "training", module.training)
            module.training = False
            if isinstance(module, SpectrogramInversion):
                stack.callback(setattr, module, "synchronisation", module.synchronisation)
                module.synchronisation = "pyramid"
        yield


@contextmanager
def lowered(model: nn.Module) -> Iterator[None]:
    """A context in which our layers in the ``model`` run under ``Lowering``. The exporter sees to the others."""
    lowering = Lowering()
    running: list[nn.Module] = []

    def enter(module: nn.Module, *_: Any) -> None:
        if not running:
            lowering.__enter__()
        running.append(module)

    def leave(*_: Any) -> None:
        running.pop()
        if not running:
            lowering.__exit__(None, None, None)

    def leave_all() -> None:
        while running:  # After an error, since torch runs no always_call hook while it exports.
            leave()

    with ExitStack() as stack:
        stack.callback(leave_all)
        for module in model.modules():
            if isinstance(module, TableModule):
                stack.enter_context(module.register_forward_pre_hook(enter))
                stack.enter_context(module.register_forward_hook(leave, always_call=True, prepend=True))
        yield
