"""The network that predicts a bin's phase gradient from the amplitudes around it, in its frame and those before.

One network serves every window, hop and filterbank. A context describes those, and scales and shifts its hidden layers.
The idea is that of Masuyama and others (2023), and of Fernandez and others (2025).
"""

import math
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...stft.framing import mirrored
from ...stft.windows.ordinary import centre_of
from ..bands import Bands
from ..grid import Grid
from ..weights import Weights

FILE = Path(__file__).with_name("weights.safetensors")
# A patch has the present frame and this many before it, and this many bins on each side.
PAST = 3
HALF = 4
# Added to amplitudes: a share of the peak of the patch's frames, and a value that stands in for digital silence.
_FLOOR = 1e-6
_TINY = 1e-30
_HIDDEN = 64
_N_CONTEXT = 9
_CONTEXT_WIDTH = 32
# What the network was trained on: the window's width in samples, the hop and n_fft as multiples of that width, and
# the largest difference of the window from the Hann window of that width.
_WIDTHS = 100, 6000
_HOPS = 0.11, 0.56
_SIZES = 0.75, 4.1
_MOST_UNLIKE_HANN = 0.13


class Gradient(NamedTuple):
    """The phase gradient of each bin in radians, beyond that of a steady tone, and the logarithm of its confidence."""

    in_time: Tensor  # from the frame before
    in_freq: Tensor  # to the next bin
    sure_in_time: Tensor
    sure_in_freq: Tensor


def bin_stride(grid: Grid) -> int:
    """The bins between two columns of a patch, so that it covers about the same band however the window is padded."""
    return max(1, int(grid.framing.n_fft / grid.width + 0.3))


def bins_of(frame: Tensor, bands: Bands | None) -> Tensor:
    """The amplitudes of the bins for a ``frame`` ``(batch, row)``. Those of mel ``bands`` are a guess."""
    if bands is None:
        return frame
    peak = frame.amax(-1, keepdim=True)
    return bands.quickly_unmixed(bands.mel(frame / (peak + _TINY))[:, None])[:, 0] * peak


def neighbours(grid: Grid, count: int) -> Tensor:
    """``(bin, 2·count + 1)``: the bins around each bin, at the ``bin_stride``. Some lie beyond the ends."""
    bins = torch.arange(grid.framing.n_fft // 2 + 1, device="cpu")
    return bins[:, None] + bin_stride(grid) * torch.arange(-count, count + 1, device="cpu")


def patch_columns(grid: Grid) -> Tensor:
    """The bins of each bin's patch, one patch after the other."""
    columns = neighbours(grid, HALF)
    return mirrored(columns, len(columns)).flatten()


def patches_of(frames: Tensor, columns: Tensor) -> Tensor:
    """``(..., bin, frame)`` to the amplitudes ``(..., bin, column, frame)`` around each bin, above zero."""
    floor = _FLOOR * frames.amax((-2, -1), keepdim=True) + _TINY
    return (frames + floor).index_select(-2, columns).unflatten(-2, (-1, 2 * HALF + 1))


def _unlike_hann(grid: Grid) -> tuple[Tensor, Tensor]:
    """The window less the Hann window of its width, at a peak of 1; and each sample's place, as a share of that."""
    window = grid.constant("window")
    place = (torch.arange(len(window), device="cpu") - centre_of(window)) / grid.width
    return window / window.max() - (math.pi * place.clamp(-0.5, 0.5)).cos().square(), place


def was_trained_for(grid: Grid) -> bool:
    """Whether the window, the hop and ``n_fft`` are within the network's training."""
    found = grid.width, grid.framing.hop_length / grid.width, grid.framing.n_fft / grid.width
    is_within = all(low <= value <= high for value, (low, high) in zip(found, (_WIDTHS, _HOPS, _SIZES), strict=True))
    return is_within and float(_unlike_hann(grid)[0].abs().max()) <= _MOST_UNLIKE_HANN


def context_of(grid: Grid, bands: Bands | None, width: float) -> Tensor:
    """``(bin, value)``: what the network is told of a window of that ``width``, of the hop and of any mel ``bands``."""
    n_fft = grid.framing.n_fft
    stride = bin_stride(grid)
    difference, place = _unlike_hann(grid)
    shape = [60 * float((difference * (2 * math.pi * k * place).cos()).sum()) / grid.width for k in (1, 2, 3)]
    sizes = [2 * math.log(4 * grid.framing.hop_length / grid.width), 2 * math.log(n_fft / grid.width / stride)]
    common = difference.new_tensor([*shape, *sizes, math.log(stride), math.log(width / 700), bands is not None])
    blur = difference.new_zeros(n_fft // 2 + 1)
    if bands is not None:  # The bins that a band spans.
        blur = (bands.constant("mean").amax(0).reciprocal() @ bands.constant("everywhere") * grid.width / n_fft).log1p()
    return torch.cat([common.expand(len(blur), -1), blur[:, None]], 1)


def layer_shapes() -> dict[str, tuple[int, int]]:
    """The shape of each layer's weight. The layer ``name`` also has a ``name_bias``."""
    return {
        "context": (_CONTEXT_WIDTH, _N_CONTEXT),
        "shifts": (4 * _HIDDEN, _CONTEXT_WIDTH),
        "input": (_HIDDEN, 2 * (PAST + 1) * (2 * HALF + 1)),
        "middle": (_HIDDEN, _HIDDEN),
        "output": (6, _HIDDEN),
    }


def modulation(weights: Weights, context: Tensor) -> Tensor:
    """``(4, bin, hidden)``: the scale and the shift of each of the two hidden layers, for a ``context``."""
    summary = F.silu(F.linear(context, weights["context"], weights["context_bias"]))
    a, b, c, d = F.linear(summary, weights["shifts"], weights["shifts_bias"]).chunk(4, -1)
    return torch.stack([1 + a, b + weights["input_bias"], 1 + c, d + weights["middle_bias"]])


def run_network(weights: Weights, modulation: Tensor, patch: Tensor) -> Gradient:
    """The ``Gradient`` ``(..., bin)`` for patches ``(..., bin, column, frame)`` of amplitudes above zero."""
    first_scale, first_shift, second_scale, second_shift = modulation.unbind()
    patch = patch.flatten(-2) / patch.mean(-2)[..., -2:].mean(-1, keepdim=True)
    features = torch.cat([patch.clamp_max(8) - 1, (patch + 0.02).log()], -1)
    hidden = F.silu(torch.addcmul(first_shift, F.linear(features, weights["input"]), first_scale))
    hidden = hidden + F.silu(torch.addcmul(second_shift, F.linear(hidden, weights["middle"]), second_scale))
    outputs = F.linear(hidden, weights["output"], weights["output_bias"]).movedim(-1, 0).contiguous()
    even, odd, sure = outputs.split(2)
    return Gradient(*torch.atan2(odd, even).unbind(), *sure.clamp(-6, 6).unbind())
