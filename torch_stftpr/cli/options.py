"""From arguments to modules and devices."""

from argparse import Namespace
from importlib import import_module
from typing import Any

import torch

from ..measurement import STFTMagnitude
from ..windows import FractionalGaussWindows, HermiteWindows, PolarizedWindows
from .messages import flag

VOCODER_OPTIONS = ("full_band", "predicted")


def measurement(arguments: Namespace) -> STFTMagnitude:
    """The measurement that the window options describe."""
    family = arguments.windows
    n_fft = arguments.n_fft
    hop = arguments.hop_length
    for option, owner in (("degrees", "hermite"), ("n_windows", "gauss"), ("dilation", "gauss")):
        if getattr(arguments, option) is not None and family != owner:
            raise ValueError(f"{flag(option)} is not an option of {family} windows. Add --windows {owner}.")
    if family == "polarized":
        return STFTMagnitude(PolarizedWindows(n_fft or 512, hop))
    dense = hop in (None, 1)
    hop = hop or 1
    if family == "hermite":
        degrees = arguments.degrees or ([0, 5, 10, 15, 20] if dense else [0, 1, 2, 3])
        return STFTMagnitude(HermiteWindows(degrees, n_fft or (64 if dense else 16 * hop), hop))
    count = arguments.n_windows or (10 if dense else 4)
    dilation = (4 if dense else 2) if arguments.dilation is None else arguments.dilation
    return STFTMagnitude(FractionalGaussWindows(count, dilation, n_fft or (32 if dense else 16 * hop), hop))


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
