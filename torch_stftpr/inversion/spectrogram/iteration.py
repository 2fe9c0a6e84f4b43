"""The iteration between consistent STFTs, which some signal has, and those with the given magnitudes."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._numerics import with_modulus

# The first steps are relaxed reflections (RAAR), which leave a poor local fit sooner than projections do.
_REFLECTING_SHARE, _RELAXATION = 0.75, 0.95


def alternate(
    stft: Tensor, amplitude: Tensor, consistent: Callable[[Tensor], Tensor], n_iter: int, momentum: float
) -> Tensor:
    """``n_iter`` steps between ``consistent`` STFTs and those of the given ``amplitude``, from one of the latter."""
    reflecting, point = int(_REFLECTING_SHARE * n_iter), stft
    for _ in range(reflecting):
        beyond = stft - point
        point = torch.add(stft * (1 - _RELAXATION), consistent(stft + beyond).sub_(beyond), alpha=_RELAXATION)
        stft = with_modulus(point, amplitude)
    previous = None
    for _ in range(n_iter - reflecting):  # Fast Griffin-Lim.
        current = consistent(stft)
        ahead = current if previous is None else torch.add(current, previous, alpha=-momentum / (1 + momentum))
        stft, previous = with_modulus(ahead, amplitude), current
    return stft
