"""A measurement's settings as plain data, and back."""

import json
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...core import checks
from ...stft.framing import PAD_MODES, Framing
from ...stft.measurement import STFTMagnitude
from ...stft.windows import CustomWindows, FractionalGaussWindows, HermiteWindows, PolarizedWindows, Windows


def describe(spec: STFTMagnitude) -> tuple[dict[str, Any], NDArray[Any] | None]:
    """The settings for JSON, and the window samples where no formula gives them."""
    windows = spec.windows
    samples = None
    if not spec.onesided:
        raise ValueError("a measurement file holds real audio, but the measurement is two-sided. Use onesided=True.")
    own: dict[str, Any]
    if isinstance(windows, PolarizedWindows):
        own = {"family": "polarized"}
        left = (windows.n_fft - windows.win_length) // 2
        samples = windows.window[left : left + windows.win_length].cpu().numpy()
    elif isinstance(windows, HermiteWindows):
        own = {"family": "hermite", "degrees": windows.degrees, "dt": windows.dt, "offset": windows.offset}
    elif isinstance(windows, FractionalGaussWindows):
        own = {"family": "gauss", "angles": windows.angles, "dilation": windows.dilation}
        own |= {"dt": windows.dt, "offset": windows.offset}
    else:
        own = {"family": "custom"}
        samples = windows.snapshot().numpy()
    shared = {"n_windows": windows.n_windows, "n_fft": windows.n_fft, "hop_length": windows.hop_length}
    return own | shared | {"power": spec.power, "pad_mode": spec.framing.pad_mode}, samples


def declared_shape(settings: dict[str, Any], length: int) -> tuple[int, int, int]:
    """The ``(window, freq, frame)`` that ``settings`` give, found without building the windows, which may take long."""
    family = checks.one_of("family", settings["family"], ("polarized", "hermite", "gauss", "custom"))
    hop = checks.integer("hop_length", settings["hop_length"])
    pad_mode = settings["pad_mode"]
    framing = Framing(settings["n_fft"], hop, checks.one_of("pad_mode", pad_mode, PAD_MODES))
    count = {"polarized": 5, "hermite": len(settings.get("degrees", ()))}.get(family, settings["n_windows"])
    return count, framing.n_fft // 2 + 1, framing.n_frames(length)


def _window_function(values: Tensor) -> Callable[..., Tensor]:
    """A function that returns ``values``, with the name of the usual window that they are, if any."""

    def stored_window(win_length: int, dtype: torch.dtype) -> Tensor:
        return values

    for usual in (torch.hann_window, torch.hamming_window, torch.blackman_window, torch.bartlett_window):
        if any(torch.allclose(usual(len(values), p).double(), values.double(), atol=1e-6) for p in (True, False)):
            stored_window.__name__ = usual.__name__
    return stored_window


@lru_cache(maxsize=16)
def shared_spec(settings: str, samples: bytes, dtype: str) -> STFTMagnitude:
    """The inverse of ``describe``. Files with the same settings share the result, and so share batches."""
    s = json.loads(settings)
    values = torch.from_numpy(np.frombuffer(samples, dtype).copy())
    sizes = (s["n_fft"], s["hop_length"])
    family = s["family"]
    windows: Windows
    if family == "polarized":
        windows = PolarizedWindows(*sizes, window_fn=_window_function(values), win_length=len(values))
    elif family == "hermite":
        windows = HermiteWindows(s["degrees"], *sizes, dt=s["dt"], offset=s["offset"])
    elif family == "gauss":
        grid = {"dt": s["dt"], "offset": s["offset"]}
        windows = FractionalGaussWindows(s["n_windows"], s["dilation"], *sizes, angles=s["angles"], **grid)
    else:
        windows = CustomWindows(values.reshape(-1, sizes[0]), sizes[1])
    return STFTMagnitude(windows, power=s["power"], pad_mode=s["pad_mode"])
