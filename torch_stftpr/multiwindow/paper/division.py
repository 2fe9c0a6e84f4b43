"""The three ways to divide by the windows' ambiguity functions.

Each takes the responses ``C`` as ``(window, lag, q)``, where ``q`` is the frequency along the frames, and returns
weights ``W``, so that ``Σ_j W_j·C_j`` is 1 where the windows know the signal and 0 where they do not.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...core.numerics import squared
from .lags import Filters, from_spectrum


def _quotient(responses: Tensor, energy: Tensor, covered: Tensor) -> Tensor:
    """``conj(C) / energy`` where ``covered``, and 0 elsewhere. With the ``energy`` ``|C|²``, that is ``1 / C``."""
    return responses.conj() * (covered / (energy + ~covered))


def summed_weights(responses: Tensor, eps: float) -> Tensor:
    """Algorithm 1: ``1 / Σ_j C_j`` where that sum exceeds ``eps``. All windows share the one row returned."""
    total = responses.sum(0, keepdim=True)
    energy = squared(total)
    return _quotient(total, energy, energy > eps**2)


def first_covering(covered: Tensor, ranks: Sequence[int]) -> Tensor:
    """Make the sets ``(window, ...)`` disjoint: each point goes to the first that covers it, by any ``ranks``."""
    if list(ranks) == sorted(ranks):
        return covered & (covered.cumsum(0, dtype=torch.int32) == 1)
    order = torch.tensor(ranks, device=covered.device).argsort()
    return first_covering(covered[order], ())[order.argsort()]


def partitioned_weights(responses: Tensor, eps: float, ranks: Sequence[int]) -> Tensor:
    """Algorithm 2: ``1 / C_j`` for the first window whose response exceeds ``eps``."""
    energy = squared(responses)
    return _quotient(responses, energy, first_covering(energy > eps**2, ranks))


def strongest(strength: Tensor, eps: float) -> Tensor:
    """Disjoint sets ``(window, ...)``: where each window's ``strength`` is the largest, and exceeds ``eps``."""
    return first_covering((strength == strength.amax(0)) & (strength > eps), ())


def strongest_weights(responses: Tensor, eps: float) -> Tensor:
    """Algorithm 2 with the partition that amplifies noise least: ``1 / C_j`` for the strongest window."""
    energy = squared(responses)
    return _quotient(responses, energy, strongest(energy.detach(), eps**2))


def least_squares_weights(responses: Tensor, eps: float) -> Tensor:
    """``conj(C_j) / Σ_j |C_j|²`` where the root of that sum exceeds ``eps``."""
    energy = squared(responses).sum(0)
    return _quotient(responses, energy, energy > eps**2)


def damped_weights(responses: Tensor, eps: float) -> Tensor:
    """``conj(C_j) / (Σ_j |C_j|² + eps²)``: trust that fades out, for completion to make up the rest."""
    return responses.conj() / (squared(responses).sum(0) + eps**2)


def shortened(weights: Tensor, grid: int, reach: int, real: bool) -> Filters:
    """``weights`` for ``grid`` frames, with their jumps smoothed so that they end within ``reach`` frames."""
    delays = torch.arange(-reach, reach, device=weights.device)
    taper = (delays.double() * (torch.pi / (2 * reach))).cos().square()
    return Filters(from_spectrum(weights, grid, real)[..., delays] * taper, delays)


def made_exact(weights: Tensor, responses: Tensor) -> Tensor:
    """``weights`` with ``Σ_j W_j·C_j = 1`` again. Least squares, whose weights are short, adds what is missing."""
    missing = 1 - (weights * responses).sum(0)
    return torch.addcmul(weights, responses.conj(), missing / squared(responses).sum(0))
