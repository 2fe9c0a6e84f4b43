"""How far a reconstruction in the periodic setting can be, and is likely to be, from the signal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import checks
from ..core.docstrings import arguments_as_in
from ..core.numerics import modulus, squared
from ..metrics import relative_error
from ..multiwindow.paper.algorithms import PartitionedInversion, SummedInversion
from ..multiwindow.paper.ambiguity_inversion import AmbiguityInversion
from ..multiwindow.paper.lags import lag_products, window_responses
from ..stft.measurement import STFTMagnitude
from ..stft.transform import bin_counts
from .ambiguity import check_dense


class StabilityBounds(NamedTuple):
    """Upper bounds on distances in the p-norm, each relative to the signal's norm.

    Attributes:
        noise: between the reconstructions from clean and from noisy magnitudes.
        approximation: between the signal and its reconstruction from clean magnitudes.
        total: between the signal and its reconstruction from noisy magnitudes.
    """

    noise: float  # between the reconstructions from clean and from noisy magnitudes
    approximation: float  # between the signal and the reconstruction from clean magnitudes
    total: float  # between the signal and the reconstruction from noisy magnitudes


def _setting(inversion: AmbiguityInversion, signal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The signal in double precision, its squared magnitudes, and the weights on the whole plane."""
    spec = inversion.spec
    spec.check_waveform(signal, "signal")
    size = spec.framing.n_fft
    if spec.framing.pad_mode != "circular" or signal.shape != (size,) or not signal.any():
        raise ValueError(
            f"the estimates hold for one periodic signal of n_fft={size} samples, not all zero, but got shape "
            f"{tuple(signal.shape)} and pad_mode={spec.framing.pad_mode!r}. Measure with pad_mode='circular'."
        )
    check_dense(spec.windows.n_windows, size)
    signal = signal.to(torch.promote_types(signal.dtype, torch.float64))
    responses = window_responses(spec.windows().detach(), size, size, cyclic=True, real=False)
    return signal, squared(spec.stft(signal)), inversion.weights(responses)


def _over_all_bins(spec: STFTMagnitude, values: Tensor) -> Tensor:
    """The sum of ``(..., freq, frame)`` over the bins of both sides."""
    return (values * bin_counts(spec.framing.n_fft, values)[:, None] if spec.onesided else values).sum(-2)


def stability_bounds(
    inversion: SummedInversion | PartitionedInversion, signal: Tensor, noisy: Tensor | None = None, *, p: float = 2
) -> StabilityBounds:
    """Returns the paper's estimates for Algorithm 1 or 2, with the read-out anchored at the largest sample.

    Two corrections apply: the slice of the covered set is
    measured along frequency, and Algorithm 2's constant is the sum of those of its parts.

    Args:
        inversion: the module, with a periodic measurement.
        signal: the samples ``(n_fft,)`` of one period.
        noisy: a corrupted measurement of ``signal``.
        p: the order of the norm.
    """
    if not isinstance(inversion, SummedInversion | PartitionedInversion) or not p >= 1:
        raise ValueError(
            f"the bounds are for the paper's algorithms and p ≥ 1, but got {type(inversion).__name__} and p={p}. "
            "Use predicted_noise_error for least squares."
        )
    spec = inversion.spec
    signal, power, weights = _setting(inversion, signal)
    size = len(signal)
    anchor = int(signal.abs().argmax())
    parts = weights != 0
    covered = parts.any(0)
    truth = torch.fft.fft(lag_products(signal, size))
    noisy_power = power
    if noisy is not None:
        checks.magnitudes(noisy, size, spec.n_bins, spec.windows.n_windows)
        noisy_power = modulus(noisy.double(), 2 / spec.power).view_as(power)

    def mixed_norm(values: Tensor) -> float:
        return float(torch.linalg.vector_norm(values.abs().double(), p, dim=-2).sum() / size)

    def root_of_anchor(values: Tensor) -> float:
        row = weights[:, :1, : size // 2 + 1] if inversion.is_real else weights[:, :1]
        return float(inversion.band(values.sqrt().mT[None], row, size)[0, 0, anchor].abs().sqrt())

    error = noisy_power - power
    error = error.sum(0, keepdim=True) if isinstance(inversion, SummedInversion) else error
    error_norm = float(_over_all_bins(spec, error.abs()).sum(-1).max() / size)
    k_true = float(signal[anchor].abs())
    k = root_of_anchor(power)
    k_noisy = root_of_anchor(noisy_power)
    if min(k, k_noisy) == 0:
        return StabilityBounds(math.inf, math.inf, math.inf)
    known = mixed_norm(truth * covered)
    extent = max(float(covered[0].sum() / size), mixed_norm(parts.int()))
    noise = (known / (2 * (k * k_noisy) ** 1.5) + 1 / k_noisy) * extent / inversion.eps * error_norm
    lost = truth * ~covered
    approximation = mixed_norm(lost) / k_true + known / (2 * (k_true * k) ** 1.5) * mixed_norm(lost[:1])
    norm = float(torch.linalg.vector_norm(signal, p))
    return StabilityBounds(noise / norm, approximation / norm, (noise + approximation) / norm)


@arguments_as_in(stability_bounds)
def predicted_noise_error(inversion: AmbiguityInversion, signal: Tensor, noise: float) -> float:
    """Returns the typical relative error that multiplying the magnitudes by ``N(1, noise²)`` adds to the result.

    The variance of each squared magnitude is carried through the division into the column that is read out.

    Args:
        noise: the deviation of the factor on each magnitude.
    """
    spec = inversion.spec
    signal, power, weights = _setting(inversion, signal)
    size = len(signal)
    anchor = int(signal.abs().argmax())
    frame_variance = (2 * checks.positive("noise", noise) / size) ** 2 * _over_all_bins(spec, power.square())
    spread = squared(torch.fft.ifft(weights)).sum(1)
    distance = (anchor + spec.framing.left - torch.arange(size, device=signal.device)) % size
    error = float((frame_variance * spread[:, distance]).sum().sqrt() / (signal[anchor].abs() * signal.norm()))
    return error / math.hypot(1, error)  # Once noise swamps the column, it also swamps the anchor that divides it.


@arguments_as_in(predicted_noise_error)
def choose_eps(kind: type[AmbiguityInversion], spec: STFTMagnitude, signal: Tensor, noise: float) -> float:
    """Returns the ``eps`` at which the class ``kind`` should err least on signals like ``signal`` under ``noise``.

    It balances ``predicted_noise_error`` against the error on clean magnitudes, in steps of a factor of √2.

    Args:
        kind: the class of the inversion.
        spec: the ``STFTMagnitude`` that measured.
    """

    def expected(eps: float) -> float:
        inversion = kind(spec, eps=eps)
        added = predicted_noise_error(inversion, signal, noise)
        return math.hypot(added, float(relative_error(signal, inversion(spec(signal)))))

    coarse = min((4.0**-k for k in range(1, 11)), key=expected)
    return min((coarse * 2 ** (k / 2) for k in range(-3, 4)), key=expected)
