"""The vocoder's network, as a function of its weights.

It works on the grid of frames and bins, so one network serves every filterbank. Neighbouring bins are grouped in
patches, which grow with frequency, as mel bands do. Residual blocks then mix the patches along time and frequency.
"""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from ..weights import Weights

N_FEATURES = 9
N_CONTEXT = 8
N_OUTPUTS = 10
_WIDTH = 64
_CONTEXT_WIDTH = 32
# Of each block's convolution along frequency.
_DILATIONS = (1, 2, 4)
# The zones of frequency: the first bin of each, and the bins in one of its patches.
_STARTS = (0, 128, 256)
_PATCHES = (4, 8, 32)

FILE = Path(__file__).with_name("weights.safetensors")


def grid_size(n_bins: int) -> int:
    """The bins that the network sees: whole patches. Nyquist may be left out."""
    patch = _PATCHES[len(_zone_sizes(n_bins - 1)) - 1]
    return -(-(n_bins - 1) // patch) * patch


def _zone_sizes(n_bins: int) -> list[int]:
    """The bins in each zone that ``n_bins`` reach."""
    starts = [start for start in _STARTS if start < n_bins]
    return [end - start for start, end in zip(starts, [*starts[1:], n_bins], strict=True)]


def layer_shapes() -> dict[str, tuple[int, ...]]:
    """The shape of each layer's weight. The layer ``name`` also has a ``name_bias``."""
    shapes: dict[str, tuple[int, ...]] = {"shifts": ((len(_DILATIONS) + 2) * _WIDTH, _CONTEXT_WIDTH)}
    for zone, patch in enumerate(_PATCHES):
        shapes[f"context{zone}"] = (_CONTEXT_WIDTH, N_CONTEXT * patch)
        shapes[f"input{zone}"] = (_WIDTH, N_FEATURES * patch)
        shapes[f"output{zone}"] = (N_OUTPUTS * patch, _WIDTH)
    for block in range(len(_DILATIONS)):
        shapes[f"time{block}"] = (_WIDTH, _WIDTH, 3, 1)
        shapes[f"freq{block}"] = (_WIDTH, _WIDTH, 1, 3)
    return shapes


def _linear(weights: Weights, name: str, x: Tensor) -> Tensor:
    return F.linear(x.contiguous(), weights[name], weights[f"{name}_bias"])


def _to_patches(weights: Weights, name: str, values: Tensor) -> list[Tensor]:
    """``(..., bin, value)`` to ``(..., patch, channel)`` for each zone."""
    zones = values.split(_zone_sizes(values.shape[-2]), -2)
    patches = [bins.unflatten(-2, (-1, _PATCHES[zone])).flatten(-2) for zone, bins in enumerate(zones)]
    return [_linear(weights, f"{name}{zone}", patch) for zone, patch in enumerate(patches)]


def run_network(weights: Weights, features: Tensor, context: Tensor, mask: Tensor | None) -> Tensor:
    """``(batch, frame, bin, N_FEATURES)`` to ``(batch, frame, N_OUTPUTS, bin)``, on a grid of ``grid_size`` bins.

    The ``context`` ``(bin, N_CONTEXT)`` describes the filterbank and the window. It shifts the input of every block.
    """
    summary = F.silu(torch.cat(_to_patches(weights, "context", context)))
    offset, scale, *shifts = _linear(weights, "shifts", summary).split(_WIDTH, -1)
    zones = _to_patches(weights, "input", features)
    hidden = torch.addcmul(offset, torch.cat(zones, 2), 1 + scale).movedim(-1, 1)
    for block, dilation in enumerate(_DILATIONS):
        if mask is not None:  # So that an item of a padded batch ends as it would alone.
            hidden = hidden * mask[:, None]
        inner = F.conv2d(hidden, weights[f"time{block}"], weights[f"time{block}_bias"], padding=(1, 0))
        inner = F.silu(inner.add_(shifts[block].T[:, None]), inplace=True)
        kernel = weights[f"freq{block}"]
        bias = weights[f"freq{block}_bias"]
        hidden = F.conv2d(inner, kernel, bias, padding=(0, dilation), dilation=(1, dilation)).add_(hidden)
    parts = hidden.movedim(1, -1).split([zone.shape[2] for zone in zones], 2)
    outputs = [
        _linear(weights, f"output{zone}", part).unflatten(-1, (N_OUTPUTS, -1)) for zone, part in enumerate(parts)
    ]
    return torch.cat([output.transpose(2, 3).flatten(-2) for output in outputs], -1)
