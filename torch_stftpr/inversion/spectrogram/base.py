"""The inversion of one window's magnitudes. ``OneWindowInversion.recover`` shows the method whole."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import _checks
from ..._module import TableModule
from ..._numerics import angle, no_autocast, unit_gain
from ..._runtime import in_blocks, is_differentiated, recomputed
from ...framing import Framing
from ...phase.edges import TAU, Edges, from_polar
from ...phase.fit import fit_locally
from ...transform import with_real_ends
from ..base import Batch, flat_batch, padded_start, warn_of_unseen_tail, waveforms
from ..fading import ROUGH, fade, needs_fade, safe_tail
from ..pieces import Piece, invert_in_pieces
from .continuation import continuing, with_known_steps
from .gradients import held_change, warn_of_chaos
from .iteration import Step, Transform, iterate
from .scales import SCALES, to_amplitude, warn_of_wrong_scale
from .settings import Settings
from .stencil import fit_stencil
from .steps import estimated_edges
from .tuned import ROUGH_HOP, STEREO_SKIPS


@dataclass
class Target:
    """What the iteration aims at."""

    amplitude: Tensor  # (batch, frame, freq): the first guess
    weight: Tensor | None  # (batch, frame, 1): of each frame in the overlap-add, and zero outside the mask
    given: Tensor  # (batch, frame, freq or band): the magnitudes, as ``aim`` wants them


class Sound(NamedTuple):
    """A result, and the phases ``(batch, frame, freq)`` from which the iteration reached it."""

    signal: Tensor
    first_phases: Tensor


class OneWindowInversion(TableModule):
    """What the inversions of one window share. Subclasses give the first guess, the synchroniser and the schedule."""

    fixed: tuple[str, ...] = ("n_fft", "win_length", "hop_length", "center", "pad_mode", "normalized", "pad")
    checks = {"n_iter": _checks.count, "scale": _checks.choice(*SCALES), "hold_phase": _checks.optional_flag}
    window: Tensor

    def __init__(self, settings: Settings, n_iter: int, scale: str, hold_phase: bool | None, stereo: bool) -> None:
        super().__init__()
        self.n_fft = settings.n_fft
        self.win_length = settings.win_length
        self.hop_length = settings.hop_length
        self.power = settings.power
        self.center = settings.center
        self.pad_mode = settings.pad_mode
        self.normalized = settings.normalized
        self.pad = settings.pad
        self.framing = settings.framing
        # A signal that reaches further than this into its last frame has samples that no window saw.
        self.support = (self.n_fft + self.win_length) // 2 + self.pad
        self.norm = settings.norm
        self.n_iter = n_iter
        self.scale = scale
        self.hold_phase = hold_phase
        self.stereo = stereo
        stencil = fit_stencil(tuple(settings.window.tolist()), self.hop_length)
        self.width = stencil.width
        self.safe_tail = safe_tail(self.framing, settings.window)
        self.register_table("window", settings.window)
        self.register_table("kernel", stencil.kernel)
        self.register_table("turns", stencil.turns)

    def recover(
        self,
        amplitude: Tensor,
        mask: Tensor | None,
        lengths: Tensor | None,
        start: Tensor | None,
        known: Tensor | None,
        length: int,
        schedule: Sequence[Step],
    ) -> Sound:
        """The padded signal ``(batch, span)`` of amplitudes ``(batch, frame, freq or band)``.

        The first phases are those of a padded ``start``, or else estimated to continue any ``known`` first frames.
        """
        gain = unit_gain(amplitude)
        target = self.first_guess(amplitude * gain, mask)
        transform = Transform(self.framing, self.table("window", amplitude), length, lengths, target.weight)
        ends = length if lengths is None else lengths
        if start is not None:
            stft = transform.stft(start * unit_gain(start))
            phase = angle(stft.real, stft.imag) / TAU
        elif known is None:
            phase = self._first_phases(self.steps(target, mask), ends, is_continued=False)
        else:
            edges = with_known_steps(self.steps(target, mask), known)
            phase = continuing(self._first_phases(edges, ends, is_continued=True), known)
        stft = with_real_ends(from_polar(target.amplitude, phase), self.n_fft)
        stft = self.iterate(stft, target, transform, schedule)
        is_audible = amplitude.detach().amax((1, 2), keepdim=True).sign()
        return Sound(transform.signal(stft) * (self.norm * is_audible / gain)[:, 0], phase)

    def first_guess(self, amplitude: Tensor, mask: Tensor | None) -> Target:
        """The amplitudes of the bins, from the given ones, whose peak is near 1."""
        return Target(amplitude, mask, amplitude)

    def quick_guess(self, amplitude: Tensor, count: int) -> Target:
        """A stream's ``first_guess``. Its ``amplitude`` is only that of the last ``count`` frames."""
        return Target(amplitude[:, -count:], None, amplitude)

    def steps(self, target: Target, mask: Tensor | None) -> Edges:
        """The steps of phase between neighbouring coefficients."""
        kernel = self.table("kernel", target.amplitude)
        turns = self.table("turns", target.amplitude)
        estimate = partial(estimated_edges, hop=self.hop_length / self.width)
        return recomputed(estimate, target.amplitude, kernel, turns, mask)

    def synchronise(self, edges: Edges, lengths: Tensor | int, is_continued: bool) -> Tensor:
        """The first phases of signals of these ``lengths``, or of later pieces of them."""
        raise NotImplementedError

    def _first_phases(self, edges: Edges, lengths: Tensor | int, is_continued: bool) -> Tensor:
        phase = self.synchronise(edges, lengths, is_continued)
        if self.hop_length < ROUGH_HOP * self.width:
            return phase
        return recomputed(lambda phase, *parts: fit_locally(Edges(*parts), phase), phase, *edges)

    def iterate(self, stft: Tensor, target: Target, transform: Transform, schedule: Sequence[Step]) -> Tensor:
        """``stft``, moved towards one that a signal has."""
        return iterate(stft, target.amplitude, transform, partial(self.aim, target), schedule)

    def schedule(self) -> list[Step]:
        """The factors of each step of the iteration."""
        raise NotImplementedError

    def aim(self, target: Target, present: Tensor, share: float) -> Tensor:
        """The amplitudes that are wanted of an STFT that has the ``present`` ones."""
        return target.amplitude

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
        lengths: Tensor | None = None,
        start: Tensor | None = None,
        known: Tensor | None = None,
    ) -> Sound:
        """What a call returns, and its first phases. It is the one way in, also for the pieces of a long signal."""
        self.check(values)
        warn_of_wrong_scale(values, self.scale)
        channels = _checks.stereo_channels(values, 2) if self.stereo else 1
        batch, start = self._batch(values, length, lengths, start)
        if batch.amplitude.shape[0] == 0:
            sound = Sound(batch.amplitude, batch.amplitude)
        else:
            with no_autocast(batch.amplitude):
                sound = self._sound(batch, start, known, channels)
        # The transform put ``pad`` zeros on both sides of the signal, so the longer signal was inverted.
        lengths = None if batch.lengths is None else batch.lengths - 2 * self.pad
        inner = Batch(batch.amplitude, batch.mask, lengths, batch.length - 2 * self.pad, batch.shape, batch.device)
        return Sound(waveforms(inner, self.framing, lambda: sound.signal[:, self.pad :]), sound.first_phases)

    def invert_blocks(self, blocks: Iterable[Tensor], length: int) -> Iterator[Tensor]:
        """The ``length`` samples ``(channel, time)`` of an input that comes in blocks ``(channel, row, frame)``."""
        return invert_in_pieces(self._invert_piece, self.framing, blocks, length)

    def _invert_piece(self, piece: Piece, known: Tensor | None) -> tuple[Tensor, Tensor]:
        return self.invert(piece.frames, piece.length, known=known)

    def _batch(
        self, values: Tensor, length: int | None, lengths: Tensor | None, start: Tensor | None
    ) -> tuple[Batch, Tensor | None]:
        """The checked and flattened input, and the padded ``start``."""
        if start is not None:
            _checks.real_array("start", start, "(..., time)", 1)
            length = start.shape[-1] if length is None else length
        if length is not None:
            length = _checks.integer("length", length) + 2 * self.pad
        if lengths is not None:
            lengths = torch.as_tensor(lengths) + 2 * self.pad
        batch = flat_batch(values.unsqueeze(-3), self.framing, 1, length, lengths)
        warn_of_unseen_tail(batch, self.framing, self.support, length)
        if start is not None:
            start = padded_start(F.pad(start, (self.pad, self.pad)), batch, self.framing)
        return batch, start

    def _sound(self, batch: Batch, start: Tensor | None, known: Tensor | None, channels: int) -> Sound:
        """``recover``, with the gradient that ``hold_phase`` asks for, and with weakly seen samples faded."""
        values, mask = batch.amplitude[:, 0], batch.mask
        if self.hold_phase:
            start = None if start is None else start.detach()
        amplitude = self.amplitude(values.detach() if self.hold_phase else values, mask)
        padded, first_phases = self._recover_channels(amplitude, batch, start, known, channels)
        if self.hold_phase and is_differentiated(values):
            padded = padded + recomputed(self._held_change, values, padded, mask)
        if self.hold_phase is None:
            warn_of_chaos(padded, self.n_iter)
        n_frames = values.shape[1]
        if needs_fade(self.framing, self.safe_tail, n_frames, batch.length if mask is None else None):
            padded = padded * fade(self.framing, self.table("window", padded), n_frames, mask, ROUGH)
        return Sound(padded, first_phases)

    def _recover_channels(
        self, amplitude: Tensor, batch: Batch, start: Tensor | None, known: Tensor | None, channels: int
    ) -> tuple[Tensor, Tensor]:
        """``recover``, where each run of ``channels`` items starts from the sound of its mean."""
        schedule = self.schedule()
        recover = partial(self.recover, length=_measured_length(self.framing, batch), schedule=schedule)
        if channels == 1 or start is not None:
            return in_blocks(recover, amplitude, batch.mask, batch.lengths, start, known)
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
            device = self.window.device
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
        own, errors = self._own_window(), args[-1]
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


def _measured_length(framing: Framing, batch: Batch) -> int:
    """The length that was measured, which places the padding. A result that is cut short does not tell it."""
    n_frames = batch.amplitude.shape[2]
    shortest = framing.output_length(n_frames, None)
    longest = framing.span(n_frames + 1) - framing.left - framing.right - 1
    return longest if batch.lengths is not None else min(max(batch.length, shortest), longest)
