"""A second fit of the polarized phases, once refinement has taken most of the noise out of the moduli."""

from collections.abc import Sequence
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics import inverse_modulus, squared, unit_gain
from ...measurement import STFTMagnitude
from ...phase.edges import TAU, Edges, from_polar
from ...phase.fit import fit_phases
from ...transform import istft
from ...windows import PolarizedWindows
from .neighbours import Channels
from .noise import additive_level

# The error that is left in a refined STFT near an edge, as a share of the noise in its ends.
_LEFT_OVER = 0.01
# Errors of loud frames spill into those that overlap them. A node this far below their mean keeps its phase.
_SPILL = 0.1
# Frames on each side in that mean, which would be slow at the smallest hops.
_LONGEST_REACH = 15
# In turns. Far from a fit the first-order step means little.
_LARGEST_STEP = 0.2


def _remaining_edges(predicted: Sequence[Tensor], channels: Channels, reach: int) -> Edges:
    """The steps by which to change the phases of the ``predicted`` complex channels, to fit the measured ones.

    These are less noisy than the measured steps, since the moduli of the nodes are taken as known. A frame
    overlaps ``reach`` others on each side.
    """
    stft, level = predicted[0], additive_level(channels)
    power, conjugate = squared(stft), stft.conj().resolve_conj()
    around = F.avg_pool2d(F.pad(power, (0, 0, reach, reach)), (2 * reach + 1, 1), 1)
    trust = power / torch.add(power, around, alpha=_SPILL).add_(1e-18)

    def step(axis: int, first: int) -> tuple[Tensor, Tensor]:
        floor, pull, information = torch.add(level / 2, power + power.roll(-1, axis), alpha=_LEFT_OVER), [], []
        for z, measured in zip(predicted[first : first + 2], channels[first : first + 2], strict=True):
            inverse = inverse_modulus(z)
            size, slope = inverse.reciprocal(), (z * conjugate).imag * inverse
            weight = slope / torch.addcmul(floor, size, size)
            pull.append(weight * (size - measured.abs()))
            information.append(weight * slope)
        variance = (information[0] + information[1]).add_(1e-9).reciprocal()
        change = (pull[0] + pull[1]) * variance * trust.minimum(trust.roll(-1, axis)) / TAU
        return change.clamp(-_LARGEST_STEP, _LARGEST_STEP), variance

    return Edges(*step(-2, 1), *step(-1, 3))


def rephased(spec: STFTMagnitude, padded: Tensor, amplitude: Tensor, mask: Tensor | None) -> Tensor:
    """The refined signal ``padded``, with most of the slow wander of its phases taken out."""
    windows, gain = cast(PolarizedWindows, spec.windows), unit_gain(amplitude)[:, 0]
    predicted = [part.squeeze(1) for part in windows.analyse(padded * gain[:, 0], spec.framing, spec.onesided, mask)]
    reach = min((windows.win_length - 1) // windows.hop_length, _LONGEST_REACH)
    edges = _remaining_edges(predicted, [channel * gain for channel in amplitude.unbind(1)], reach)
    turn = fit_phases(edges, torch.zeros_like(edges.time), windows.n_fft, spec.onesided)
    return istft(predicted[0] * from_polar(1 / gain, turn), windows.window, spec.framing, spec.onesided, mask)
