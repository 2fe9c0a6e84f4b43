"""The three ways to divide by the windows' ambiguity functions.

Each takes the responses ``C`` as ``(window, lag, q)``, where ``q`` is the frequency along the frames, and returns
weights ``W``, so that ``Σ_j W_j·C_j`` is 1 where the windows know the signal and 0 where they do not.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._numerics import squared
from ...framing import fit
from .lags import from_spectrum, spectrum


def _divide(numerator: Tensor | float, denominator: Tensor, covered: Tensor) -> Tensor:
    return torch.where(covered, numerator / torch.where(covered, denominator, 1), 0)


def summed_weights(responses: Tensor, eps: float) -> Tensor:
    """Algorithm 1: ``1 / Σ_j C_j`` where that sum exceeds ``eps``. All windows share the one row returned."""
    total = responses.sum(0, keepdim=True)
    return _divide(1.0, total, squared(total) > eps**2)


def first_covering(covered: Tensor, ranks: Sequence[int]) -> Tensor:
    """Sets ``(window, ...)``, each less what the sets before it cover: in the order of their ``ranks``, if any."""
    if list(ranks) == sorted(ranks):
        return covered & (covered.cumsum(0, dtype=torch.int32) == 1)
    order = torch.tensor(ranks, device=covered.device).argsort()
    return first_covering(covered[order], ())[order.argsort()]


def partitioned_weights(responses: Tensor, eps: float, ranks: Sequence[int]) -> Tensor:
    """Algorithm 2: ``1 / C_j`` for the first window whose response exceeds ``eps``."""
    return _divide(1.0, responses, first_covering(squared(responses) > eps**2, ranks))


def strongest(strength: Tensor, eps: float) -> Tensor:
    """Disjoint sets ``(window, ...)``: where each window's ``strength`` is the largest, and exceeds ``eps``."""
    return first_covering((strength == strength.amax(0)) & (strength > eps), ())


def strongest_weights(responses: Tensor, eps: float) -> Tensor:
    """Algorithm 2 with the partition that amplifies noise least: ``1 / C_j`` for the strongest window."""
    return _divide(1.0, responses, strongest(squared(responses.detach()), eps**2))


def least_squares_weights(responses: Tensor, eps: float) -> Tensor:
    """``conj(C_j) / Σ_j |C_j|²`` where the root of that sum exceeds ``eps``."""
    energy = squared(responses).sum(0)
    return responses.conj() * _divide(1.0, energy, energy > eps**2)


def damped_weights(responses: Tensor, eps: float) -> Tensor:
    """``conj(C_j) / (Σ_j |C_j|² + eps²)``: trust that fades out, for completion to make up the rest."""
    return responses.conj() / (squared(responses).sum(0) + eps**2)


def shortened(weights: Tensor, grid: int, responses: Tensor, size: int, reach: int, real: bool) -> Tensor:
    """Weights for ``size`` frames from those for ``grid``, with their jumps smoothed to end within ``reach`` frames.

    They must cover everything. What the smoothing takes from ``Σ_j W_j·C_j = 1`` is put back by least squares, whose
    weights are short already.
    """
    frames = torch.arange(-reach, reach, dtype=torch.float64, device=weights.device)
    taps = from_spectrum(weights, grid, real).roll(reach, -1)[..., : 2 * reach]
    taps = fit(taps * (frames * (torch.pi / (2 * reach))).cos().square(), size)
    smooth = spectrum(taps.roll(-reach, -1), size, real)
    return smooth + (1 - (smooth * responses).sum(0)) * least_squares_weights(responses, 0)
