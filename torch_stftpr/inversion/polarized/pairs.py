"""The STFT of exact magnitudes up to one sign for each pair of frames, with no angle taken and no path searched."""

import torch
from torch import Tensor

from .neighbours import edge_product

# Gives a direction to a product that is zero. Its square is still a normal float32.
TINY = 1e-18


def _direction(real: Tensor, imag: Tensor) -> Tensor:
    """``real + i·imag`` at modulus 1. Both are overwritten."""
    scale = real.add_(TINY).square().addcmul_(imag, imag).rsqrt_()
    return torch.complex(real.mul_(scale), imag.mul_(scale))


def paired_stft(amplitude: Tensor, advance: Tensor) -> Tensor:
    """``X[k] = |X[k]| · Π_{j<k} u[j]``, where ``u[j]`` is the direction of ``X[j+1]·conj(X[j])`` and DC is positive.

    A step ``u`` is lost to rounding where the spectrum nearly vanishes. Two frames seldom do so at the same bin, so
    frames ``2t`` and ``2t + 1`` are tied by their edges in time, and add up their products along frequency.
    ``advance`` is ``exp(2πi · hop_turns)``.
    """
    own, time_plus, time_minus, freq_plus, freq_minus = amplitude.unbind(1)
    power = own.square()
    first = slice(0, own.shape[1] // 2 * 2, 2)
    second = slice(1, None, 2)
    real, imag = edge_product(power[:, first] + power[:, second], time_plus[:, first], time_minus[:, first])
    imag[..., 0] = 0  # DC is real, and the whole second frame would inherit its rounding.
    across = _direction(real, imag).mul_(advance)
    real, imag = edge_product(power[..., :-1] + power[..., 1:], freq_plus[..., :-1], freq_minus[..., :-1])
    # The first frame's product by way of the second: across, one bin up, and back.
    detour = torch.complex(real[:, second], imag[:, second]).mul_(across[..., :-1]).mul_(across[..., 1:].conj())
    real[:, first].add_(detour.real)
    imag[:, first].add_(detour.imag)
    stft = across.new_empty(own.shape)
    stft[:, ::2, 0] = 1
    torch.cumprod(_direction(real[:, ::2], imag[:, ::2]).neg_(), -1, out=stft[:, ::2, 1:])
    torch.mul(stft[:, first], across, out=stft[:, second])
    return stft.mul_(torch.abs(own, out=power))
