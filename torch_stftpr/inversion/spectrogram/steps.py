"""Steps of phase, estimated from the magnitudes of one window."""

import math

import torch
from torch import Tensor

from ..._numerics import cast_like
from ...framing import mirrored
from ...phase.edges import TAU, Edges

# Amplitudes below this share of the peak are left out of the logarithm's slopes.
_FLOOR = 1e-4


def gradient_edges(amplitude: Tensor, window: Tensor, turns: Tensor, hop_length: int, mask: Tensor | None) -> Edges:
    """Phase steps from the slopes of the log-magnitude ``(batch, frame, freq)``, whose peak is near 1.

    The relation is exact for a Gaussian window ``exp(-πt²/γ)`` (Průša, Balazs and Søndergaard, 2017). Any other is
    taken for the Gaussian with its centre and spread.
    """
    n_fft, (n_frames, n_bins) = len(window), amplitude.shape[1:]
    t, energy = torch.arange(n_fft, device=window.device), window.square() / window.square().sum()
    centre = (energy * t).sum()
    ratio = cast_like(4 * math.pi * ((energy * (t - centre).square()).sum() + 1 / 12) / (hop_length * n_fft), amplitude)
    level = (amplitude + _FLOOR).log()

    bins, frames = (torch.arange(-1, size + 1, device=level.device) for size in (n_bins, n_frames))
    wider = level.index_select(2, mirrored(bins, n_bins))
    frames = mirrored(frames[None], n_frames if mask is None else mask.sum(1))
    longer = level.gather(1, frames[..., None].expand(len(level), -1, n_bins))
    along_freq, along_time = wider[..., 2:] - wider[..., :-2], longer[:, 2:] - longer[:, :-2]
    time = cast_like(turns[:n_bins], level) + (along_freq + along_freq.roll(-1, 1)) / (4 * TAU * ratio)
    freq = -cast_like(centre / n_fft, level) - (along_time + along_time.roll(-1, 2)) * (ratio / (4 * TAU))
    node = (amplitude + _FLOOR).square().reciprocal()
    node = node if mask is None else torch.where(mask, node, 1e16)
    return Edges(time, node * node.roll(-1, 1), freq, node * node.roll(-1, 2))
