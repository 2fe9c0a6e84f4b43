"""First phases for a piece of a long signal that continue those of the piece before.

The phases of pieces inverted apart would be unrelated. So each piece starts from the same phases as the one before
where they overlap. The iteration is local, and thus takes both to the same sound there.
"""

import torch
from torch import Tensor

from ...phase.edges import TAU, Edges, wrap
from .steps import CERTAIN


def with_known_steps(edges: Edges, known: Tensor) -> Edges:
    """``edges``, with the steps of the ``known`` phases of their first frames in place of the estimated ones."""
    certain = torch.full_like(known, CERTAIN)
    first = Edges(known.diff(dim=1), certain[:, 1:], known.roll(-1, 2) - known, certain)
    return Edges(*(torch.cat([new, old[:, new.shape[1] :]], 1) for new, old in zip(first, edges, strict=True)))


def continuing(phase: Tensor, known: Tensor) -> Tensor:
    """``phase``, turned to match ``known``. That is kept to the last digit, since the iteration amplifies a change."""
    count = known.shape[1]
    turn = torch.exp(1j * TAU * (known - phase[:, :count])).sum((1, 2), keepdim=True).angle() / TAU
    return torch.cat([known, wrap(phase[:, count:] + turn)], 1)
