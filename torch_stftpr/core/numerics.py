"""Precision, scaling, and operations whose gradients stay finite at zero."""

from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .runtime import double_device, is_differentiated, is_transformed, needs_gradient, refuse_jit_trace


def promote(x: Tensor) -> Tensor:
    """``x`` in at least single precision."""
    return x if real_dtype(x).itemsize >= 4 else x.to(torch.complex64 if x.is_complex() else torch.float32)


def real_dtype(x: Tensor) -> torch.dtype:
    """The dtype of the real part of ``x``."""
    return x.real.dtype if x.is_complex() else x.dtype


def dtype_like(table: Tensor, x: Tensor) -> torch.dtype:
    """The dtype of the kind of ``table`` (integer, real or complex) at the precision of ``x``."""
    if table.is_complex():
        return torch.complex128 if real_dtype(x) == torch.float64 else torch.complex64
    return real_dtype(x) if table.is_floating_point() else table.dtype


def cast_like(table: Tensor, x: Tensor) -> Tensor:
    """``table`` with the device and precision of ``x``."""
    if table.is_complex():  # As pairs of real numbers, which ONNX can cast.
        return torch.view_as_complex(cast_like(torch.view_as_real(table.resolve_conj()), x))
    if (table.device, table.dtype) == (x.device, dtype_like(table, x)):  # A traced graph would keep each cast.
        return table
    return table.to(double_device(x.device)).to(dtype_like(table, x)).to(x.device)


def no_autocast(x: Tensor) -> AbstractContextManager[Any]:
    """A context in which operations on the device of ``x`` keep their precision."""
    kind = x.device.type
    is_on = kind in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


def unit_gain(x: Tensor) -> Tensor:
    """Per item of the first axis, the power of two that brings the peak of real ``x`` near 1; NaN if not finite.

    A power of two adds no rounding, and is locally constant, so gradients are exact without passing through it.
    """
    x = x.detach()
    axes = tuple(range(1, x.ndim))
    peak = torch.maximum(x.amax(axes, keepdim=True), -x.amin(axes, keepdim=True))
    peak = (peak + (peak == 0)).clamp_min(torch.finfo(x.dtype).tiny ** 0.8)
    return torch.frexp(peak).mantissa / peak


def add_scaled(x: Tensor, factor: complex | Tensor, other: Tensor) -> Tensor:
    """``x + factor·other``: for a number in one pass, unless it is traced, since ONNX drops a complex ``alpha``."""
    if isinstance(factor, Tensor) or (isinstance(factor, complex) and is_transformed(other)):
        return x + factor * other
    return torch.add(x, other, alpha=factor)


def joined(parts: list[Tensor], axis: int) -> Tensor:
    """``torch.cat`` that does not copy a single part."""
    return torch.cat(parts, axis) if len(parts) > 1 else parts[0]


def mean_of_channels(values: Tensor, channels: int) -> Tensor:
    """The mean of each run of ``channels`` items along the first axis."""
    return values.unflatten(0, (-1, channels)).mean(1) if channels > 1 else values


def joined_frames(parts: list[Tensor]) -> Tensor:
    """Concatenate along the last axis, and keep each frame contiguous in memory, as the inversions want it."""
    return joined([part.mT for part in parts], -2).mT


def squared(z: Tensor, floor: float = 0) -> Tensor:
    """``|z|² + floor``, several times faster than by ``abs``."""
    if not z.is_complex():
        return z.square() + floor if floor else z.square()
    if torch.compiler.is_compiling():  # An exported graph has the parts apart.
        real, imag = z.real.square(), z.imag.square()
    else:
        real, imag = torch.view_as_real(z.resolve_conj()).square().unbind(-1)
    return (real + imag).add_(floor) if floor else real + imag


def squared_parts(real: Tensor, imag: Tensor) -> Tensor:
    """``|real + i·imag|²``."""
    return torch.addcmul(real * real, imag, imag)


def triangles(places: Tensor, corners: Tensor) -> Tensor:
    """``(place, band)``: each band rises from 0 at a corner to 1 at the next, and falls to 0 at the one after."""
    rising = (places[:, None] - corners[:-2]) / corners.diff()[:-1]
    falling = (corners[2:] - places[:, None]) / corners.diff()[1:]
    return torch.minimum(rising, falling).clamp_min(0)


def box_sums(x: Tensor, frames: int, bins: int) -> Tensor:
    """The sums of ``(batch, frame, freq)`` over that many frames and bins around each place."""
    rows = F.pad(x, (bins // 2, bins // 2, frames // 2, frames // 2)).unfold(1, frames, 1).sum(-1)
    first, second, *others = rows.unfold(2, x.shape[2], 1).unbind(2)
    return reduce(Tensor.add_, others, first + second)


def from_nearest(values: Tensor, is_known: Tensor, axis: int, weight: float = 1.0) -> tuple[Tensor, Tensor]:
    """The nearest known ``values`` on both sides along ``axis``, summed with ``weight`` over their distance.

    Also returns the sum of those weights. The ratio of the two interpolates linearly. ``is_known`` broadcasts.
    """
    size = is_known.shape[axis]
    place = torch.arange(size, device=values.device).view(-1, *[1] * (-1 - axis))
    before = torch.where(is_known, place, -1).cummax(axis).values
    after = torch.where(is_known, place, size).flip(axis).cummin(axis).values.flip(axis)
    sums = weights = values.new_zeros(())
    for source, distance, exists in ((before, place - before, before >= 0), (after, after - place, after < size)):
        own = weight * exists / distance.clamp_min(1).to(values.dtype)
        sums = sums + own * values.gather(axis, source.clamp(0, size - 1).expand_as(values))
        weights = weights + own
    return sums, weights


def modulus(z: Tensor, power: float = 1.0) -> Tensor:
    """``|z| ** power``, with gradient zero where it would overflow: at zero and at denormals."""
    if power == 2:
        return squared(z)
    if not needs_gradient(z):
        return z.abs() if power == 1 else z.abs().pow(power)
    tiny = z.detach().abs() < torch.finfo(real_dtype(z)).tiny
    size = torch.where(tiny, 1, z).abs()
    return torch.where(tiny, 0, size if power == 1 else size.pow(power))


def angle(real: Tensor, imag: Tensor) -> Tensor:
    """The angle of ``real + i·imag``, with gradient zero where that is so small that it would overflow."""
    if is_differentiated(real):
        real = torch.add(real, real.detach().abs() + imag.detach().abs() < 1e-18, alpha=1e15)
    return torch.atan2(imag, real)


def unit(z: Tensor) -> Tensor:
    """``z / |z|``, and 1 where ``z`` is too small to have a direction."""
    z = torch.where(z.detach().abs() < torch.finfo(real_dtype(z)).tiny ** 0.5, 1, z)
    return z / z.abs()


def positive_square(z: Tensor) -> Tensor:
    """``|z|²`` for complex ``z`` of peak near 1, with a floor so that one can divide by its root."""
    return squared(z, torch.finfo(real_dtype(z)).eps ** 2.5)


def inverse_modulus(z: Tensor) -> Tensor:
    """``1 / |z|`` for complex ``z`` of peak near 1, bounded at zero."""
    return positive_square(z).rsqrt_()


def with_modulus(z: Tensor, amplitude: Tensor) -> Tensor:
    """``amplitude · z / |z|`` for complex ``z`` of peak near 1."""
    if z.is_cpu or is_differentiated(z):
        return z * (inverse_modulus(z) * amplitude)
    return z.sgn() * amplitude  # One operation on a GPU, but slow on the CPU, and unbounded in gradient.


def solve_positive(matrix: Tensor, columns: Tensor) -> Tensor:
    """``matrix⁻¹·columns`` for a positive definite ``matrix``, by Cholesky's method.

    ``torch.linalg.solve`` would do, but on a batch of large matrices it fails or hangs once ``torch.set_num_threads``
    was called (pytorch/pytorch#141358).
    """
    factor, _ = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)


def fast_size(n: int) -> int:
    """The smallest even number from ``n`` on of the form ``2^a · 3^b · 5^c`` with small ``b`` and ``c``."""
    refuse_jit_trace("an inversion that picks the size of an FFT by the length")
    odd_parts = [3**b * 5**c for b in range(4) for c in range(4)]
    return min([odd << max(1, (-(-n // odd) - 1).bit_length()) for odd in odd_parts])
