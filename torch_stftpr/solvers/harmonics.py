"""A prior for the detail inside wide mel bands: the harmonics of a pitch that the narrow bands suggest."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .tuned import Prior

# The candidates for the pitch of a voice, in Hz, and their number.
_LOWEST = 60.0
_HIGHEST = 600.0
_PITCHES = 300
# A pitch draws support from this many candidates around it in the neighbouring frames.
_GLIDE = 7


class Combs(NamedTuple):
    """The spectra of all candidate pitches, and what compares a mel with them."""

    combs: Tensor  # (pitch, freq), at power 1
    ripples: Tensor  # (band, pitch): the ripple of each comb's mel, at norm 1
    smoother: Tensor  # (band, band)


def _ripple(amplitude: Tensor, smoother: Tensor, prior: Prior) -> Tensor:
    """What is left of band amplitudes without their envelope, compressed so that no one band dominates."""
    relative = (amplitude / (amplitude @ smoother)) ** prior.compression
    return relative - relative @ smoother


def make_combs(mean: Tensor, power: float, bin_hz: float, lobe: float, prior: Prior) -> Combs:
    """The ``Combs`` for filters ``mean`` ``(freq, band)``. ``lobe`` is ``n_fft`` over the window's width."""
    bins = torch.arange(mean.shape[0], dtype=mean.dtype, device=mean.device)
    bands = torch.arange(mean.shape[1], dtype=mean.dtype, device=mean.device)
    pitch = torch.logspace(math.log10(_LOWEST), math.log10(_HIGHEST), _PITCHES, dtype=mean.dtype, device=mean.device)
    pitch = pitch[:, None] / bin_hz
    # There is no harmonic at 0 Hz. A wide first band hardly sees that place, so a peak there would stay as a rumble.
    distance = bins - (bins / pitch).round().clamp_min(1) * pitch
    variance = (prior.width * lobe) ** 2 + (prior.blur * bins).square()
    peaks = pitch * (-distance.square() / (2 * variance)).exp() / (2 * math.pi * variance).sqrt()
    combs = peaks + prior.floor * (1 + (bins * bin_hz / (1000 * prior.floor_khz)).square())
    smoother = (-(bands - bands[:, None]).square() / (2 * prior.smoothing**2)).softmax(0)
    ripples = _ripple((combs**power @ mean) ** (1 / power), smoother, prior)
    return Combs(combs, F.normalize(ripples, dim=-1).T, smoother)


def likely_comb(mel: Tensor, combs: Combs, power: float, mask: Tensor | None, prior: Prior) -> Tensor:
    """For each frame of ``mel`` ``(batch, frame, band)``, the mean of the combs, weighted by how well they fit it."""
    ripple = _ripple(mel ** (1 / power), combs.smoother, prior)
    score = ripple / ((ripple.square().sum(-1, keepdim=True) + 1e-12).sqrt() + prior.doubt) @ combs.ripples
    support = F.pad(score, (_GLIDE // 2, _GLIDE // 2), value=-1.0).unfold(-1, _GLIDE, 1).amax(-1)
    support = F.pad(support if mask is None else support * mask, (0, 0, 1, 1))
    score = score + prior.continuity * (support[:, 2:] + support[:, :-2])
    return ((prior.sharpness * score).softmax(-1) @ combs.combs) ** power
