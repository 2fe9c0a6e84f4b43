"""The base class of the inversions of one window, which holds their settings and their solver."""

import math
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..core import checks
from ..core.numerics import modulus
from ..solvers.settings import Settings
from ..solvers.solver import Solver
from ..solvers.vocoder.post_filter import PostFilter
from ..stft.windows.ordinary import unpadded
from .chain import Chain
from .driver import invert
from .gradients import off_zero, relative_change
from .missing import filled
from .request import Request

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
        self,
        specgram: Tensor,
        length: int | None = None,
        *,
        lengths: Tensor | None = None,
        start: Tensor | None = None,
        reference: Tensor | None = None,
        missing: Tensor | None = None,
    ) -> Tensor:
        """Takes a spectrogram ``(..., freq, frame)``, and returns its sound ``(..., length)``.

        Args:
            specgram: the magnitudes.
            length: the samples of the result; by default any that the module has, or else the fewest for these frames.
            lengths: the samples of each item of a padded batch. The result is zero after them.
            start: a waveform whose phases the iteration begins with, and then leaves. What it lacks is estimated.
            reference: a waveform that is right in places, such as a noisy mixture or the original of an edit. Where it
                agrees with the magnitudes it comes back, and elsewhere it holds the phases as far as it deserves. Like
                ``start``, it broadcasts over the batch, and for a ``SpectrogramInversion`` may be a complex STFT.
            missing: a boolean mask that broadcasts over the input. What it marks may hold anything, and is guessed.
        """
        length = self.length if length is None else length
        return invert(self, *self.checked(specgram, Request(length, lengths, start, reference, missing)))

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

    def amplitude(self, values: Tensor, mask: Tensor | None, missing: Tensor | None = None) -> Tensor:
        """The input ``(batch, frame, freq or mel)`` as the solver takes it: linear, at power 1, and complete."""
        amplitude = to_amplitude(values, self.scale, self.power)
        amplitude = amplitude if missing is None else filled(amplitude, missing, mask)
        return self.solver.used_rows((amplitude if mask is None else amplitude * mask).contiguous())

    def with_held_gradient(
        self, padded: Tensor, stft: Tensor | None, values: Tensor, mask: Tensor | None, missing: Tensor | None
    ) -> Tensor:
        """The solver's signal ``padded``, with the gradient that its input ``values`` have if the phases are held.

        Those are the phases of the ``stft``, and by default of the signal.
        """
        grid = self.solver.grid
        values = off_zero(values, self.power) if self.scale == "linear" and self.power > 1 else values
        change = self.solver.per_bin(relative_change(self.amplitude(values, mask, missing)))
        stft = grid.analysed(padded) if stft is None else stft
        return padded + grid.synthesised(stft * change, mask)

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
