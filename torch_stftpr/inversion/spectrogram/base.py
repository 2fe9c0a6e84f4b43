"""What a call does around the method of one window: checks, batches, scales, stereo and gradients."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from torch import Tensor, nn

from ... import _checks
from ..._numerics import no_autocast
from ..._runtime import in_blocks, is_differentiated, recomputed
from ..base import Batch
from ..fading import ROUGH, fade, needs_fade
from ..pieces import invert_in_pieces
from .gradients import held_change, warn_of_chaos
from .method import OneWindowMethod, Sound
from .scales import SCALES, to_amplitude, warn_of_wrong_scale
from .settings import Settings
from .tuned import STEREO_SKIPS


class OneWindowInversion(OneWindowMethod):
    """What the public inversions of one window share."""

    checks = {"n_iter": _checks.count, "scale": _checks.choice(*SCALES), "hold_phase": _checks.optional_flag}

    def __init__(self, settings: Settings, n_iter: int, scale: str, hold_phase: bool | None, stereo: bool) -> None:
        super().__init__(settings)
        self.n_iter = n_iter
        self.scale = scale
        self.hold_phase = hold_phase
        self.stereo = stereo

    def check(self, values: Tensor) -> None:
        """Raise if ``values`` are not laid out as this module's input."""
        raise NotImplementedError

    def amplitude(self, values: Tensor, mask: Tensor | None) -> Tensor:
        """The input ``(batch, frame, freq or mel)`` on a linear scale and at power 1."""
        amplitude = to_amplitude(values, self.scale, self.power)
        return (amplitude if mask is None else amplitude * mask).contiguous()

    def per_bin(self, values: Tensor) -> Tensor:
        """Values for each of ``amplitude``, as values for each bin."""
        return values

    def invert(
        self,
        values: Tensor,
        length: int | None,
        known: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
        start: Tensor | None = None,
    ) -> Sound:
        """What a call returns, and its first phases. It is the one way in, also for the pieces of a long signal."""
        self.check(values)
        warn_of_wrong_scale(values, self.scale)
        channels = _checks.stereo_channels(values, 2) if self.stereo else 1
        if start is not None:
            _checks.real_array("start", start, "(..., time)", 1)
            start = start.detach() if self.hold_phase else start
        batch = Batch(values.unsqueeze(-3), self.framing, self.support, length, lengths, start)
        if batch.values.shape[0] == 0:
            return Sound(batch.empty(batch.length), batch.values)
        with no_autocast(batch.values):
            padded, first_phases = self._sound(batch, known, channels)
        return Sound(batch.waveforms(padded), first_phases)

    def invert_blocks(self, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
        """The ``length`` samples ``(channel, time)`` of an input that comes in blocks ``(channel, row, frame)``."""
        return invert_in_pieces(self.invert, self.framing, blocks, length)

    def _sound(self, batch: Batch, known: Tensor | None, channels: int) -> Sound:
        """``recover``, with the gradient that ``hold_phase`` asks for, and with weakly seen samples faded."""
        values = batch.values[:, 0]
        amplitude = self.amplitude(values.detach() if self.hold_phase else values, batch.mask)
        padded, first_phases = self._recover_channels(amplitude, batch, known, channels)
        if self.hold_phase and is_differentiated(values):
            padded = padded + recomputed(self._held_change, values, padded, batch.mask)
        if self.hold_phase is None:
            warn_of_chaos(padded, self.n_iter)
        if needs_fade(batch, self.safe_tail):
            padded = padded * fade(batch, self.table("window", padded), ROUGH)
        return Sound(padded, first_phases)

    def _recover_channels(
        self, amplitude: Tensor, batch: Batch, known: Tensor | None, channels: int
    ) -> tuple[Tensor, Tensor]:
        """``recover``, where each run of ``channels`` items starts from the sound of its mean."""
        schedule = self.schedule()
        recover = partial(self.recover, length=_measured_length(batch), schedule=schedule)
        if channels == 1 or batch.start is not None:
            return in_blocks(recover, amplitude, batch.mask, batch.lengths, batch.start, known)
        mask = None if batch.mask is None else batch.mask[::channels]
        lengths = None if batch.lengths is None else batch.lengths[::channels]
        mean = amplitude.unflatten(0, (-1, channels)).mean(1)
        middle, first_phases = in_blocks(recover, mean, mask, lengths, None, known)
        settle = partial(recover, schedule=schedule[int(STEREO_SKIPS * len(schedule)) :])
        padded, _ = in_blocks(settle, amplitude, batch.mask, batch.lengths, middle.repeat_interleave(channels, 0), None)
        return padded, first_phases

    def _held_change(self, values: Tensor, padded: Tensor, mask: Tensor | None) -> Tensor:
        window = self.table("window", padded)
        return held_change(self.amplitude(values, mask), self.per_bin, padded, window, self.framing, mask)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "stereo" not in state:  # Pickled before 0.3.0, with other tables. Its hooks and its mode are kept.
            device = state["window"].device
            own = {name: state[name] for name in vars(nn.Module()) if name in state}
            super().__setstate__(vars(self._rebuilt()) | own)
            self.to(device)

    def _rebuilt(self) -> "OneWindowInversion":
        """A new module with the settings of this one, which an earlier release pickled."""
        raise NotImplementedError

    def _own_window(self, *_: int) -> Tensor:
        """The ``win_length`` samples of the window, as a ``window_fn`` gives them."""
        return self._host_tables["window"][(self.n_fft - self.win_length) // 2 :][: self.win_length]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Pass over what ``GriffinLim`` and ``InverseMelScale`` stored in this place, unless it is another window."""
        own = self._own_window()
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
