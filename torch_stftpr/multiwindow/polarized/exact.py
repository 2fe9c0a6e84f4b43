"""A shortcut for exact magnitudes: solve each pair of frames alone, and compare neighbouring pairs where they overlap.

The comparison gives each pair's sign, and checks the result. The verdict depends on the values, so the caller must be
able to read them without waiting for a device.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...core.numerics import unit_gain
from ...core.runtime import CPU_BLOCK
from ...phase.real_axis import cuts_and_silences, part_starts
from ...stft.framing import Framing
from ...stft.transform import join_sums
from ...stft.windows import PolarizedWindows
from .neighbours import PRODUCT_SCALE, edge_product, floor_share

# Gives a direction to a product that is zero. Its square is still a normal float32.
TINY = 1e-18
# The relative error that passes, in units of the dtype's eps. In float32 it leaves a spectral convergence of -120 dB.
_TOLERANCE = 32
# A loudest frame with a norm in this range keeps products clear of TINY, and their squares clear of overflow.
_SAFE_NORMS = 1.0, 2.0**28
_PROBED_FRAMES = 8


def _direction(real: Tensor, imag: Tensor) -> Tensor:
    """``real + i·imag`` at modulus 1. Both are overwritten."""
    scale = real.add_(TINY).square().addcmul_(imag, imag).rsqrt_()
    return torch.complex(real.mul_(scale), imag.mul_(scale))


def paired_stft(amplitude: Tensor, advance: Tensor) -> Tensor:
    """``X[k] = |X[k]| · Π_{j<k} u[j]``, where ``u[j]`` is the direction of ``X[j+1]·conj(X[j])`` and DC is positive.

    A factor ``u`` is lost to rounding where the spectrum nearly vanishes. Two frames seldom do so at the same bin, so
    frames ``2t`` and ``2t + 1`` are tied by their edges in time, and add up their products along frequency.
    ``advance`` is ``exp(2πi · hop_turns)``.
    """
    own, time_plus, time_minus, freq_plus, freq_minus = amplitude.unbind(1)
    power = own.square()
    first = slice(0, own.shape[1] // 2 * 2, 2)
    second = slice(1, None, 2)
    real, imag = edge_product(power[:, first] + power[:, second], time_plus[:, first], time_minus[:, first])
    imag[..., 0] = 0  # DC is real, and the whole second frame would inherit its rounding.
    across = _direction(real, imag).mul_(advance)
    real, imag = edge_product(power[..., :-1] + power[..., 1:], freq_plus[..., :-1], freq_minus[..., :-1])
    # The first frame's product by way of the second: across, one bin up, and back.
    detour = torch.complex(real[:, second], imag[:, second]).mul_(across[..., :-1]).mul_(across[..., 1:].conj())
    real[:, first].add_(detour.real)
    imag[:, first].add_(detour.imag)
    stft = across.new_empty(own.shape)
    stft[:, ::2, 0] = 1
    torch.cumprod(_direction(real[:, ::2], imag[:, ::2]).neg_(), -1, out=stft[:, ::2, 1:])
    torch.mul(stft[:, first], across, out=stft[:, second])
    return stft.mul_(torch.abs(own, out=power))


def frames_per_piece(amplitude: Tensor) -> int:
    """The even number of frames of ``(batch, 5, frame, freq)`` that fits the CPU's cache."""
    return 2 * max(1, CPU_BLOCK // (2 * amplitude[:, :, 0].numel()))


def looks_exact(amplitude: Tensor, windows: PolarizedWindows) -> bool:
    """Whether ``exact_signal`` is worth a try: ``|Y·conj(X)| = |X|·|Y|`` holds in a few frames of some item."""
    n_frames = amplitude.shape[2]
    if n_frames < 3 or 2 * windows.hop_length > windows.win_length:  # Too little overlaps for a check.
        return False
    sample = amplitude[:, :, :: -(-n_frames // _PROBED_FRAMES)]
    own = sample[:, 0, :, :-1]
    higher = sample[:, 0, :, 1:]
    ends = own.square() + higher.square()
    limit = vector_norm(ends, dim=(1, 2)) * (_TOLERANCE * torch.finfo(ends.dtype).eps)
    product = edge_product(ends, *sample[:, 3:, :, :-1].unbind(1))
    misfit = torch.hypot(*product).sub_((own * higher).abs_(), alpha=PRODUCT_SCALE)
    return bool((vector_norm(misfit, dim=(1, 2)) <= limit).any())


def _compare(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The inner product of ``a`` and ``b``, and their squared distance up to its sign. ``a`` is overwritten."""
    agreement = torch.linalg.vecdot(a, b)
    return agreement, vector_norm(a.addcmul_(b, agreement.sign()[..., None], value=-1), dim=-1).square_()


def _compare_edges(
    amplitude: Tensor, stft: Tensor, advance: Tensor, item: Tensor, frame: Tensor
) -> tuple[Tensor, Tensor]:
    """Compare the measured neighbour products from each ``frame`` of an ``item`` with those in ``stft``."""
    own, plus, minus = amplitude[item, :3, frame].unbind(1)
    ends = own.square() + amplitude[item, 0, frame + 1].square()
    weight = (ends + TINY).rsqrt_()
    measured = torch.complex(*edge_product(ends, plus, minus)) * advance * (weight / PRODUCT_SCALE)
    found = stft[item, frame + 1] * stft[item, frame].conj() * weight
    return _compare(torch.view_as_real(measured).flatten(1), torch.view_as_real(found).flatten(1))


def _rounding(energy: Tensor, silence: Tensor, n_fft: int) -> Tensor:
    """For the link ``(batch, link)`` from each pair to the next, the agreement that may be mere rounding.

    It is -∞ where one of the two is silent, so that the link has no sign to tell.
    """
    earlier = energy[:, 1:-1:2]
    later = energy[:, 2::2]
    floor = floor_share(energy.dtype) * (n_fft // 2 + 1) * energy.amax(1, keepdim=True)
    is_audible = (earlier.minimum(later) > floor) & ~silence[:, 1::2]
    return torch.where(is_audible, (earlier + later) * (torch.finfo(energy.dtype).eps / n_fft), -math.inf)


def _solve_pairs(amplitude: Tensor, rounding: Tensor, advance: Tensor, shape: Tensor, hop: int) -> tuple[Tensor, ...]:
    """Solve each pair of frames up to its sign, and compare it with the next. ``shape`` is the window at peak 1.

    Returns the frames ``(batch, frame, n_fft)`` and their DC. Then for each link the agreement of the two pairs, which
    is negative if their signs differ, and their squared distance, which is infinite if nothing decides the sign.
    """
    stft = paired_stft(amplitude, advance)
    frames = torch.fft.irfft(stft, len(shape))
    # Two frames that hold the same samples are equal there, once each is given the other's window too.
    agreement, distance = _compare(frames[:, 1:-1:2, hop:] * shape[:-hop], frames[:, 2::2, :-hop] * shape[hop:])
    # A short gap may leave only rounding in an overlap. The edges in time still know that sign.
    item, link = (agreement.abs() <= distance + rounding).nonzero().unbind(1)
    if len(item):
        agreement[item, link], misfit = _compare_edges(amplitude, stft, advance, item, 2 * link + 1)
        distance[item, link] += torch.where(misfit < agreement[item, link].abs(), 0, math.inf)
    return frames, stft.real[..., 0], agreement, distance


def exact_signal(
    amplitude: Tensor, windows: PolarizedWindows, framing: Framing, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The padded signal from one-sided amplitudes ``(batch, 5, frame, freq)``, and per item whether it is right."""
    norms = vector_norm(amplitude, dim=-1)
    level = norms.amax((1, 2))
    if torch.equal(level, level.clamp(*_SAFE_NORMS)):
        return _chained(amplitude, norms[:, 0].square(), windows, framing, mask)
    gain = unit_gain(amplitude) * 2**14  # NaN for an item that is not finite, which then fails the check.
    amplitude = amplitude * gain
    signal, right = _chained(amplitude, vector_norm(amplitude[:, 0], dim=-1).square(), windows, framing, mask)
    return signal.div_(gain[:, 0, 0]), right


def _chained(
    amplitude: Tensor, energy: Tensor, windows: PolarizedWindows, framing: Framing, mask: Tensor | None
) -> tuple[Tensor, Tensor]:
    """``exact_signal`` at a safe level, given the ``energy`` ``(batch, frame)`` of window 0."""
    window = windows.table("window", energy)
    shape = window / window.abs().max()
    advance = windows.table("carrier", energy)[: amplitude.shape[-1]].conj_physical()
    _, silence = cuts_and_silences(energy)
    size = frames_per_piece(amplitude)
    signs = window.new_ones(len(amplitude), 2)
    sums = []
    distances = []
    # Each piece begins with the last pair of the one before.
    for index, rounding in enumerate(_rounding(energy, silence, framing.n_fft).split(size // 2, 1)):
        piece = amplitude[:, :, index * size :][:, :, : size + 2]
        frames, dc, agreement, distance = _solve_pairs(piece, rounding, advance, shape, framing.hop_length)
        signs = _signs(signs[:, -2:-1], agreement, dc, silence[:, index * size :][:, : size + 1])
        frames.mul_(signs[..., None])
        sums.append(framing.overlap_add(frames[:, 2:] if index else frames, window))
        distances.append(distance)
    return join_sums(sums, window, framing, mask), _is_precise(torch.cat(distances, 1), energy, shape, framing, mask)


def _is_precise(distance: Tensor, energy: Tensor, window: Tensor, framing: Framing, mask: Tensor | None) -> Tensor:
    """Per item, whether the overlaps' squared ``distance`` is small against the ``energy`` of the frames' spectra."""
    # The share of a frame's error that shows in its overlap with the next.
    seen = (vector_norm(window[framing.hop_length :] * window[: -framing.hop_length]) / vector_norm(window)).square()
    limit = energy.sum(1) * seen * ((_TOLERANCE * torch.finfo(energy.dtype).eps) ** 2 / framing.n_fft)
    if mask is None:
        return distance.sum(1) <= limit
    # An item's last frame overlaps samples that the frames after its end do not hold. One pair alone has no check.
    return ((distance * mask[:, 2::2, 0]).sum(1) <= limit) & mask[:, 2, 0]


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
