"""One ordinary window, given as torchaudio's transforms take it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core import checks
from ..framing import fit


def _samples(window_fn: Callable[..., Tensor], win_length: int, wkwargs: dict[str, Any]) -> Tensor:
    if not callable(window_fn):
        given = repr(window_fn) if isinstance(window_fn, str | tuple) else f"a {type(window_fn).__name__}"
        raise TypeError(
            f"window_fn must be a function of the length, but is {given}. Pass one such as torch.hann_window, or "
            "`lambda _: samples` for a window that you have."
        )
    with torch.device("cpu"):
        try:
            window = window_fn(win_length, **{"dtype": torch.float64, **wkwargs})
        except TypeError:
            window = window_fn(win_length, **wkwargs)
        window = torch.as_tensor(window).detach().cpu()
    if window.shape != (win_length,) or window.is_complex() or not window.isfinite().all():
        raise ValueError(
            f"window_fn must return {win_length} finite real samples, but gave {window.dtype} of shape "
            f"{tuple(window.shape)}. Pass a function such as torch.hann_window."
        )
    return window.double()


def ordinary_window(
    n_fft: int,
    hop_length: int,
    win_length: int | None,
    window_fn: Callable[..., Tensor],
    wkwargs: dict[str, Any] | None,
) -> Tensor:
    """The window that ``torch.stft`` would apply, ``(n_fft,)`` in double precision, checked to be invertible."""
    win_length = n_fft if win_length is None else checks.integer("win_length", win_length)
    if win_length > n_fft:
        raise ValueError(f"win_length must be at most n_fft={n_fft}, but is {win_length}. Raise n_fft.")
    window = _samples(window_fn, win_length, wkwargs or {})
    window = fit(F.pad(window, ((n_fft - win_length) // 2, 0)), n_fft)
    envelope = fit(window.square(), -(-n_fft // hop_length) * hop_length).view(-1, hop_length).sum(0)
    if not envelope.min() > 1e-11 * window.square().max():
        raise ValueError(
            f"overlapping windows must see every sample, but hop_length={hop_length} leaves gaps between windows of "
            f"{win_length} samples. Lower the hop."
        )
    return window


def fixed_window(samples: Tensor, name: str = "samples") -> Callable[..., Tensor]:
    """A ``window_fn`` of that ``name`` which returns these ``samples``. Unlike a lambda, it can be pickled."""
    window_fn: Any = partial(Tensor.expand, samples.clone())
    window_fn.__name__ = name
    return window_fn


def unpadded(window: Tensor, win_length: int) -> Tensor:
    """The ``win_length`` samples that ``ordinary_window`` put in the middle of the frame ``window``."""
    return window[(len(window) - win_length) // 2 :][:win_length]


def centre_of(window: Tensor) -> Tensor:
    """The sample around which the energy of ``window`` lies."""
    energy = window.square() / window.square().sum()
    return (energy * torch.arange(len(window), device=window.device)).sum()


def hann_width(window: Tensor) -> float:
    """The width of the Hann window that has the same spread in time."""
    energy = window.square() / window.square().sum()
    distance = torch.arange(len(window), device=window.device) - centre_of(window)
    return 7.07 * float(((energy * distance.square()).sum() + 1 / 12).sqrt())
