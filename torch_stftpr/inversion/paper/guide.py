"""Weights for a rough band that is wider than the exact one, and guides the signs.

Signs are lost in a quiet stretch beside a loud one, mostly before an onset: a division reaches far in time, and so
spreads the loud part's noise over it. The guide's weights are short Wiener filters instead, made for such a place.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics import solve_positive, squared
from .division import damped_weights
from .lags import Filters, lag_products, window_responses

# The most lags of the guide, and the frames that its filters read on either side.
GUIDE_LAGS = 28
_REACH = 32
# The largest n_fft for those filters, whose design costs its cube.
WIENER_FFT = 256
# Of the division for windows with gaps. More smears an onset into the pause before it, and less lets noise through.
_DAMPING = 0.01


class Dip(NamedTuple):
    """The power that the filters expect around a lag product. ``examples/benchmarks/tune_guide.py`` checks these."""

    before: float = 30.0  # the factor by which it is higher before
    after: float = 300.0  # and after, since sounds start more abruptly than they stop
    distance: float = 9.0  # the samples from the product's two factors to the middle of each slope
    slope: float = 2.0  # the samples in which it changes by e
    noise: float = 0.007  # of a frame's autocorrelation, as a share of its energy


DIP = Dip()


def damped_guide(windows: Tensor, n_lags: int, size: int, real: bool) -> Tensor:
    """For windows that leave thin gaps, which a short filter would widen: a damped division.

    The wanted responses are first made orthogonal to the folded ones, across the windows.
    """
    wanted = window_responses(windows, n_lags, size, cyclic=False, real=real)
    folded = window_responses(windows, n_lags, size, cyclic=True, real=real) - wanted
    return damped_weights(wanted - folded * (damped_weights(folded, _DAMPING) * wanted).sum(0), _DAMPING)


def wiener_guide(windows: Tensor, n_lags: int) -> Filters:
    """Short filters for each window and lag, which serve every length.

    Frame ``t`` of window ``j`` holds ``Σ_k c_j[d, k]·b_d[t + k]`` plus noise, with the window's cyclic lag products
    ``c``. For ``k ≥ n_fft - d`` the signal's product ``b`` is a folded one, and so another unknown. With all unknowns
    independent, the filter for ``b_d[0]`` is a row of ``(AᴴN⁻¹A + S⁻¹)⁻¹·AᴴN⁻¹``: ``A`` holds the ``c``, and ``N`` and
    ``S`` are the variances of the noise and of the unknowns.
    """
    n_fft = windows.shape[-1]
    energy = squared(windows)
    n_taps = 2 * min(_REACH, n_fft) + 1
    lag, tap, unknown = (torch.arange(count, device=windows.device) for count in (n_lags, n_taps, n_fft + 2 * n_taps))
    lag = lag[:, None]
    centre = (energy.cumsum(-1).sum(0) < energy.sum() / 2).sum()
    first = lag // 2 - centre - n_taps // 2  # where the first frame starts, so that all lie around the product

    def power(sample: Tensor) -> Tensor:
        before, after = (((x.to(energy.dtype) - DIP.distance) / DIP.slope).sigmoid() for x in (-sample, sample - lag))
        return 1 + DIP.before * before + DIP.after * after

    # The folded unknowns follow the wanted ones. Each belongs to a place in the signal, counted from the first frame.
    folded = unknown >= n_fft - lag + n_taps
    place = unknown - n_taps * folded
    deviation = (power(first + place) * power(first + place + lag - n_fft * folded)).sqrt()
    k = place[:, None] - tap[:, None]  # (lag, tap, unknown)
    seen = (k >= 0) & (k < n_fft) & ((k >= n_fft - lag[..., None]) == folded[:, None])
    mixing = lag_products(windows, n_lags).conj()[:, lag[..., None], k.clamp(0, n_fft - 1)] * seen
    heard = power(first + unknown).unfold(-1, n_fft, 1)[:, :n_taps] @ energy.T  # (lag, tap, window)
    noise = (DIP.noise * heard + 1e-30).mT.flatten(1)[..., None]
    whitened = mixing.transpose(0, 1).flatten(1, 2) * deviation[:, None] / noise
    normal = whitened.mH @ whitened + (unknown == unknown[:, None])
    wanted = (unknown == -first).to(windows.dtype)
    taps = (whitened @ solve_positive(normal, wanted[..., None])).conj() / noise
    return Filters(taps.view(n_lags, -1, n_taps).transpose(0, 1), -(first + tap))
