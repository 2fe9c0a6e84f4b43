"""The weights for an approximate band of lags, which is wider than the exact one and guides the signs.

Signs are lost in a quiet stretch beside a loud one, mostly before an onset: a division reaches far in time, and so
spreads the loud part's noise over it. The guide's weights are short Wiener filters instead, made for such a place.
Filters for too little noise spoil signs that were right, and filters for too much lose those in pauses. So there are
several designs, and each item takes the one for the noise that it shows.
"""

import torch
from torch import Tensor

from ...core.numerics import solve_positive, squared
from .division import damped_weights
from .lags import Filters, lag_products, window_responses
from .tuned import HopOneTuning

# The frames that the filters read on either side.
_REACH = 32
# The largest n_fft for those filters, whose design costs its cube.
WIENER_FFT = 256
# The last design is for 5.6 % noise. One for more loses more signs in pauses than it saves, even at 10 %.
_DESIGNS = 4


def nearest_design(noise: Tensor, tuning: HopOneTuning) -> Tensor:
    """For the ``noise`` of each item, the index of the design of ``wiener_guide`` that suits it."""
    return (noise / tuning.least_noise).log2().nan_to_num(0).round().clamp(0, _DESIGNS - 1).long()


def damped_guide(windows: Tensor, n_lags: int, size: int, real: bool, damping: float) -> Tensor:
    """The guide's weights for windows that leave thin gaps, which a short filter would widen: a damped division.

    The wanted responses are first made orthogonal to the folded ones, across the windows.
    """
    wanted = window_responses(windows, n_lags, size, cyclic=False, real=real)
    folded = window_responses(windows, n_lags, size, cyclic=True, real=real) - wanted
    return damped_weights(wanted - folded * (damped_weights(folded, damping) * wanted).sum(0), damping)


def wiener_guide(windows: Tensor, n_lags: int, tuning: HopOneTuning) -> Filters:
    """The guide's short Wiener filters, with the taps ``(window, design, lag, tap)``. They serve every length.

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
        before = ((-sample.to(energy.dtype) - tuning.distance) / tuning.slope).sigmoid()
        after = (((sample - lag).to(energy.dtype) - tuning.distance) / tuning.slope).sigmoid()
        return 1 + tuning.before * before + tuning.after * after

    # The folded unknowns follow the wanted ones. Each belongs to a place in the signal, counted from the first frame.
    folded = unknown >= n_fft - lag + n_taps
    place = unknown - n_taps * folded
    deviation = (power(first + place) * power(first + place + lag - n_fft * folded)).sqrt()
    k = place[:, None] - tap[:, None]  # (lag, tap, unknown)
    seen = (k >= 0) & (k < n_fft) & ((k >= n_fft - lag[..., None]) == folded[:, None])
    mixing = lag_products(windows, n_lags).conj()[:, lag[..., None], k.clamp(0, n_fft - 1)] * seen
    frame_power = power(first + unknown).unfold(-1, n_fft, 1)[:, :n_taps] @ energy.T  # (lag, tap, window)
    noise = (tuning.least_noise * frame_power + 1e-30).mT.flatten(1)[..., None]
    whitened = mixing.transpose(0, 1).flatten(1, 2) * deviation[:, None] / noise
    gram = whitened.mH @ whitened
    wanted = (unknown == -first).to(windows.dtype)[..., None]
    identity = unknown == unknown[:, None]
    design = torch.arange(_DESIGNS, device=windows.device)
    variance = 4.0**design  # Twice the noise has four times as much.
    rows = torch.cat([solve_positive(gram + own * identity, wanted) for own in variance.unbind()], -1)
    # The share of each product's variance that its filter finds. The rest is leakage from the products around it.
    found = 1 - variance * (wanted * rows).real.sum(1, keepdim=True)
    taps = (whitened @ rows).conj() / noise * found.clamp_min(0) ** (tuning.distrust * design)
    return Filters(taps.view(n_lags, -1, n_taps, _DESIGNS).permute(1, 3, 0, 2), -(first + tap))
