"""Builds the modules, and chooses the device, that the command's arguments ask for."""

from argparse import Namespace
from importlib import import_module
from typing import Any, NamedTuple

import torch

from ..multiwindow.auto import InverseSTFTMagnitude
from ..multiwindow.paper.algorithms import PartitionedInversion, SummedInversion
from ..multiwindow.paper.ambiguity_inversion import has_every_shift
from ..pipeline.vocoder import VOCODER_OPTIONS
from ..stft.measurement import STFTMagnitude
from ..stft.windows import FractionalGaussWindows, HermiteWindows, PolarizedWindows, Windows
from .messages import flag

_SIZES = ("n_fft", "degrees", "n_windows", "dilation")
# The families that take each option.
_OWNERS = {
    "degrees": ("hermite",),
    "n_windows": ("gauss",),
    "dilation": ("gauss",),
    "dt": ("hermite", "gauss"),
    "for_audio": ("hermite", "gauss"),
}
_OF_THE_PAPER: dict[str, type[SummedInversion | PartitionedInversion]] = {
    "summed": SummedInversion,
    "partitioned": PartitionedInversion,
}
_NAMES = {SummedInversion: "summed (Algorithm 1)", PartitionedInversion: "partitioned (Algorithm 2)"}

AnyInversion = InverseSTFTMagnitude | SummedInversion | PartitionedInversion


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
    """Import torchaudio, or explain that its release does not match torch's."""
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
    """The vocoder's options that were given on the command line. Raises if the vocoder is off."""
    given = [name for name in VOCODER_OPTIONS if getattr(arguments, name)]
    if given and not arguments.vocoder:
        raise ValueError(f"{flag(given[0])} is an option of the vocoder, which is off. Add --vocoder, or drop it.")
    return dict.fromkeys(given, True)


class Choice(NamedTuple):
    """The options that choose an inversion."""

    algorithm: str | None
    n_iter: int
    robust: bool

    def inversion(self, spec: STFTMagnitude) -> AnyInversion:
        """The inversion of ``spec``. Raises if the algorithm does not fit it."""
        if self.algorithm and not has_every_shift(spec):
            raise ValueError(
                f"--algorithm {self.algorithm} needs hermite or gauss windows with a frame at every sample, but these "
                f"are {spec.windows}. Measure with --windows gauss or hermite at hop 1, or drop --algorithm."
            )
        if self.algorithm not in _OF_THE_PAPER:
            return InverseSTFTMagnitude(spec, n_iter=self.n_iter, robust=self.robust)
        if self.n_iter or self.robust:
            raise ValueError(
                f"--algorithm {self.algorithm} is direct, so --n-iter and --robust do not apply. Drop them, or use "
                "--algorithm least-squares."
            )
        invert = _OF_THE_PAPER[self.algorithm](spec)
        if invert.gaps:
            raise ValueError(
                f"--algorithm {self.algorithm} needs windows that cover the signal, but {spec.windows} fall short. "
                "Use summed with gauss windows and partitioned with hermite windows, at their defaults or with more "
                "of them; or use least-squares."
            )
        return invert


def name_of(invert: AnyInversion) -> str:
    """The name of an inversion's algorithm, as the command prints it."""
    if isinstance(invert, InverseSTFTMagnitude):
        return invert.method + (f", then {invert.n_iter} iterations of refinement" if invert.n_iter else "")
    return _NAMES[type(invert)]
