"""From a band ``K[n+d, n] = x[n+d]·conj(x[n])`` of the rank-one matrix to the signal."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._numerics import squared, unit, unit_gain
from ..framing import Framing


def _entries(band: Tensor, lag: Tensor, column: Tensor, conjugate: Tensor) -> Tensor:
    values = band.flatten(1).gather(1, (lag * band.shape[-1] + column).flatten(1)).view(lag.shape)
    return torch.where(conjugate, values.conj(), values) if band.is_complex() else values


def _normalise(columns: Tensor, gain: Tensor) -> Tensor:
    """``K[:, c] / √K[c, c]``.

    The anchor is the largest entry of a true column. Dividing by that instead keeps a block of mere rounding noise,
    whose anchor may be tiny or negative, at the level of the noise.
    """
    columns = columns * gain
    return columns * ((squared(columns).amax(-1, keepdim=True) + 1e-48) ** -0.25 * gain.rsqrt())


def read_periodic(band: Tensor) -> Tensor:
    """The signal ``(batch, time)`` from all cyclic lags ``0 … time // 2``: the column of the largest sample."""
    size, diagonal = band.shape[-1], band[:, 0].real
    anchor, rows = diagonal.argmax(-1, keepdim=True), torch.arange(size, device=band.device)
    lag = (rows - anchor) % size
    above = lag > size // 2
    column = _entries(band, torch.where(above, size - lag, lag), torch.where(above, rows, anchor), above)
    return _normalise(column, unit_gain(diagonal))


def read_blocks(band: Tensor) -> Tensor:
    """The signal ``(batch, time)`` from ``(batch, lag, time)``: a column per block, each turned to match the last."""
    width, length = band.shape[1:]
    step = max(width // 4, 1)
    blocks = Framing(width, step, "none")
    n_blocks = -(-max(length - width, 0) // step) + 1
    diagonal = F.pad(band[:, 0].real, (0, blocks.span(n_blocks) - length), value=-torch.inf)
    starts = torch.arange(n_blocks, device=band.device)[:, None] * step
    anchor = starts + blocks.frames(diagonal.detach()).argmax(-1, keepdim=True)
    rows = starts + torch.arange(width, device=band.device)
    columns = _entries(band, (rows - anchor).abs(), torch.minimum(rows, anchor), rows < anchor) * (rows < length)
    columns = _normalise(columns, unit_gain(band[:, 0].real)[..., None])
    turns = unit((columns[:, :-1, step:] * columns[:, 1:, :-step].conj()).sum(-1))
    # A running sum of angles rather than a running product, whose gradient torch takes by asking the device for zeros.
    if band.is_complex():
        phases = torch.exp(1j * F.pad(turns.angle().cumsum(-1), (1, 0)))
    else:
        phases = F.pad(turns.detach().cumprod(-1), (1, 0), value=1.0)
    total = blocks.overlap_add(columns * phases[..., None])
    return (total * blocks.inverse_envelope(diagonal.new_ones(width), n_blocks))[:, :length]
