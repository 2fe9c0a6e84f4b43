"""The trained weights. They are tables, so they stay out of a ``state_dict``, ``parameters()`` and any optimiser."""

import json
from pathlib import Path

import torch
from torch import Tensor

from ..._module import TableModule

FILE = Path(__file__).with_name("weights.safetensors")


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
    """Calling it returns the weights, on the device and in the precision of its argument."""

    def __init__(self) -> None:
        super().__init__()
        weights = read_weights(FILE)
        self.names = tuple(weights)
        for name, values in weights.items():
            self.register_table(name, values.float())

    def forward(self, like: Tensor) -> dict[str, Tensor]:
        return {name: self.table(name, like) for name in self.names}
