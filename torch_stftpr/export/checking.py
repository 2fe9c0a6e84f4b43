"""The check of an exported file against its model, at other sizes than the example's."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# A relative difference below this is rounding.
_ROUNDING = 1e-3
# An iteration amplifies rounding. So the file may differ this many times as much as the model does from itself, once
# its input has changed by this share.
_MARGIN = 3.0
_NUDGE = 1e-5
# Results are compared by spectra of this size, which a sign and a drift of phase do not change.
_N_FFT = 512


def resized(x: Tensor, axis: int, size: int) -> Tensor:
    """``x``, cut or repeated to that ``size``."""
    return x.index_select(axis, torch.arange(size) % x.shape[axis])


def _results(output: Any) -> list[Tensor]:
    if isinstance(output, dict | list | tuple):
        return [x for part in (output.values() if isinstance(output, dict) else output) for x in _results(part)]
    return [output] if isinstance(output, Tensor) else []


def _spectra(x: Tensor) -> Tensor:
    frames = F.pad(torch.atleast_1d(x).double(), (_N_FFT // 2, _N_FFT // 2))
    if frames.shape[-1] < 2 * _N_FFT:
        return x.double().abs()
    return torch.fft.rfft(frames.unfold(-1, _N_FFT, _N_FFT // 2) * torch.hann_window(_N_FFT)).abs()


def _difference(expected: Tensor, found: Tensor) -> float:
    if expected.shape != found.shape or not torch.equal(expected.isnan(), found.isnan()):
        return torch.inf
    first, second = (_spectra(x.nan_to_num()) for x in (expected, found))
    return float((first - second).norm() / first.norm().clamp_min(1e-300))


def nudged(x: Tensor) -> Tensor:
    """``x``, changed by about as much as rounding changes it on its way through a model."""
    if not x.is_floating_point():
        return x
    return x * (1 + _NUDGE * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))).to(x.dtype)


def compare(expected: Tensor, again: Tensor, found: Tensor, what: str) -> None:
    """Raise unless what was ``found`` is about as near the ``expected`` as the result ``again`` of a nudged input."""
    difference = _difference(expected, found)
    allowed = min(max(_ROUNDING, _MARGIN * _difference(expected, again)), 0.5)
    if not difference <= allowed:
        raise RuntimeError(
            f"the exported file must give what the model gives, but {what} differs by {difference:.2g}, where "
            f"{allowed:.2g} is rounding. No file was written. Look for Python code that depends on a size or a value, "
            "and for random numbers."
        )


def check(session: Any, model: nn.Module, inputs: Sequence[Tensor]) -> None:
    """Raise unless the onnxruntime ``session`` gives what the ``model`` does for these ``inputs``."""
    shapes = [tuple(x.shape) for x in inputs]
    expected, again = (_results(model(*(x.clone() for x in own))) for own in (inputs, map(nudged, inputs)))
    found = session.run(None, {entry.name: x.numpy() for entry, x in zip(session.get_inputs(), inputs, strict=True)})
    for index, (own, other, theirs) in enumerate(zip(expected, again, found, strict=True)):
        compare(own, other, torch.as_tensor(theirs), f"for inputs of the shapes {shapes} its output {index}")
