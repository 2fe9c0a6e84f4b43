"""Which lags a window family determines, and how well."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ...core.numerics import squared
from .lags import lag_products, window_responses

# The paper's threshold, and the lowest that is taken unasked.
EPS = 1e-3
# The DFT over frequency folds lag d - n_fft onto lag d. A lag is used while the folded part stays below this.
MAX_FOLDED = 1e-4
# Blocks must overlap to pass their sign on; and the work grows with the lags, though the accuracy no longer does.
MIN_LAGS = 3
MAX_LAGS = 32
# By default a lag is left out if its division lets more than this of its folded part through: float32's rounding.
_FOLDED_LIMIT = 1e-7


class Lags(NamedTuple):
    """The lags that an inversion reads, and how well its windows cover them."""

    n_lags: int
    missing: float  # the share of them that the windows leave uncovered
    folded: float  # their largest folded part
    threshold: float  # the highest eps that leaves them as well covered


def usable_lags(windows: Tensor, divide: Callable[[Tensor], Tensor], eps: float, noise_limit: float | None) -> Lags:
    """The lags that the weights of ``divide``, which has the threshold ``eps``, cover wholly; or else nearly.

    With a ``noise_limit``, only those that amplify noise at most so many times more than the first ``MIN_LAGS`` do.
    """
    n_fft = windows.shape[-1]
    n_lags = min(max(n_fft // 2, 2), MAX_LAGS)
    # The gaps at the zeros of an ambiguity function are thin, and a coarse grid would step over them.
    responses = window_responses(windows, n_lags, max(4096, 4 * n_fft), cyclic=False, real=False)
    weights = divide(responses)
    covered = ((weights * responses).sum(0).real > 0.5).double().mean(-1)
    folded = (lag_products(windows, n_lags) - lag_products(windows, n_lags, cyclic=False)).abs().sum(-1).amax(0)
    unfolded = folded < MAX_FOLDED
    count = int((unfolded & (covered == 1)).cumprod(0).sum())
    if count < MIN_LAGS:
        count = max(int((unfolded & (covered > 0.8 * covered[0])).cumprod(0).sum()), min(MIN_LAGS, n_lags))
    elif noise_limit is not None:
        gain = squared(weights).sum(0).sqrt()
        noise = gain.square().mean(-1).sqrt()
        strong = (noise <= noise_limit * noise[:MIN_LAGS].max()) & (folded * noise <= _FOLDED_LIMIT)
        # No fewer than the silence after which a measurement file stores a new sign.
        count = min(count, max(int(strong.cumprod(0).sum()), MIN_LAGS, 3 * (n_fft // 16) - 1))
        eps = max(eps, 0.9 / float(gain[:count].max()))  # A little lower, for the points between those of the grid.
    return Lags(count, 1 - float(covered[:count].mean()), float(folded[:count].max()), eps)


def gaps(missing: float, folded: float, eps: float) -> str:
    """Advice for windows that leave lags ``missing`` or ``folded``. It is empty if they leave none."""
    uncovered = (
        f"The windows leave {missing:.1%} of the signal's ambiguity function uncovered at eps={eps:g}. Add windows "
        "(higher degrees, or more angles and a larger dilation), lower n_fft or eps, or use LeastSquaresInversion "
        "with completion_rounds. "
    )
    wide = (
        f"The windows do not decay inside their frame, so that {folded:.1e} of each lag folds onto another. Use "
        "narrower windows, or raise n_fft at the same dt."
    )
    return (uncovered * (missing > 0) + wide * (folded >= MAX_FOLDED)).strip()
