"""The reading of the trained weights that ship with the package."""

import json
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from ..core.module import TableModule

Weights = Mapping[str, Tensor]


def read_weights(path: Path) -> dict[str, Tensor]:
    """The float16 tensors of a safetensors file: the size of a JSON header, that header, and the values."""
    data = bytearray(path.read_bytes())
    end = 8 + int.from_bytes(data[:8], "little")
    weights = {}
    entries = json.loads(data[8:end])
    entries.pop("__metadata__", None)
    for name, entry in entries.items():
        if entry["dtype"] != "F16":
            raise ValueError(
                f"the weights must be float16, but {name} in {path} is {entry['dtype']}. Save their .half()."
            )
        first, last = entry["data_offsets"]
        weights[name] = torch.frombuffer(data[end + first : end + last], dtype=torch.float16).view(entry["shape"])
    return weights


class FrozenWeights(TableModule):
    """The weights in a file. As tables, they stay out of a ``state_dict``, ``parameters()`` and any optimiser."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        weights = read_weights(path)
        self.names = tuple(weights)
        for name, values in weights.items():
            self.register_table(name, values.float())

    def forward(self, like: Tensor) -> dict[str, Tensor]:
        return {name: self.table(name, like) for name in self.names}
