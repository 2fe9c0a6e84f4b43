"""The phases of polarized frames that continue a frame whose phases are known."""

import torch
from torch import Tensor

from ..._numerics import unit_gain
from ...phase.blocks import Gap
from ...phase.edges import TAU, edges_by_level, wrap
from ...phase.links import cheapest_sources
from ...phase.pyramid import synchronise_from
from ...phase.real_axis import CUT_RATIO, real_bins, turn_to_real
from ..polarized.neighbours import apart, floor_share, polarized_steps


def next_frames(known: Tensor | None, amplitude: Tensor, turns: Tensor) -> Tensor:
    """The phases of amplitudes ``(batch, 5, frame, freq)``, whose first frame keeps those that are ``known``."""
    time, freq, power = polarized_steps(*apart(amplitude), unit_gain(amplitude), turns)
    phase = synchronise_from(edges_by_level(time, freq, power), known)
    energy = power.sum(-1)
    anchor = None if known is None else 1e-3 * energy[:, 0].double()
    return wrap(phase - turn_to_real(real_bins(phase, len(turns)), real_bins(power, len(turns)), energy, anchor=anchor))


def next_frame(known: Tensor, amplitude: Tensor, turns: Tensor) -> Tensor:
    """The second of two frames' phases, from the ``known`` first, at a fraction of the cost of ``next_frames``.

    Each bin could take its phase from the frame before, or from its neighbour. The loudest bin does the first, and
    the rest follow it along frequency, until two bins are so unequal that the step between them is imprecise.
    """
    gain = amplitude.amax((1, 2, 3), keepdim=True).add_(1e-100).reciprocal_()
    time, freq, power = polarized_steps(*apart(amplitude), gain, turns, floor_share(torch.float32))
    before, now = power.unbind(1)
    earlier, energy = power.sum(-1, keepdim=True).unbind(1)
    time_error = (energy / torch.minimum(before, now)).sqrt_()
    time_error.scatter_(-1, time_error.argmin(-1, keepdim=True), 0.0)  # Among equally loud bins, one must lead.
    ratio = now / now.roll(1, -1)
    sources = cheapest_sources(Gap(time_error, ratio.reciprocal().add_(ratio).mul_(3e-3)))
    drift = freq[:, 1].roll(1, -1).cumsum(-1)
    phase = (time[:, 0] + known[:, 0]).sub_(drift).gather(-1, sources).add_(drift)
    # As in turn_to_real, DC and Nyquist vote for a turn. Except after a cut, a heavier vote for none damps theirs.
    weight = real_bins(now, len(turns))
    inertia = weight.mul(30).add_(energy, alpha=1e-7).mul_(energy < CUT_RATIO * earlier)
    votes = torch.polar(weight, real_bins(phase, len(turns)) * (2 * TAU)).add_(inertia).sum(-1, keepdim=True)
    return wrap(phase.sub_(votes.angle(), alpha=1 / (2 * TAU)))[:, None]
