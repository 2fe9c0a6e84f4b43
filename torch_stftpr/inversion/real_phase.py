"""The phase that synchronisation leaves open, fixed by the fact that DC and Nyquist of a real signal are real."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .edges import TAU, wrap

# An edge between frames whose energies differ by more than this is lost in rounding.
CUT_RATIO = 1e5
# Frames on each side that are averaged, twice over. Fewer follow noise; more let the phase drift.
_REACH = 12


def real_bins(x: Tensor, n_fft: int) -> Tensor:
    """The columns of ``x`` ``(..., freq)`` at DC and, if ``n_fft`` is even, at Nyquist."""
    return x[..., :: n_fft // 2] if n_fft % 2 == 0 else x[..., :1]


def cuts(energy: Tensor) -> Tensor:
    """``(batch, frame - 1)``: where the energy of consecutive frames jumps by more than ``CUT_RATIO``."""
    before, after = energy[:, :-1], energy[:, 1:]
    return torch.maximum(before, after) > CUT_RATIO * torch.minimum(before, after)


def turn_to_real(phase: Tensor, weight: Tensor, energy: Tensor, anchor: Tensor | None = None) -> Tensor:
    """The turn ``(batch, frame, 1)`` to subtract from each frame.

    Nearby frames decide, which also stops any slow drift. Where they hold nothing at DC or Nyquist, the whole part
    between two cuts decides.

    Args:
        phase: the phases at the real bins, ``(batch, frame, 1 or 2)``.
        weight: how far each can be trusted.
        energy: ``(batch, frame)``, to find the cuts.
        anchor: ``(batch,)``, the weight with which the first frame is to keep its phase.
    """
    n_frames = phase.shape[1]
    angle, weight = phase.double() * (2 * TAU), weight.double() + 1e-60
    votes = torch.stack([weight * angle.cos(), weight * angle.sin(), weight]).sum(-1)
    if anchor is not None:
        votes = votes + F.pad(torch.stack([anchor, anchor * 0, anchor])[..., None], (0, n_frames - 1))
    part = F.pad(cuts(energy.detach()).cumsum(-1), (1, 0))
    index = part.expand_as(votes)
    totals = torch.zeros_like(votes).scatter_add(-1, index, votes).gather(-1, index)
    # Each part is scaled to weight 1, so that the running sums keep a quiet part's precision after a loud one.
    local, overall = votes[:2] / totals[2], totals[:2] / totals[2]
    frames = torch.arange(n_frames, device=phase.device)
    sizes = torch.zeros_like(part).scatter_add(-1, part, torch.ones_like(part))
    ends = sizes.cumsum(-1).gather(-1, part)
    low = torch.maximum(frames - _REACH, ends - sizes.gather(-1, part)).expand_as(local)
    high = torch.minimum(frames + _REACH + 1, ends).expand_as(local)
    for _ in range(2):
        sums = F.pad(local.cumsum(-1), (1, 0))
        local = sums.gather(-1, high) - sums.gather(-1, low)
    real, imag = torch.add(local, overall, alpha=1e-5).unbind()
    doubled = torch.atan2(imag, real) / TAU
    unwrapped = wrap(doubled - F.pad(doubled[:, :-1], (1, 0))).cumsum(-1)
    return wrap(unwrapped / 2).to(phase.dtype)[..., None]


def made_real(phase: Tensor, power: Tensor, n_fft: int, weight: Tensor | None = None) -> Tensor:
    """One-sided phases ``(batch, frame, freq)``, turned so that the signal is real. ``weight`` defaults to ``power``."""
    weight = real_bins(power, n_fft) if weight is None else weight
    return phase - turn_to_real(real_bins(phase, n_fft), weight, power.detach().sum(-1))
