"""What a call does around the solver of one window: checks, scales, batches, stereo, gradients and pieces."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ... import _checks
from ..._memory import is_long
from ..._module import TableModule
from ..._numerics import no_autocast, unit_gain
from ..._runtime import in_blocks, is_differentiated, needs_gradient, recomputed, surely
from ...framing import fit, warn_of_counted_frames
from ..batch import Batch, check_start
from ..fading import ROUGH, fade, needs_fade
from ..pieces import Piece, invert_in_pieces
from .gradients import held_change, off_zero, warn_of_chaos
from .grid import Task
from .long_calls import invert_long
from .scales import SCALES, to_amplitude, warn_of_wrong_scale
from .settings import Settings
from .solver import Solver, Sound

if TYPE_CHECKING:
    from ..vocoder.finish import Finish


def of_the_solver(name: str) -> Any:
    """An attribute of an inversion that its solver keeps."""
    return property(lambda self: getattr(self.solver, name), lambda self, value: setattr(self.solver, name, value))


class OneWindowInversion(TableModule):
    """The magnitudes of one window to sound, by a ``solver``. The public classes build that, and name the arguments."""

    fixed: tuple[str, ...] = ("n_fft", "win_length", "hop_length", "center", "pad_mode", "normalized", "pad")
    checks = {
        "n_iter": _checks.count,
        "scale": _checks.choice(*SCALES),
        "hold_phase": _checks.optional_flag,
        "stereo": _checks.switch,
    }
    n_iter = of_the_solver("n_iter")

    def __init__(self, settings: Settings, solver: Solver, scale: str, hold_phase: bool | None, stereo: bool) -> None:
        super().__init__()
        self.solver = solver
        self.finish: Finish | None = None  # what the vocoder's options do to the solver's sound
        self.n_fft = settings.n_fft
        self.win_length = settings.win_length
        self.hop_length = settings.hop_length
        self.power = settings.power
        self.center = settings.center
        self.pad_mode = settings.pad_mode
        self.normalized = settings.normalized
        self.pad = settings.framing.zeros
        self.framing = settings.framing
        self.scale = scale
        self.hold_phase = hold_phase
        self.stereo = stereo

    @property
    def window(self) -> Tensor:
        """The window ``(n_fft,)``, in double precision."""
        return self.solver.grid.window

    def check(self, values: Tensor) -> None:
        """Raise if ``values`` are not laid out as this module's input."""
        raise NotImplementedError

    def amplitude(self, values: Tensor, mask: Tensor | None) -> Tensor:
        """The input ``(batch, frame, freq or mel)`` as the solver takes it: on a linear scale, and at power 1."""
        amplitude = to_amplitude(values, self.scale, self.power)
        return self.solver.used_rows((amplitude if mask is None else amplitude * mask).contiguous())

    def sound(self, values: Tensor, length: int | None, lengths: Tensor | None, start: Tensor | None) -> Tensor:
        """What a call returns: made at once, or in parts if it is long."""
        self.check(values)
        warn_of_counted_frames(values, self.hop_length, length, lengths)
        n_frames = values.shape[-1]
        if not self.is_long(values, n_frames, start):
            return self.at_once(values, length, lengths, start)
        if start is not None:
            check_start(start, values.shape[:-2], self.framing, n_frames)
            length = start.shape[-1] if length is None else length
        length, lengths = self.framing.output_lengths(n_frames, length, lengths, values.shape[:-2], torch.device("cpu"))
        return invert_long(self, values, length, lengths, start, self.coefficients(n_frames), self.stereo)

    def coefficients(self, n_frames: int) -> int:
        """How many the solver works on for an item of ``n_frames``."""
        return n_frames * (self.n_fft // 2 + 1)

    def is_long(self, values: Tensor, n_frames: int, start: Tensor | None) -> bool:
        """Whether a call on ``values``, which give ``n_frames``, is to be made in parts."""
        has_gradient = isinstance(start, Tensor) and needs_gradient(start) and not self.hold_phase
        n_rows = math.prod(values.shape[:-2])
        return is_long(values, n_rows, self.coefficients(n_frames), self.solver.bytes_each) and not has_gradient

    def frames_for(self, length: int) -> int:
        """The frames of a signal of ``length`` samples."""
        return self.framing.n_frames(length)

    def shortest(self, n_frames: int) -> int:
        """The default length for ``n_frames``."""
        return self.framing.output_length(n_frames, None)

    def at_once(
        self, values: Tensor, length: int | None, lengths: Tensor | None, start: Tensor | None, dropped: int = 0
    ) -> Tensor:
        """The sound of ``values``. The caller cuts the last ``dropped`` samples off, so no window need see those."""
        return self._invert(values, length, lengths, start, dropped).signal

    def invert_blocks(
        self, blocks: Iterable[Tensor], length: int, start: Tensor | None = None, dropped: int = 0
    ) -> Iterator[Tensor]:
        """The ``length`` samples ``(channel, time)`` of an input that comes in blocks ``(channel, row, frame)``."""

        def invert(piece: Piece) -> Sound:
            size = piece.length or self.shortest(piece.frames.shape[-1])
            own_start = None if start is None else fit(start[:, piece.first :], size)
            return self._invert(piece.frames, piece.length, None, own_start, dropped, piece.known, piece.first)

        return invert_in_pieces(invert, self.framing, blocks, length)

    def _invert(
        self,
        values: Tensor,
        length: int | None,
        lengths: Tensor | None,
        start: Tensor | None,
        dropped: int,
        known: Tensor | None = None,
        first: int = 0,
    ) -> Sound:
        """The sound and its first phases. A piece begins at the sample ``first``, and continues ``known`` phases."""
        self.check(values)
        warn_of_wrong_scale(values, self.scale)
        channels = _checks.stereo_channels(values, 2) if self.stereo else 1
        if start is not None:
            _checks.real_array("start", start, "(..., time)", 1)
            start = start.detach() if self.hold_phase else start
        support = (self.n_fft + self.win_length) // 2 + dropped
        batch = Batch(values.unsqueeze(-3), self.framing, support, length, lengths, start)
        if batch.values.shape[0] == 0:
            return Sound(batch.empty(batch.length), batch.values)
        with no_autocast(batch.values):
            padded, first_phases = self._padded_sound(batch, known, channels, first)
        return Sound(batch.waveforms(padded), first_phases)

    def _padded_sound(self, batch: Batch, known: Tensor | None, channels: int, first: int) -> Sound:
        """The solver's sound, with the gradient that ``hold_phase`` asks for, and with weakly seen samples faded."""
        grid = self.solver.grid
        values = batch.values[:, 0]
        amplitude = self.amplitude(values.detach() if self.hold_phase else values, batch.mask)
        padded, first_phases = self._solve_channels(amplitude, batch, known, channels)
        if self.hold_phase and is_differentiated(values):
            padded = padded + recomputed(self._held_change, values, padded, batch.mask)
        if self.hold_phase is None:
            warn_of_chaos(padded, self.n_iter)
        if needs_fade(batch, grid.safe_tail):
            padded = padded * fade(batch, grid.table("window", padded), ROUGH)
        if self.finish is not None:
            votes = self.finish.votes(amplitude, amplitude.detach().amax((1, 2), keepdim=True))
            padded = recomputed(partial(self.finish, first=first, votes=votes), padded)
        return Sound(padded, first_phases)

    def _solve_channels(
        self, amplitude: Tensor, batch: Batch, known: Tensor | None, channels: int
    ) -> tuple[Tensor, Tensor]:
        """Each run of ``channels`` items starts from the sound of its mean."""
        solve = partial(self._solve, length=_measured_length(batch), is_settling=False)
        if channels == 1 or batch.start is not None:
            return in_blocks(solve, amplitude, batch.lengths, batch.mask, batch.start, known)
        mask = None if batch.mask is None else batch.mask[::channels]
        lengths = None if batch.lengths is None else batch.lengths[::channels]
        mean = amplitude.unflatten(0, (-1, channels)).mean(1)
        middle, first_phases = in_blocks(solve, mean, lengths, mask, None, known)
        settle = partial(solve, is_settling=True)
        padded, _ = in_blocks(settle, amplitude, batch.lengths, batch.mask, middle.repeat_interleave(channels, 0), None)
        return padded, first_phases

    def _solve(
        self,
        amplitude: Tensor,
        lengths: Tensor | None,
        mask: Tensor | None,
        start: Tensor | None,
        known: Tensor | None,
        length: int,
        is_settling: bool,
    ) -> Sound:
        """The solver works at a peak near 1. Digital silence stays silent."""
        gain = unit_gain(amplitude)
        signal, phase = self.solver.solve(amplitude * gain, Task(length, lengths, mask, start, known, is_settling))
        is_audible = amplitude.detach().amax((1, 2), keepdim=True).sign()
        return Sound(signal * (self.solver.grid.norm * is_audible / gain)[:, 0], phase)

    def _held_change(self, values: Tensor, padded: Tensor, mask: Tensor | None) -> Tensor:
        window = self.solver.grid.table("window", padded)
        values = off_zero(values, self.power) if self.scale == "linear" and self.power > 1 else values
        return held_change(self.amplitude(values, mask), self.solver.per_bin, padded, window, self.framing, mask)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Pass over what ``GriffinLim`` and ``InverseMelScale`` stored in this place, unless it is another window."""
        own = self.solver.grid.constant("window")[(self.n_fft - self.win_length) // 2 :][: self.win_length]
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
        names += " center pad_mode normalized scale hold_phase stereo"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names.split())


def _measured_length(batch: Batch) -> int:
    """The length that was measured, which places the padding. A result that is cut short does not tell it."""
    framing = batch.framing
    n_frames = batch.values.shape[2]
    longest = framing.span(n_frames + 1) - framing.left - framing.right - 1
    if batch.lengths is not None:
        return longest
    shortest = framing.output_length(n_frames, None)
    return shortest if surely(batch.length <= shortest) else min(max(batch.length, shortest), longest)
