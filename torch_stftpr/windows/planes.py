"""The polarized channels from separate real and imaginary planes: the quick way where no graph is kept."""

from collections.abc import Callable

import torch
from torch import Tensor

# Called as combine(real, imag, out=...), like torch.hypot. ``out`` may be ``real``.
Combine = Callable[..., Tensor]


def mixed_in_planes(stft: Tensor, above: Tensor, factors: Tensor, combine: Combine) -> Tensor:
    """``combine`` of the parts of ``X`` and of each ``X + factor·neighbour``, as ``(batch, 5, frame, freq)``.

    ``X`` is ``stft`` ``(batch, frame, freq)``, and ``above`` its bin after the last. Of the four ``factors``
    ``(4, freq)``, two are for the next frame and two for the next bin.
    """
    n_items, n_frames, n_bins = stft.shape
    real, imag = planes = stft.real.new_empty(2, n_items, n_frames + 1, n_bins + 1)
    real[:, :-1, :-1], imag[:, :-1, :-1], planes[:, :, -1] = stft.real, stft.imag, 0
    real[:, :-1, -1], imag[:, :-1, -1] = above.real, above.imag
    (x, y), later, higher = planes[..., :-1, :-1], planes[..., 1:, :-1], planes[..., :-1, 1:]
    # The result's own channels hold each mix's parts on the way, since fresh memory costs more than the arithmetic.
    result = planes.new_empty(n_items, 5, n_frames, n_bins)
    own, *mixes = result.unbind(1)
    parts = torch.stack([factors.real, factors.imag], 1)
    for mix, (a, b), (u, v) in zip(mixes, parts, (later, later, higher, higher), strict=True):
        torch.addcmul(x, a, u, out=mix).addcmul_(b, v, value=-1)
        torch.addcmul(y, a, v, out=own).addcmul_(b, u)
        combine(mix, own, out=mix)
    combine(x, y, out=own)
    return result
