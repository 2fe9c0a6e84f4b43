"""The polarized magnitudes from separate real and imaginary planes: the quick way where no graph is kept."""

import torch
from torch import Tensor


def bordered_planes(stft: Tensor, above: Tensor) -> Tensor:
    """The parts ``(2, batch, frame + 1, freq + 1)`` of ``stft``, with a frame of zeros and the bin ``above`` it."""
    n_items, n_frames, n_bins = stft.shape
    planes = stft.real.new_empty(2, n_items, n_frames + 1, n_bins + 1)
    inner, border = planes[:, :, :-1].split([n_bins, 1], -1)
    inner[0] = stft.real
    inner[1] = stft.imag
    border[0] = above.real
    border[1] = above.imag
    planes[:, :, -1] = 0
    return planes


def _modulus(real: Tensor, imag: Tensor, power: int, out: Tensor) -> None:
    squares = torch.mul(real, real, out=out).addcmul_(imag, imag)
    if power == 1:
        squares.sqrt_()


def mixed_planes(planes: Tensor, factors: Tensor, power: int) -> Tensor:
    """``|X|`` and each ``|X + factor·neighbour|`` at ``power`` 1 or 2, as ``(batch, 5, frame, freq)``.

    ``X`` is in ``bordered_planes``. ``factors`` ``(8, freq)`` holds their real and imaginary parts in turn: two are for
    the next frame, and two for the next bin.
    """
    x, y = planes[..., :-1, :-1].unbind()
    later = planes[..., 1:, :-1].unbind()
    higher = planes[..., :-1, 1:].unbind()
    # The result's own planes hold each mix's parts on the way, since fresh memory costs more than the arithmetic.
    result = x.new_empty(x.shape[0], 5, *x.shape[1:])
    own, *mixes = result.unbind(1)
    parts = factors.unbind()
    for mix, a, b, (u, v) in zip(mixes, parts[::2], parts[1::2], (later, later, higher, higher), strict=True):
        torch.addcmul(x, a, u, out=mix).addcmul_(b, v, value=-1)
        torch.addcmul(y, a, v, out=own).addcmul_(b, u)
        _modulus(mix, own, power, out=mix)
    if power == 1:  # Slower than the root, but better rounded, and an inversion rests most on this window.
        torch.hypot(x, y, out=own)
    else:
        _modulus(x, y, power, out=own)
    return result
