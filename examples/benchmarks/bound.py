"""The Cramér-Rao bound of the five polarized windows under multiplicative noise."""

import math

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

import torch_stftpr as pr

# An additive noise this far below the magnitudes' root mean square. Without one, a zero of the STFT would tell all.
FLOOR = 1e-3
_PROBES = 64


def information(spec: pr.STFTMagnitude, waveform: Tensor) -> np.ndarray:
    """Fisher's information on the padded samples at a noise level of 1, in the lower band form of ``scipy.linalg``.

    It is ``Σ ∇a·∇aᵀ / (a² + floor²)`` over all magnitudes ``a``, each of which depends on ``n_fft + hop`` samples.
    """
    n_fft, hop, windows = spec.framing.n_fft, spec.framing.hop_length, spec.windows().cpu()
    size, stft = n_fft + hop, spec.stft(waveform.double()).cpu()
    waves = torch.exp(-2j * torch.pi * torch.outer(torch.arange(spec.n_bins), torch.arange(size)).double() / n_fft)
    atoms = (windows.conj()[:, None] * waves).flatten(0, 1)
    weights = stft.sgn().conj() * (stft.abs().square() + FLOOR**2 * stft.abs().square().mean()).rsqrt()
    band = torch.zeros(size, (stft.shape[-1] - 2) * hop + size, dtype=torch.float64)
    for frame in range(stft.shape[-1] - 1):  # The last frame has no next one to mix with.
        slopes = (atoms * weights[..., frame].reshape(-1, 1)).real
        gram = torch.nn.functional.pad(slopes.T @ slopes, (0, 0, 0, size))
        band[:, frame * hop :][:, :size] += gram.as_strided((size, size), (size, size + 1))
    return band.numpy()


def bound(spec: pr.STFTMagnitude, waveform: Tensor) -> float:
    """The SNR in dB that no unbiased estimate exceeds at a noise level of 1. At level ``σ``, subtract ``20·log10 σ``.

    The trace of the inverse information is estimated from random probes, to about half a dB. The padding counts as
    unknown, as it does for the inversions.
    """
    band, left = information(spec, waveform), spec.framing.left
    band[0] += 1e-9 * np.median(band[0])
    probes = np.zeros((band.shape[1], _PROBES))
    probes[left:][: len(waveform)] = np.random.default_rng(0).choice([-1.0, 1.0], (len(waveform), _PROBES))
    error = (probes * scipy.linalg.solveh_banded(band, probes, lower=True)).sum() / _PROBES
    return 10 * math.log10(float(waveform.square().sum()) / error)
