"""What the inversions of one window share: torchaudio's settings, and the way from a first guess to the waveform."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ... import _checks
from ..._module import TableModule
from ..._numerics import masked, modulus, unit, unit_gain
from ..._runtime import in_blocks, recomputed
from ...framing import PAD_MODES, Framing
from ...phase.edges import Edges, from_polar
from ...phase.fit import relax_phases
from ..base import flat_batch, padded_start, warn_of_unseen_tail, waveforms
from ..fading import ROUGH, fade, needs_fade, safe_tail
from .iteration import Aim, Knots, Transform, alternate, schedule
from .stencil import fit_stencil
from .steps import estimated_edges
from .tuned import CLEAR_HOP, FITTED_HOP

SCALES = ("linear", "log", "log10", "db")
Synchroniser = Callable[[Edges], Tensor]


class Target(NamedTuple):
    """What an iteration aims at."""

    amplitude: Tensor  # (batch, frame, freq): the first guess
    aim: Aim | None  # None keeps the first guess
    weight: Tensor | None  # (batch, frame, 1): of each frame in the overlap-add, and zero outside the mask


class OneWindowInversion(TableModule):
    """Estimate the steps of phase, synchronise them, and iterate. Subclasses say what the iteration aims at."""

    fixed: tuple[str, ...] = ("n_fft", "win_length", "hop_length", "center", "pad_mode", "normalized")
    n_fft: int
    win_length: int
    hop_length: int
    n_iter: int
    power: float
    window: Tensor
    _knots: Knots

    def _build(self, window: Tensor, center: bool, pad_mode: str, normalized: bool | str, scale: str) -> float:
        """Keep the settings and the tables of ``window`` ``(n_fft,)``. Returns the hop as a share of its width."""
        norms = {
            False: 1.0,
            True: float(window.norm()),
            "window": float(window.norm()),
            "frame_length": len(window) ** 0.5,
        }
        if normalized not in norms:
            raise ValueError(f"normalized must be one of {list(norms)}, but is {normalized!r}. Pass the measurement's.")
        self.center, self.normalized, self._norm = center, normalized, norms[normalized]
        self.pad_mode = _checks.one_of("pad_mode", pad_mode, PAD_MODES[:4])
        self.scale = _checks.one_of("scale", scale, SCALES)
        self.framing = Framing(self.n_fft, self.hop_length, pad_mode if center else "none")
        self._safe_tail = safe_tail(self.framing, window)
        stencil = fit_stencil(tuple(window.tolist()), self.hop_length)
        for name, table in {"window": window, "kernel": stencil.kernel, "turns": stencil.turns}.items():
            self.register_table(name, table)
        hop = self.hop_length / stencil.width
        self._doubt, self._hop = 1e-6 if hop < CLEAR_HOP else 1.0, hop
        return hop

    def _target(self, amplitude: Tensor, mask: Tensor | None) -> Target:
        """From the input ``(batch, frame, freq or mel)``, at power 1 and with its peak near 1."""
        raise NotImplementedError

    def synchronise(self, edges: Edges, lengths: Tensor | int | None = None) -> Tensor:
        """The first phases, from the estimated ``edges`` of signals of these ``lengths``, or of a piece of one."""
        raise NotImplementedError

    def _relaxed(self, edges: Edges, phase: Tensor) -> Tensor:
        if self._hop < FITTED_HOP:
            return phase
        return recomputed(lambda phase, *parts: relax_phases(Edges(*parts), phase), phase, *edges)

    def _factors(self) -> list[list[float]]:
        return schedule(self._knots, self.n_iter)

    def _invert(self, values: Tensor, length: int | None, lengths: Tensor | None, start: Tensor | None) -> Tensor:
        framing, n_frames = self.framing, values.shape[-1]
        if self.scale == "linear":
            _checks.not_logarithmic(values, 'If so, pass scale="log", "log10" or "db".')
        if start is not None:
            _checks.real_array("start", start, "(..., time)", 1)
            length = start.shape[-1] if length is None else length
        batch = flat_batch(values.unsqueeze(-3), framing, 1, length, lengths)
        warn_of_unseen_tail(batch, framing, (self.n_fft + self.win_length) // 2, length)
        padded = None if start is None else padded_start(start, batch, framing)
        # The length that was measured, which places the padding. A result that is cut short does not tell it.
        shortest = framing.output_length(n_frames, None)
        longest = framing.span(n_frames + 1) - framing.left - framing.right - 1
        measured = longest if lengths is not None else min(max(batch.length, shortest), longest)
        fades = needs_fade(framing, self._safe_tail, n_frames, batch.length if lengths is None else None)
        recover = partial(self.recover, length=measured, fades=fades)
        return waveforms(
            batch, framing, partial(in_blocks, recover, batch.amplitude, batch.mask, batch.lengths, padded)
        )

    def _amplitude(self, values: Tensor, mask: Tensor | None) -> Tensor:
        """``values`` on a linear scale and at power 1. Decibels are those of the power, whatever the ``power``."""
        if self.scale == "linear":
            return modulus(values, 1 / self.power)
        exponent = {"log": 1 / self.power, "log10": math.log(10) / self.power, "db": math.log(10) / 20}[self.scale]
        amplitude = (values * exponent).exp()
        return amplitude if mask is None else masked(amplitude, mask)

    def _first_stft(self, amplitude: Tensor, mask: Tensor | None, synchronise: Synchroniser) -> Tensor:
        tables = self.table("kernel", amplitude), self.table("turns", amplitude)
        return from_polar(
            amplitude,
            synchronise(recomputed(partial(estimated_edges, doubt=self._doubt), amplitude, *tables, mask)),
        )

    def recover(
        self,
        values: Tensor,
        mask: Tensor | None = None,
        lengths: Tensor | None = None,
        start: Tensor | None = None,
        *,
        length: int,
        fades: bool,
        synchronise: Synchroniser | None = None,
    ) -> Tensor:
        """The padded signal ``(batch, span)`` of checked ``values`` ``(batch, 1, frame, freq or mel)``."""
        amplitude = self._amplitude(values[:, 0], mask).contiguous()
        gain, window = unit_gain(amplitude), self.table("window", amplitude)
        target = self._target(amplitude * gain, mask)
        transform = Transform(self.framing, window, length, lengths, target.weight)
        if start is None:
            synchronise = synchronise or partial(self.synchronise, lengths=length if lengths is None else lengths)
            stft = self._first_stft(target.amplitude, mask, synchronise)
        else:
            stft = target.amplitude * unit(transform.stft(start * unit_gain(start)))
        padded = alternate(stft, target.amplitude, transform, target.aim, self._factors())
        if fades:
            padded = padded * fade(self.framing, window, amplitude.shape[1], mask, ROUGH)
        return padded * (amplitude.detach().amax((1, 2))[:, None].sign() * self._norm / gain[:, 0])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Pass over what ``GriffinLim`` and ``InverseMelScale`` stored in this place, unless it is another window."""
        own, errors = self._host_tables["window"][(self.n_fft - self.win_length) // 2 :][: self.win_length], args[-1]
        for key in [key for key in state_dict if key.startswith(prefix) and key.rpartition(".")[2] in ("window", "fb")]:
            stored = state_dict.pop(key).cpu().double()
            if key.endswith("window") and (stored.shape != own.shape or (stored - own).abs().max() > 0.01 * own.max()):
                errors.append(
                    f"{key} must be this module's window of {self.win_length} samples, but is another one of "
                    f"{stored.numel()}. Build the module with the checkpoint's win_length and window_fn."
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _settings(self, names: str) -> str:
        return ", ".join(
            f"{name}={getattr(self, name)!r}" for name in f"{names} center pad_mode normalized scale".split()
        )
