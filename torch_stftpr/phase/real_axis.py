"""The phase that synchronisation leaves open, fixed by the fact that DC and Nyquist of a real signal are real."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.numerics import angle
from .edges import TAU, wrap

# A cut lies between two frames whose energies differ by more than this. Rounding spoils the differences across it.
CUT_RATIO = 1e5
# At this ratio they lose even their sign, as at the end of a digital silence.
_SILENCE_RATIO = 1e13
# Frames on each side that are averaged, twice over. Fewer follow noise; more let the phase drift.
REACH = 12


def real_bins(x: Tensor, n_fft: int) -> Tensor:
    """The columns of ``x`` ``(..., freq)`` at DC and, if ``n_fft`` is even, at Nyquist."""
    return x[..., :: n_fft // 2] if n_fft % 2 == 0 else x[..., :1]


def cuts_and_silences(energy: Tensor) -> tuple[Tensor, Tensor]:
    """Each ``(batch, frame - 1)``: where the frames' ``energy`` jumps so far that a phase, or even a sign, is lost."""
    jump = (energy.detach() + torch.finfo(energy.dtype).tiny).log().diff().abs()
    return jump > math.log(CUT_RATIO), jump > math.log(_SILENCE_RATIO)


def part_starts(cut: Tensor) -> Tensor:
    """For each frame, where its part begins, given the cuts ``(batch, frame - 1)`` between frames."""
    return F.pad(cut * torch.arange(1, cut.shape[-1] + 1, device=cut.device), (1, 0)).cummax(-1).values


def turn_to_real(
    phase: Tensor, weight: Tensor, energy: Tensor, *, floor: float = 0, anchor: Tensor | None = None, reach: int = REACH
) -> Tensor:
    """The turn ``(batch, frame, 1)`` to subtract from each frame: half the angle of ``Σ weight·exp(4πi·phase)``.

    Doubling the phase makes both signs of a real number vote alike. The sum runs over nearby frames, which also stops
    any slow drift. Where they hold nothing at DC or Nyquist, the whole part between two cuts decides. After a silence
    the sign is free, and the first frame's DC is made positive.

    Args:
        phase: the phases at the real bins, ``(batch, frame, 1 or 2)``.
        weight: how far each can be trusted.
        energy: ``(batch, frame)``, to find the cuts.
        floor: the share of a frame's energy below which its real bins are too inexact to outvote the whole part.
        anchor: ``(batch,)``, the weight with which the first frame is to keep its phase and its sign.
        reach: the frames on each side that are averaged.
    """
    n_frames = phase.shape[1]
    dtype = phase.dtype
    phase, weight = (x.mT.to(torch.float64, memory_format=torch.contiguous_format) for x in (phase, weight))
    radians = phase * (2 * TAU)
    weight = weight + 1e-60
    votes = torch.stack([weight * radians.cos(), weight * radians.sin(), weight]).sum(-2)
    if anchor is not None:
        votes = votes + F.pad(torch.stack([anchor, anchor * 0, anchor])[..., None], (0, n_frames - 1))
    cut, silence = cuts_and_silences(energy)
    begin, from_end, after_silence = part_starts(torch.stack([cut, cut.flip(-1), silence])).unbind()
    frames = torch.arange(n_frames, device=phase.device)
    low = (frames - reach).maximum(begin)
    high = (frames + (reach + 1)).minimum(n_frames - from_end.flip(-1))
    totals = torch.zeros_like(votes).scatter_add(-1, begin.expand_as(votes), votes).gather(-1, begin.expand_as(votes))
    # Each part is scaled to weight 1, so that the running sums keep a quiet part's precision after a loud one.
    local = votes[:2] / totals[2]
    overall = totals[:2] / totals[2]
    if floor:
        local = local + overall * (floor * energy / totals[2]) * (overall.square().sum(0) + 1e-30).rsqrt()
    for _ in range(2):
        sums = F.pad(local.cumsum(-1), (1, 0))
        local = sums.gather(-1, high.expand_as(local)) - sums.gather(-1, low.expand_as(local))
    doubled = angle(*torch.add(local, overall, alpha=1e-5).unbind()) / TAU
    doubled = wrap(doubled - F.pad(doubled, (1, -1))).cumsum(-1)
    flips = torch.sub(doubled, phase[:, 0], alpha=2).detach().round().gather(-1, after_silence) * (after_silence > 0)
    return wrap((doubled - flips) / 2).to(dtype)[..., None]


def turned_as_a_whole(phase: Tensor, weight: Tensor) -> Tensor:
    """``phase`` less the one turn per item that makes DC most nearly real, given its ``weight`` ``(batch, frame)``."""
    doubled = phase[..., 0] * (2 * TAU)
    real, imag = ((weight * part).sum(-1) for part in (doubled.cos(), doubled.sin()))
    return torch.sub(phase, angle(real, imag)[:, None, None], alpha=1 / (2 * TAU))


def made_real(phase: Tensor, power: Tensor, n_fft: int, weight: Tensor, floor: float = 0, reach: int = REACH) -> Tensor:
    """One-sided phases ``(batch, frame, freq)`` after ``turn_to_real``, with a ``weight`` for every bin."""
    rows = real_bins(phase, n_fft), real_bins(weight, n_fft)
    return phase - turn_to_real(*rows, power.sum(-1), floor=floor, reach=reach)
