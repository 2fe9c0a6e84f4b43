"""What a call does around the solver of one window: checks, scales, batches, stereo, gradients and pieces."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from torch import Tensor

from ... import _checks
from ..._module import TableModule
from ..._numerics import no_autocast, unit_gain
from ..._runtime import in_blocks, is_differentiated, recomputed
from ..batch import Batch
from ..fading import ROUGH, fade, needs_fade
from ..pieces import invert_in_pieces
from .gradients import held_change, warn_of_chaos
from .grid import Task
from .scales import SCALES, to_amplitude, warn_of_wrong_scale
from .settings import Settings
from .solver import Solver, Sound


def of_the_solver(name: str) -> Any:
    """An attribute of an inversion that its solver keeps."""
    return property(lambda self: getattr(self.solver, name), lambda self, value: setattr(self.solver, name, value))


class OneWindowInversion(TableModule):
    """The magnitudes of one window to sound, by a ``solver``. The public classes build that, and name the arguments."""

    fixed: tuple[str, ...] = ("n_fft", "win_length", "hop_length", "center", "pad_mode", "normalized", "pad")
    checks = {"n_iter": _checks.count, "scale": _checks.choice(*SCALES), "hold_phase": _checks.optional_flag}
    n_iter = of_the_solver("n_iter")

    def __init__(self, settings: Settings, solver: Solver, scale: str, hold_phase: bool | None, stereo: bool) -> None:
        super().__init__()
        self.solver = solver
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

    def invert(
        self,
        values: Tensor,
        length: int | None,
        known: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
        start: Tensor | None = None,
        dropped: int = 0,
    ) -> Sound:
        """What a call returns, and its first phases, which continue any ``known`` ones.

        The caller will cut the last ``dropped`` samples off, so no window need have seen those.
        """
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
            padded, first_phases = self._sound(batch, known, channels)
        return Sound(batch.waveforms(padded), first_phases)

    def invert_blocks(self, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
        """The ``length`` samples ``(channel, time)`` of an input that comes in blocks ``(channel, row, frame)``."""
        return invert_in_pieces(self.invert, self.framing, blocks, length)

    def _sound(self, batch: Batch, known: Tensor | None, channels: int) -> Sound:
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
    return min(max(batch.length, framing.output_length(n_frames, None)), longest)
