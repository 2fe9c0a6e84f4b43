"""The base class of the inversions of one window, which holds their settings and their solver."""

import math
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..core import checks
from ..core.numerics import modulus
from ..core.runtime import is_differentiated, recomputed
from ..solvers.settings import Settings
from ..solvers.solver import Solver
from ..solvers.vocoder.post_filter import PostFilter
from ..stft.windows.ordinary import unpadded
from .chain import Chain, Request
from .driver import invert
from .gradients import held_change, off_zero, warn_of_chaos

SCALES = ("linear", "log", "log10", "db")


def to_amplitude(values: Tensor, scale: str, power: float) -> Tensor:
    """``values`` on a linear scale and at power 1. Decibels are those of the power, whatever the ``power``."""
    if scale == "linear":
        return modulus(values, 1 / power)
    return (values * nepers_per_unit(scale, power)).exp()


def nepers_per_unit(scale: str, power: float) -> float:
    """The factor that takes a logarithmic ``scale`` of magnitudes at that ``power`` to the log of their amplitude."""
    return {"log": 1 / power, "log10": math.log(10) / power, "db": math.log(10) / 20}[scale]


def of_the_solver(name: str) -> Any:
    """A property that reads and sets the solver's attribute of that ``name``."""
    return property(lambda self: getattr(self.solver, name), lambda self, value: setattr(self.solver, name, value))


class OneWindowInversion(Chain):
    """Inverts the magnitudes of one window by a ``solver``. The public subclasses build the solver."""

    fixed: tuple[str, ...] = ("n_fft", "win_length", "hop_length", "center", "pad_mode", "normalized", "pad")
    validators = {
        "n_iter": checks.count,
        "scale": checks.choice(*SCALES),
        "hold_phase": checks.optional_flag,
        "stereo": checks.switch,
    }
    n_iter = of_the_solver("n_iter")
    length: int | None = None  # of the result, unless the call gives one

    def __init__(
        self,
        settings: Settings,
        solver: Solver,
        scale: str = "linear",
        hold_phase: bool | None = None,
        stereo: bool = False,
    ) -> None:
        super().__init__()
        self.solver = solver
        self.before = self.after = ()
        self.post_filter: PostFilter | None = None
        self.n_rows = settings.n_rows
        self.n_fft = settings.n_fft
        self.win_length = settings.win_length
        self.hop_length = settings.hop_length
        self.power = settings.power
        self.center = settings.center
        self.pad_mode = settings.pad_mode
        self.normalized = settings.normalized
        self.pad = settings.pad
        self.framing = settings.framing
        self.scale = scale
        self.hold_phase = hold_phase
        self.stereo = stereo

    @property
    def window(self) -> Tensor:
        """The window ``(n_fft,)``, in double precision."""
        return self.solver.grid.window

    @property
    def inversion(self) -> "OneWindowInversion":
        return self

    def forward(
        self, specgram: Tensor, length: int | None = None, *, lengths: Tensor | None = None, start: Tensor | None = None
    ) -> Tensor:
        """Takes a spectrogram ``(..., freq, frame)``, and returns its sound ``(..., length)``.

        Args:
            specgram: the magnitudes.
            length: the samples of the result; by default any that the module has, or else the fewest for these frames.
            lengths: the samples of each item of a padded batch. The result is zero after them.
            start: a waveform whose phases the iteration begins with, in place of the estimated ones.
        """
        values = self.rows_first(specgram)
        request = Request(self.length if length is None else length, lengths, start)
        return invert(self, values, self.checked(request, values))

    def rows_first(self, features: Any, is_chunk: bool = False) -> Tensor:
        is_empty = is_chunk and isinstance(features, Tensor) and features.shape[-1:] == (0,)
        self.check(F.pad(features, (0, 1)) if is_empty else features)
        return features

    @property
    def streams(self) -> bool:
        """Whether the solver can open a stream."""
        return type(self.solver).open_stream is not Solver.open_stream

    def check(self, values: Tensor) -> None:
        """Raise if ``values`` are not laid out as this module's input."""
        checks.magnitudes(values, self.n_fft, self.n_rows)

    def channels(self, values: Tensor) -> int:
        """The number of audio channels of ``values`` that are to come back in phase: 1, unless ``stereo`` is set."""
        return checks.stereo_channels(values, 2) if self.stereo else 1

    def amplitude(self, values: Tensor, mask: Tensor | None) -> Tensor:
        """The input ``(batch, frame, freq or mel)`` as the solver takes it: on a linear scale, and at power 1."""
        amplitude = to_amplitude(values, self.scale, self.power)
        return self.solver.used_rows((amplitude if mask is None else amplitude * mask).contiguous())

    def with_gradient(self, padded: Tensor, values: Tensor, mask: Tensor | None) -> Tensor:
        """The solver's signal for the input ``values``, with the gradient that ``hold_phase`` asks for."""
        if self.hold_phase and is_differentiated(values):
            return padded + recomputed(self._held_change, values, padded, mask)
        if self.hold_phase is None:
            warn_of_chaos(padded, self.n_iter)
        return padded

    def _held_change(self, values: Tensor, padded: Tensor, mask: Tensor | None) -> Tensor:
        window = self.solver.grid.table("window", padded)
        values = off_zero(values, self.power) if self.scale == "linear" and self.power > 1 else values
        return held_change(self.amplitude(values, mask), self.solver.per_bin, padded, window, self.framing, mask)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Pass over what ``GriffinLim`` and ``InverseMelScale`` stored in this place, unless it is another window."""
        own = unpadded(self.solver.grid.constant("window"), self.win_length)
        *_, errors = args
        for key in [key for key in state_dict if key.startswith(prefix) and key.rpartition(".")[2] in ("window", "fb")]:
            stored = state_dict.pop(key).cpu().double()
            if key.endswith("window") and (stored.shape != own.shape or (stored - own).abs().max() > 0.01 * own.max()):
                errors.append(
                    f"{key} must be this module's window of {self.win_length} samples, but is another one of "
                    f"{stored.numel()}. Build the module with the checkpoint's win_length and window_fn."
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _settings(self, names: str) -> str:
        names += " center" + " pad" * (self.pad > 0) + " pad_mode normalized scale hold_phase stereo"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names.split())
