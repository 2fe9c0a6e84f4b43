"""The trained weights that ship with the package."""

from collections.abc import Mapping
from pathlib import Path

from torch import Tensor

from ..core.module import TableModule

Weights = Mapping[str, Tensor]


class FrozenWeights(TableModule):
    """The weights in a file. As tables, they stay out of a ``state_dict``, ``parameters()`` and any optimiser."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        from safetensors.torch import load  # Here, so that importing the package loads nothing but torch.

        weights = load(path.read_bytes())
        self.names = tuple(weights)
        for name, values in weights.items():
            self.register_table(name, values.float())

    def forward(self, like: Tensor) -> dict[str, Tensor]:
        return {name: self.table(name, like) for name in self.names}
