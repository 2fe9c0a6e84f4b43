"""From a band ``K[n+d, n] = x[n+d]·conj(x[n])`` of the rank-one matrix to the signal."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.numerics import squared, unit, unit_gain
from ...core.runtime import in_blocks
from ...stft.framing import Framing, fit
from .lags import lag_products
from .tuned import HopOneTuning

# Takes, for each overlap of two blocks, whether it is in doubt; and for each item, how far its blocks differ.
# Returns an approximate signal with the right signs, or None if none is needed.
Guide = Callable[[Tensor, Tensor], Tensor | None]

# An item is noisy if neighbouring blocks differ by this much (about 0.01 % noise) in this share of its energy. A share
# is needed since two blocks with the same anchor never differ, and those at a silence always do.
_NOISY = 1e-8
_NOISY_SHARE = 0.1
# An overlap with less than this share of the energy on both sides of it holds little but their rounding.
_EMPTY = 1e-6
# The longest silence that the guide may reach across.
_SHORT_GAP = HopOneTuning().guide_lags


def _entries(band: Tensor, lag: Tensor, column: Tensor, conjugate: Tensor) -> Tensor:
    """``K[column + lag, column]``, or where ``conjugate`` its mirror image above the diagonal."""
    values = band.flatten(1).gather(1, (lag * band.shape[-1] + column).flatten(1)).view(lag.shape)
    return torch.where(conjugate, values.conj(), values) if band.is_complex() else values


def _normalise(columns: Tensor, gain: Tensor) -> Tensor:
    """The signal ``K[:, c] / √K[c, c]`` in the column of its largest sample ``c``, the anchor.

    In a true column ``K[c, c]`` is the largest entry. Dividing by the largest entry instead keeps a block of mere
    rounding noise, whose ``K[c, c]`` may be tiny or negative, at the level of the noise.
    """
    columns = columns * gain
    return columns * ((squared(columns).amax(-1, keepdim=True) + 1e-48) ** -0.25 * gain.rsqrt())


def read_periodic(band: Tensor) -> Tensor:
    """The signal ``(batch, time)`` from all cyclic lags ``0 … time // 2``: the column of the largest sample."""
    size = band.shape[-1]
    diagonal = band[:, 0].real
    anchor = diagonal.argmax(-1, keepdim=True)
    rows = torch.arange(size, device=band.device)
    lag = (rows - anchor) % size
    above = lag > size // 2
    column = _entries(band, torch.where(above, size - lag, lag), torch.where(above, rows, anchor), above)
    return _normalise(column, unit_gain(diagonal))


def _blocks(band: Tensor) -> tuple[Framing, int]:
    """The framing of the read-out's blocks, each as long as the band is wide, and their number."""
    width, length = band.shape[1:]
    step = max(width // 4, 1)
    return Framing(width, step, "none"), -(-max(length - width, 0) // step) + 1


def _near_short_gap(energy: Tensor, blocks: Framing) -> Tensor:
    """Which overlaps lie within a block of a silence that the guide's wider band reaches across.

    The blocks at its very edge may hold a single small sample, whose sign the approximate guide does not know.
    """
    reach, margin = (samples // blocks.hop_length for samples in (_SHORT_GAP, blocks.n_fft))
    nearby = F.pad(energy, (reach, reach + 1)).unfold(-1, reach + 1, 1).amax(-1)
    empty = energy < _EMPTY * nearby[:, : energy.shape[1]].minimum(nearby[:, reach:-1])
    return F.pad(empty, (margin, margin + 1)).unfold(-1, 2 * margin + 1, 1).any(-1)[:, :-1]


def _guided(match: Tensor, energy: Tensor, columns: Tensor, blocks: Framing, guide: Guide) -> Tensor:
    """The ``match`` of each overlap of real blocks; or where its ``energy`` leaves that in doubt, the guide's sign."""
    differs = match.abs() < (1 - _NOISY) * energy
    is_noisy = (energy * differs).sum(-1) > _NOISY_SHARE * energy.sum(-1)
    doubtful = is_noisy[:, None] | _near_short_gap(energy, blocks)
    mismatch = (1 - match.detach().abs().sum(-1) / (energy.sum(-1) + 1e-300)).clamp_min(0).sqrt()
    approximate = guide(doubtful, mismatch)
    if approximate is None:
        return match
    votes = unit((blocks.frames(fit(approximate, blocks.span(columns.shape[1]))) * columns).sum(-1))
    return torch.where(doubtful, votes[:, :-1] * votes[:, 1:], match)


def _chain(columns: Tensor, blocks: Framing, guide: Guide | None) -> Tensor:
    """Join blocks ``(batch, block, sample)``: turn each to match the one before it, and average the overlaps."""
    earlier = columns[:, :-1, blocks.hop_length :]
    later = columns[:, 1:, : -blocks.hop_length]
    match = (earlier * later.conj()).sum(-1)
    if columns.is_complex():
        # A running sum of angles: for the gradient of a running product, torch asks the device whether it holds zeros.
        phases = torch.exp(1j * F.pad(unit(match).angle().cumsum(-1), (1, 0)))
    else:
        if guide is not None:
            energy = (earlier.square() + later.square()).sum(-1) / 2
            match = _guided(match, energy.detach(), columns, blocks, guide)
        phases = F.pad(unit(match.detach()).cumprod(-1), (1, 0), value=1.0)
    counts = blocks.inverse_envelope(columns.real.new_ones(blocks.n_fft), columns.shape[1])
    return blocks.overlap_add(columns * phases[..., None]) * counts


def read_blocks(band: Tensor, guide: Guide | None = None) -> Tensor:
    """The signal ``(batch, time)`` from ``(batch, lag, time)``: the paper's column in each of many short blocks.

    Where the blocks of a real signal prove noisy or empty, the approximate signal from ``guide`` decides their signs.
    """
    blocks, n_blocks = _blocks(band)
    length = band.shape[-1]
    diagonal = band[:, 0].real.detach()
    starts = torch.arange(n_blocks, device=band.device)[:, None] * blocks.hop_length
    padded = F.pad(diagonal, (0, blocks.span(n_blocks) - length), value=-torch.inf)
    anchor = starts + blocks.frames(padded).argmax(-1, keepdim=True)
    rows = starts + torch.arange(blocks.n_fft, device=band.device)
    columns = _entries(band, (rows - anchor).abs(), torch.minimum(rows, anchor), rows < anchor) * (rows < length)
    return _chain(_normalise(columns, unit_gain(diagonal)[..., None]), blocks, guide)[:, :length]


def _mended(signal: Tensor, band: Tensor) -> Tensor:
    """A real ``signal``, flipped from each place on where most of the lag products across that place disagree with it.

    A chain of blocks passes a sign on through their overlap, which may be quiet. Here the loud sides speak directly.
    """
    width, length = band.shape[1:]
    compressed = signal.sign() * signal.abs().sqrt()  # The signal's level is too inexact to be trusted in full.
    agreement = band * lag_products(compressed.to(band.dtype), width, cyclic=False)
    # A product spans the places from its first sample to before its second. Rows that are one shorter move on by one.
    ending = F.pad(agreement, (0, width)).flatten(1)[:, :-width].unflatten(1, (width, -1)).sum(1)[:, :length]
    across = (agreement.sum(1) - ending).cumsum(-1)
    _, worst = F.max_pool1d(-across[:, None], 2 * width + 1, 1, width, return_indices=True)
    is_wrong = (across < 0) & (worst[:, 0] == torch.arange(length, device=band.device))
    return signal * (1 - 2 * (F.pad(is_wrong, (1, -1)).cumsum(-1) % 2))


def read_guide(band: Tensor, rounds: int) -> Tensor:
    """An approximate real signal from a wide and noisy band: each block's leading eigenvector, then ``_mended``.

    It keeps its sign across slow zero crossings and short pauses, where the blocks of the exact band hold only noise.
    """
    blocks, n_blocks = _blocks(band)
    width, length = band.shape[1:]
    scaled = fit((band * unit_gain(band[:, :1])).float(), blocks.span(n_blocks))
    index = torch.arange(width, device=band.device)
    entries = ((index - index[:, None]).abs() * width + torch.minimum(index, index[:, None])).flatten()

    def leading(rows: Tensor) -> Tensor:
        matrix = rows.flatten(2).index_select(-1, entries).unflatten(-1, (width, width))
        vector = matrix.gather(-1, rows[:, :, :1].argmax(-1, keepdim=True).expand(-1, -1, width, 1))
        for _ in range(2):
            vector = matrix @ F.normalize(vector, dim=-2, eps=1e-20)
        return vector[..., 0] * (vector.norm(dim=-2) + 1e-20).rsqrt()

    columns = in_blocks(leading, blocks.frames(scaled).permute(2, 0, 1, 3)).transpose(0, 1)
    signal = _chain(columns, blocks, None)[:, :length]
    for _ in range(rounds):
        signal = _mended(signal, band)
    return signal
