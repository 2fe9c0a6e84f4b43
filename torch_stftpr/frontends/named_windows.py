"""The windows that other tools know by name, in double precision."""

import math
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ..core import checks

# Windows that are sums of cosines, by the weight of each.
_COSINES = {"boxcar": (1.0,), "hann": (0.5, 0.5), "hamming": (0.54, 0.46), "blackman": (0.42, 0.5, 0.08)}


def _positions(length: int, periodic: bool) -> Tensor:
    """The position of each sample of a window, from 0 to 1."""
    return torch.arange(length, dtype=torch.float64, device="cpu") / (length if periodic else max(length - 1, 1))


def _cosine_sum(positions: Tensor, weights: tuple[float, ...]) -> Tensor:
    terms = [(-1) ** k * weight * (2 * math.pi * k * positions).cos() for k, weight in enumerate(weights)]
    return torch.stack(terms).sum(0)


def kaldi_window(name: str, length: int, blackman_coeff: float) -> Tensor:
    """Kaldi's windows are symmetric, except for ``"hann"``. Its default is a Hann window to the power 0.85."""
    weights = {
        "povey": _COSINES["hann"],
        "hanning": _COSINES["hann"],
        "hann": _COSINES["hann"],
        "sine": _COSINES["hann"],
        "hamming": _COSINES["hamming"],
        "rectangular": _COSINES["boxcar"],
        "blackman": (blackman_coeff, 0.5, 0.5 - blackman_coeff),
    }
    positions = _positions(length, periodic=checks.one_of("window_type", name, weights) == "hann")
    window = _cosine_sum(positions, weights[name])
    exponents = {"povey": 0.85, "sine": 0.5}
    return window.clamp_min(0) ** exponents[name] if name in exponents else window


def scipy_window(window: Any, length: int) -> Tensor:
    """A window as SciPy and librosa take it: a name, a tuple of a name and parameters, a function, or the samples."""
    if callable(window):
        window = window(length)
    if not isinstance(window, str | tuple | float):
        return torch.as_tensor(window, device="cpu").double()
    name, *parameters = window if isinstance(window, tuple) else (window,)
    positions = _positions(length, periodic=True)
    if name in _COSINES:
        return _cosine_sum(positions, _COSINES[name])
    if name in ("tukey", "tukey_periodic") and len(parameters) == 1 and 0 < parameters[0] <= 1:
        from_end = torch.minimum(positions, 1 - positions)
        return _cosine_sum((from_end / parameters[0]).clamp_max(0.5), _COSINES["hann"])
    try:
        return torch.from_numpy(import_module("scipy.signal").get_window(window, length))
    except ImportError as error:
        raise ValueError(
            f"without SciPy, window must be {', '.join(_COSINES)} or ('tukey', share), but is {window!r}. Pass its "
            "samples, or install SciPy."
        ) from error
