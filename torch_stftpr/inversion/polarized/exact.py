"""A shortcut for exact magnitudes: solve each pair of frames alone, and compare neighbouring pairs where they overlap.

The comparison gives each pair's sign, and checks the result. The verdict depends on the values, so the caller must be
able to read them without waiting for a device.
"""

from __future__ import annotations  # torch 2.6 cannot compile those of nested functions.

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._numerics import unit_gain
from ..._runtime import CPU_BLOCK
from ...framing import Framing
from ...phase.real_axis import cuts_and_silences, part_starts
from ...transform import join_frames
from ...windows import PolarizedWindows
from .neighbours import PRODUCT_SCALE, edge_product, floor_share
from .pairs import TINY, paired_stft

# The relative error that passes, in units of the dtype's eps. In float32 it leaves a spectral convergence of -120 dB.
_TOLERANCE = 32
# A loudest frame with a norm in this range keeps products clear of TINY, and their squares clear of overflow.
_LOWEST, _HIGHEST = 1.0, 2.0**28
_PROBED_FRAMES = 8


def frames_per_piece(amplitude: Tensor) -> int:
    """The even number of frames of ``(batch, 5, frame, freq)`` that fits the CPU's cache."""
    return 2 * max(1, CPU_BLOCK // (2 * amplitude[:, :, 0].numel()))


def looks_exact(amplitude: Tensor, windows: PolarizedWindows) -> bool:
    """Whether ``exact_signal`` is worth a try: ``|Y·conj(X)| = |X|·|Y|`` holds in a few frames of some item."""
    n_frames = amplitude.shape[2]
    if n_frames < 3 or 2 * windows.hop_length > windows.win_length:  # Too little overlaps for a check.
        return False
    sample = amplitude[:, :, :: -(-n_frames // _PROBED_FRAMES)]
    own, higher, mixes = sample[:, 0, :, :-1], sample[:, 0, :, 1:], sample[:, 3:, :, :-1].unbind(1)
    ends = own.square() + higher.square()
    limit = vector_norm(ends, dim=(1, 2)) * (_TOLERANCE * torch.finfo(ends.dtype).eps)
    misfit = torch.hypot(*edge_product(ends, *mixes)).sub_((own * higher).abs_(), alpha=PRODUCT_SCALE)
    return bool((vector_norm(misfit, dim=(1, 2)) <= limit).any())


def _compare(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The inner product of ``a`` and ``b``, and their squared distance up to its sign. ``a`` is overwritten."""
    agreement = torch.linalg.vecdot(a, b)
    return agreement, vector_norm(a.addcmul_(b, agreement.sign()[..., None], value=-1), dim=-1).square_()


def _compare_edges(
    amplitude: Tensor, stft: Tensor, advance: Tensor, item: Tensor, frame: Tensor
) -> tuple[Tensor, Tensor]:
    """``_compare`` the products from each ``frame`` of an ``item`` to the next, as measured and in ``stft``."""
    own, plus, minus = amplitude[item, :3, frame].unbind(1)
    ends = own.square() + amplitude[item, 0, frame + 1].square()
    weight = (ends + TINY).rsqrt_()
    measured = torch.complex(*edge_product(ends, plus, minus)) * advance * (weight / PRODUCT_SCALE)
    found = stft[item, frame + 1] * stft[item, frame].conj() * weight
    return _compare(torch.view_as_real(measured).flatten(1), torch.view_as_real(found).flatten(1))


def exact_signal(
    amplitude: Tensor, windows: PolarizedWindows, framing: Framing, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The padded signal from one-sided amplitudes ``(batch, 5, frame, freq)``, and per item whether it is right."""
    norms = vector_norm(amplitude, dim=-1)
    level, gain = norms.amax((1, 2)), None
    if not torch.equal(level, level.clamp(_LOWEST, _HIGHEST)):
        gain = unit_gain(amplitude) * 2**14  # NaN for an item that is not finite, which then fails the check.
        amplitude = amplitude * gain
        norms = vector_norm(amplitude, dim=-1)
    n_frames, size, energy = amplitude.shape[2], frames_per_piece(amplitude), norms[:, 0].square()
    window, advance = windows.table("window", energy), windows.table("carrier", energy)[: amplitude.shape[-1]]
    shape, advance, hop = window / window.abs().max(), advance.conj_physical(), framing.hop_length
    _, silence = cuts_and_silences(energy)
    floor = floor_share(energy.dtype) * amplitude.shape[-1] * energy.amax(1, keepdim=True)
    earlier, later = energy[:, 1:-1:2], energy[:, 2::2]
    linked = (earlier.minimum(later) > floor) & ~silence[:, 1::2]  # Per pair: the one before can tell its sign.
    clear = (earlier + later) * (torch.finfo(energy.dtype).eps / framing.n_fft)  # An overlap above mere rounding.
    right = linked.new_ones(len(linked)) if mask is None else mask[:, 2, 0].clone()  # One pair alone has no check.
    distances = []

    def signed_frames() -> Iterator[Tensor]:
        sign = window.new_ones(len(amplitude), 1)
        for start in range(0, n_frames - 2, size):  # Each piece begins with the last pair of the one before.
            piece = amplitude[:, :, start : start + size + 2]
            stft = paired_stft(piece, advance)
            frames = torch.fft.irfft(stft, framing.n_fft)
            # Two frames that hold the same samples are equal there, once each is given the other's window too.
            overlaps = frames[:, 1:-1:2, hop:] * shape[:-hop], frames[:, 2::2, :-hop] * shape[hop:]
            agreement, distance = _compare(*overlaps)
            distances.append(distance)
            # A short gap may leave only rounding in an overlap. The edges in time still know that sign.
            pairs = slice(start // 2, (start + size) // 2)
            item, pair = ((agreement.abs() <= distance + clear[:, pairs]) & linked[:, pairs]).nonzero().unbind(1)
            if len(item):
                agreement[item, pair], misfit = _compare_edges(piece, stft, advance, item, 2 * pair + 1)
                right[item[misfit >= agreement[item, pair].abs()]] = False
            sign = _signs(sign, agreement, stft.real[..., 0], silence[:, start : start + size + 1])
            yield frames.mul_(sign[..., None])[:, 2 if start else 0 :]
            sign = sign[:, -2:-1]

    signal, distance = join_frames(signed_frames(), window, framing, mask), torch.cat(distances, 1)
    if mask is not None:  # An item's last frame overlaps samples that the frames after its end do not hold.
        distance = distance * mask[:, 2::2, 0]
    return signal if gain is None else signal.div_(gain[:, 0, 0]), right & _is_precise(distance, energy, shape, framing)


def _is_precise(distance: Tensor, energy: Tensor, window: Tensor, framing: Framing) -> Tensor:
    """Per item, whether the overlaps' squared ``distance`` is small against the ``energy`` of the frames' spectra."""
    hop, tolerance = framing.hop_length, _TOLERANCE * torch.finfo(energy.dtype).eps
    # The share of a frame's error that shows in its overlap with the next.
    seen = (vector_norm(window[hop:] * window[:-hop]) / vector_norm(window)).square()
    return distance.sum(1) <= energy.sum(1) * seen * (tolerance**2 / framing.n_fft)


def _signs(first: Tensor, agreement: Tensor, dc: Tensor, silence: Tensor) -> Tensor:
    """Each frame's sign: the ``first`` pair's, flipped wherever the ``agreement`` of two pairs is negative.

    As in the search, DC is made positive after a ``silence``.
    """
    sign = torch.cat([first, torch.where(agreement < 0, -1, 1)], 1).cumprod(1).repeat_interleave(2, 1)
    sign = sign[:, : dc.shape[1]]
    if not silence.any():
        return sign
    start = part_starts(silence)
    return torch.where((start > 0) & ((sign * dc).gather(1, start) < 0), -sign, sign)
