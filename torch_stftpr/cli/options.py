"""From arguments to modules and devices."""

from argparse import Namespace
from importlib import import_module
from typing import Any

import torch

from ..measurement import STFTMagnitude
from ..windows import FractionalGaussWindows, HermiteWindows, PolarizedWindows, Windows
from .messages import flag

VOCODER_OPTIONS = ("full_band", "predicted")
_SIZES = ("n_fft", "degrees", "n_windows", "dilation")
# The families that take each option.
_OWNERS = {
    "degrees": ("hermite",),
    "n_windows": ("gauss",),
    "dilation": ("gauss",),
    "dt": ("hermite", "gauss"),
    "for_audio": ("hermite", "gauss"),
}


def given_sizes(arguments: Namespace) -> list[str]:
    """The sizes of the windows that were typed, and a hop other than 1."""
    return [name for name in _SIZES if name in arguments.typed] + ["hop_length"] * ((arguments.hop_length or 1) > 1)


def measurement(arguments: Namespace, prefers_audio: bool = False) -> STFTMagnitude:
    """The measurement that the window options describe. With ``prefers_audio``, no sizes mean ``--for-audio``."""
    family = arguments.windows
    for option, owners in _OWNERS.items():
        if option in arguments.typed and family not in owners:
            raise ValueError(
                f"{flag(option)} is not an option of {family} windows. Add --windows {' or '.join(owners)}."
            )
    if family == "polarized":
        return STFTMagnitude(PolarizedWindows(arguments.n_fft or 512, arguments.hop_length))
    hop = arguments.hop_length or 1
    sizes = given_sizes(arguments)
    if arguments.for_audio and sizes:
        raise ValueError(f"--for-audio sets all sizes at hop 1, but {flag(sizes[0])} was given. Drop one of the two.")
    if arguments.for_audio or (prefers_audio and not sizes):
        return STFTMagnitude(_for_audio(family, arguments.dt))
    dense = hop == 1
    if family == "hermite":
        degrees = arguments.degrees or ([0, 5, 10, 15, 20] if dense else [0, 1, 2, 3])
        n_fft = arguments.n_fft or (64 if dense else 16 * hop)
        return STFTMagnitude(HermiteWindows(degrees, n_fft, hop, dt=arguments.dt))
    count = arguments.n_windows or (10 if dense else 4)
    dilation = (4 if dense else 2) if arguments.dilation is None else arguments.dilation
    n_fft = arguments.n_fft or (32 if dense else 16 * hop)
    return STFTMagnitude(FractionalGaussWindows(count, dilation, n_fft, hop, dt=arguments.dt))


def _for_audio(family: str, dt: float | None) -> Windows:
    """The ``family`` for recordings, on a grid of another ``dt`` if that is given."""
    if family == "hermite":
        hermite = HermiteWindows.for_audio()
        return hermite if dt is None else HermiteWindows(hermite.degrees, hermite.n_fft, dt=dt)
    gauss = FractionalGaussWindows.for_audio()
    return gauss if dt is None else FractionalGaussWindows(gauss.n_windows, gauss.dilation, gauss.n_fft, dt=dt)


def torchaudio() -> Any:
    """That package, whose releases each load only beside some of torch's."""
    try:
        return import_module("torchaudio")
    except (ImportError, OSError, RuntimeError) as error:
        raise ImportError(
            f"torchaudio does not load beside torch {torch.__version__}. Install the torchaudio of that version."
        ) from error


def device(arguments: Namespace) -> torch.device:
    """The device asked for, or else the GPU if there is one."""
    name = arguments.device or ("cuda" if torch.cuda.is_available() else "cpu")
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count() if name != "cpu" else 0)]
    known = ["cpu", *(["cuda", *gpus] if gpus else [])]
    if name not in known:
        raise ValueError(f"--device must be one of this machine's, but is {name!r}. Use {' or '.join(known)}.")
    return torch.device(name)


def vocoder_options(arguments: Namespace) -> dict[str, bool]:
    """Those that were given."""
    given = [name for name in VOCODER_OPTIONS if getattr(arguments, name)]
    if given and not arguments.vocoder:
        raise ValueError(f"{flag(given[0])} is an option of the vocoder, which is off. Add --vocoder, or drop it.")
    return dict.fromkeys(given, True)
