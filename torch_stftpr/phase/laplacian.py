"""The inverse of a uniform grid's Laplacian, for its smooth modes, which local iterations are slow to find."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.numerics import fast_size
from ..core.runtime import is_free

# The smoothest modes along frequency, which are solved for. The others are left to local iterations.
_MODES = 32


def smooth_inverse(like: Tensor, mask: Tensor | None, damping: float, anchored: bool) -> Callable[[Tensor], Tensor]:
    """``(Δ + damping)⁻¹`` on grids ``like`` ``(batch, frame, freq)``, which are zero outside any ``mask``.

    Along frequency ``Δ`` is diagonal in cosines, or in sines if both ends are ``anchored``. For the mode with curvature
    ``c``, the inverse along time is a convolution with ``exp(-κ|t|) / (2·sinh κ)``, where ``2·cosh κ = 2 + c``, plus
    its mirror images at the item's ends. So an item's result does not depend on the padding of its batch.
    """
    n_frames, n_bins = like.shape[1:]
    bins, frames, modes = (
        torch.arange(n, dtype=like.dtype, device=like.device) for n in (n_bins, n_frames, min(_MODES, n_bins))
    )
    modes = (modes[:, None] + anchored) * (math.pi / (n_bins + anchored))
    basis = F.normalize((modes * (bins + 1)).sin() if anchored else (modes * (bins + 0.5)).cos(), dim=-1)
    half = ((modes / 2).sin().square() + damping / 4).sqrt()  # sinh(κ/2)
    rate = 2 * half.asinh()
    scale = (4 * half * (1 + half * half).sqrt()).reciprocal()

    def decay(distance: Tensor) -> Tensor:
        return (-rate * distance).clamp_min(-25).exp()

    size = 2 * n_frames if is_free(n_frames) else fast_size(2 * n_frames)
    kernel = decay(frames)
    response = torch.fft.rfft(kernel, size).real * 2 - 1
    ends = decay(frames + 0.5), decay(((n_frames if mask is None else mask.sum(1, keepdim=True)) - 0.5 - frames).abs())
    scaled_basis = scale * basis

    def apply(values: Tensor) -> Tensor:
        rows = basis @ values.mT
        smooth = torch.fft.irfft(torch.fft.rfft(rows, size) * response, size)[..., :n_frames]
        for end in ends:
            smooth = torch.addcmul(smooth, end, (end * rows).sum(-1, keepdim=True))
        return (smooth.mT if mask is None else smooth.mT * mask) @ scaled_basis

    return apply
