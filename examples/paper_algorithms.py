"""Algorithms 1 and 2 of Alaifari and Yang (arXiv:2410.05486) in plain torch, on one period of L samples.

The names are the paper's: f is the signal, g a window, V_g f the STFT, and A the ambiguity function. Every array is
indexed [shift, frequency], modulo L. The factor exp(iπ·pq/L) of A cancels in the division, so it is left out.
"""

import torch
from torch import Tensor


def stft(f: Tensor, g: Tensor) -> Tensor:
    """V_g f[k, m] = Σ_n f[n]·conj(g[n - k])·exp(-2πi·nm/L)."""
    n = torch.arange(f.shape[-1])
    return torch.fft.fft(f[..., None, :] * g[..., n - n[:, None]].conj())


def transformed(magnitudes: Tensor) -> Tensor:
    """G_j = Af·conj(Ag_j): the 2-D Fourier transform of |V_gj f|², with its axes swapped."""
    return torch.fft.ifft(torch.fft.fft(magnitudes.square(), dim=-2), dim=-1).mT


def read_out(Af: Tensor) -> Tensor:
    """K[p, n] = f[n]·conj(f[n - p]) gives f up to a phase, by way of its largest sample c."""
    K = torch.fft.ifft(Af)
    c = K[0].real.argmax()
    n = torch.arange(len(K))
    return K[n - c, n] / K[0, c].real.sqrt()


def algorithm_1(magnitudes: Tensor, g: Tensor, eps: float) -> Tensor:
    """Sum over the windows, and divide where their summed ambiguity functions exceed eps."""
    G = transformed(magnitudes).sum(0)
    Ag = stft(g, g).sum(0)
    return read_out(torch.where(Ag.abs() > eps, G / Ag.conj(), 0))


def algorithm_2(magnitudes: Tensor, g: Tensor, eps: float) -> Tensor:
    """At each point, divide by the first window whose ambiguity function exceeds eps there."""
    Ag = stft(g, g)
    omega = Ag.abs() > eps
    is_first = omega & (omega.cumsum(0) == 1)
    return read_out(torch.where(is_first, transformed(magnitudes) / Ag.conj(), 0).sum(0))


if __name__ == "__main__":
    import torch_stftpr as pr

    t = torch.linspace(-8, 8, 256, dtype=torch.float64)
    f = torch.exp(-t.square() / 4 + 1j * t.square())
    for algorithm, windows in (
        (algorithm_1, pr.FractionalGaussWindows(20, 8, 256)),
        (algorithm_2, pr.HermiteWindows([0, 5, 10, 15], 256)),
    ):
        found = algorithm(stft(f, windows()).abs(), windows(), eps=1e-3)
        print(f"{algorithm.__name__}: a relative error of {pr.relative_error(f, found):.1e}")
