"""The DFT of real frames as two small matrix products (Cooley and Tukey).

onnxruntime's own DFT is several times slower, and far less exact unless the size is a power of two.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .planes import Planes


class Factors(NamedTuple):
    """A frame is read as a matrix. One product transforms its columns, and one more for each row gives the bins."""

    first: Tensor  # (2·row, row): the real and the imaginary part in turn
    real: Tensor  # (row, 2·column, bin of that row)
    imag: Tensor


def factors(size: int, dtype: torch.dtype, is_inverse: bool) -> Factors:
    """The ``Factors`` of the DFT of frames of that ``size``. The inverse DFT uses their transposes."""
    rows = max(count for count in range(1, math.isqrt(size) + 1) if size % count == 0)
    columns = size // rows
    first = np.exp(-2j * np.pi * np.outer(np.arange(rows), np.arange(rows)) / rows)
    bins = np.arange(rows)[:, None, None] + rows * np.arange(columns // 2 + 1)
    second = np.exp(-2j * np.pi * (np.arange(columns)[:, None] * bins % size) / size)
    if is_inverse:  # Each bin but DC and Nyquist stands for its negative twin too.
        second = second * (1 + (2 * bins % size != 0)) / size
    parts = (
        np.stack([first.real, first.imag], 1).reshape(2 * rows, rows),
        np.concatenate([second.real, -second.imag], 1),
        np.concatenate([second.imag, second.real], 1),
    )
    return Factors(*(torch.tensor((x.swapaxes(-1, -2) if is_inverse else x).copy(), dtype=dtype) for x in parts))


def rfft(frames: Tensor, own: Factors) -> Planes:
    """``torch.fft.rfft``, computed by two matrix products."""
    size = frames.shape[-1]
    rows = own.first.shape[1]
    inner = (own.first @ frames.reshape(-1, rows, size // rows)).reshape(-1, rows, 2 * size // rows).transpose(0, 1)
    planes = ((inner @ second).permute(1, 2, 0).flatten(1)[:, : size // 2 + 1] for second in own[1:])
    return Planes(*(plane.reshape(*frames.shape[:-1], size // 2 + 1) for plane in planes))


def irfft(stft: Planes, size: int, own: Factors) -> Tensor:
    """``torch.fft.irfft``, computed by two matrix products."""
    rows, count, _ = own.real.shape

    def by_rows(plane: Tensor) -> Tensor:
        return F.pad(plane, (0, rows * count - plane.shape[-1])).reshape(-1, count, rows).permute(2, 0, 1)

    inner = by_rows(stft.real) @ own.real + by_rows(stft.imag) @ own.imag
    return (own.first @ inner.transpose(0, 1).reshape(-1, 2 * rows, size // rows)).reshape(*stft.shape[:-1], size)
