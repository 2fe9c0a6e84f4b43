"""Neighbour products from any windows at any hop: the paper's division, done on a lattice.

A squared magnitude is a quadratic form ``a·a*`` of the signal, for a shifted and modulated window ``a``. The product
of two neighbouring coefficients of a Gaussian STFT is a quadratic form too, and is fitted by a sum of the first kind.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import checks
from ..core.module import TableModule
from ..core.numerics import angle, cast_like, solve_positive, squared, unit_gain
from ..core.warning import CoverageWarning, warn
from ..phase.edges import TAU, edges_by_level, from_polar, within
from ..phase.fit import fit_phases
from ..phase.pyramid import synchronise_smoothly
from ..phase.real_axis import made_real
from ..stft.fading import safe_tail
from ..stft.measurement import STFTMagnitude
from ..stft.transform import hop_turns, istft
from ..stft.windows.family import unit_energy
from .inversion import DirectMethod, Problem, mirror_windows

# The fit's relative error above which the direct result is no better than Griffin-Lim's.
_MAX_MISFIT = 0.2
# Added to the diagonal of the fit's Gram matrix, whose neighbouring rows are nearly equal.
_DAMPING = 1e-6
# The fit reaches this many bins and frames to each side, or fewer where its matrix would outgrow _MAX_ATOMS rows.
_MAX_REACH = 5
_MAX_ATOMS = 2000
# Powers below this share of the peak are mostly the error of the fit.
_FLOOR = 1e-9
# The phases of DC and Nyquist are mostly that error too, where they hold less than this share of their frame.
_REAL_FLOOR = 1e-3


def reference_window(windows: Tensor) -> Tensor:
    """The Gaussian with the family's centre, and with its ratio of spread in time to spread in frequency."""
    t = torch.arange(windows.shape[-1], dtype=torch.float64, device=windows.device)
    energy = squared(windows).mean(0)
    t = t - (energy * t).sum()
    slope = squared(F.pad(windows, (1, 1)).diff()).sum(-1).mean()
    return unit_energy((-0.5 * t * t * (slope / (energy * t * t).sum()).sqrt()).exp())


def _reach(n_windows: int) -> int:
    return max(1, min(_MAX_REACH, int((math.sqrt(_MAX_ATOMS / n_windows) - 1) / 2)))


def fit_lattice(windows: Tensor, hop_length: int) -> tuple[Tensor, Tensor]:
    """The map from the squared magnitudes of unit-energy ``windows`` to the STFT for their ``reference_window``.

    Returns its kernel ``(5, window, frame, freq)``, and the largest relative error of the fits. The five are the power,
    and the real and imaginary parts of the neighbour products along time and along frequency.

    The normal equations are ``Σ_b |⟨a, b⟩|²·kernel[b] = ⟨g′, a⟩·conj⟨g, a⟩``, where ``a`` and ``b`` run over the
    windows moved to nearby lattice points, ``g`` is the Gaussian, and ``g′`` is that or its neighbour.
    """
    n_windows, n_fft = windows.shape
    reach = _reach(n_windows)
    width = 2 * reach + 1
    t = torch.arange(n_fft, dtype=torch.float64, device=windows.device)
    steps = torch.arange(-2 * reach, 2 * reach + 1, device=windows.device)
    waves = torch.exp((1j * TAU / n_fft) * t[:, None] * steps)

    def overlaps(first: Tensor, second: Tensor) -> Tensor:
        """``first* · second`` as ``(first, second, frames, bins)``, with ``second`` moved by each pair of shifts."""
        margin = 2 * reach * hop_length
        moved = F.pad(second, (margin, margin)).unfold(-1, n_fft, hop_length).flip(1)
        return (first.conj()[:, None, None] * moved).to(waves.dtype) @ waves

    near = slice(reach, 3 * reach + 1)
    apart = steps[near] - steps[near, None] + 2 * reach
    gram = squared(overlaps(windows, windows))[:, :, apart[:, :, None, None], apart]
    gram = gram.permute(0, 2, 4, 1, 3, 5).reshape(n_windows * width**2, -1)
    inner = overlaps(reference_window(windows)[None], windows)[0]
    earlier = slice(reach - 1, 3 * reach)
    centre = inner[:, near, near]
    later = inner[:, earlier, near] * torch.exp((1j * TAU * hop_length / n_fft) * steps[near].double())
    products = torch.stack([later, inner[:, near, earlier]]) * centre.conj()
    parts = torch.stack([products.real, products.imag], 1).flatten(0, 1)
    targets = torch.cat([squared(centre)[None], parts]).flatten(1)
    damped = gram + _DAMPING * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    kernel = solve_positive(damped, targets.mT).mT
    explained = (kernel * targets).sum(-1).detach()
    misfit = (1 - torch.stack([explained[0], explained[1:3].sum(), explained[3:].sum()]).min()).clamp_min(0).sqrt()
    return kernel.view(5, n_windows, width, width), misfit


def _surround(power: Tensor, reach: int, n_fft: int, partners: Tensor | None, mask: Tensor | None) -> Tensor:
    """``power`` with ``reach`` more bins and frames on each side: by symmetry, and by repeating the end frames."""
    n_frames, n_bins = power.shape[-2:]
    bins = torch.arange(-reach, n_bins + reach, device=power.device) % n_fft
    if partners is not None:
        power = torch.cat([power, power.index_select(1, partners)[..., 1 : (n_fft + 1) // 2].flip(-1)], -1)
    power = power.index_select(-1, bins)
    frames = torch.arange(-reach, n_frames + reach, device=power.device).clamp(0, n_frames - 1)
    if mask is None:
        return power.index_select(-2, frames)
    frames = torch.minimum(frames, mask.sum(1) - 1)
    return power.gather(-2, frames[:, None, :, None].expand(-1, power.shape[1], -1, power.shape[-1]))


class LatticeMethod(TableModule, DirectMethod):
    """Convolve the squared magnitudes with the fitted kernel, synchronise the Gaussian STFT, and invert that."""

    name = "lattice"

    def __init__(self, spec: STFTMagnitude) -> None:
        super().__init__()
        windows = spec.windows
        count = windows.n_windows
        self.register_table("partners", mirror_windows(spec), windows.device)
        checks.fits_memory("the fit", 32 * count**2 * (4 * _reach(count) + 1) * windows.n_fft, "Use fewer windows.")
        kernel, misfit = fit_lattice(windows.snapshot(), windows.hop_length)
        self.register_table("kernel", kernel, windows.device)
        self.register_table("reference", reference_window(windows.snapshot()), windows.device)
        self.register_table("turns", hop_turns(windows.n_fft, windows.hop_length), windows.device)
        self.safe_tail = safe_tail(spec.framing, self.constant("reference"))
        if misfit > _MAX_MISFIT:
            warn(
                f"hop_length={windows.hop_length} is too large for these windows: they give the products of "
                f"neighbouring coefficients with an error of {float(misfit):.0%}. Lower the hop (n_fft // 16 suits "
                "most), add windows, or use PolarizedWindows, which is exact at ordinary hops.",
                CoverageWarning,
            )

    def synthesis_window(self, problem: Problem, like: Tensor) -> Tensor:
        windows = problem.spec.windows
        return cast_like(reference_window(windows()), like) if windows.learnable else self.table("reference", like)

    def direct(self, problem: Problem, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        spec = problem.spec
        gain = unit_gain(amplitude)
        own, *products = self._fitted(spec, amplitude * gain, mask).unbind(1)
        own = own.clamp_min(0)
        # A scale changes no angle. This one keeps the fourth powers in an angle's second derivative within float32.
        scale = (own.detach() + _FLOOR).reciprocal_()
        time = angle(products[0] * scale, products[1] * scale) / TAU + self.table("turns", own)[: own.shape[-1]]
        freq = angle(products[2] * scale, products[3] * scale) / TAU
        edges = within(edges_by_level(time, freq, own + _FLOOR), mask)
        phase = synchronise_smoothly(edges, cyclic=not spec.onesided)
        if spec.onesided:
            phase = made_real(phase, own, spec.framing.n_fft, own + _FLOOR * _REAL_FLOOR, floor=_REAL_FLOOR)
        if problem.robust:
            phase = fit_phases(edges, phase, mask, spec.framing.n_fft if spec.onesided else None)
        stft = from_polar(own * (own + 1e-18).rsqrt() / gain[:, 0], phase)
        return istft(stft, self.synthesis_window(problem, own), spec.framing, spec.onesided, mask)

    def _fitted(self, spec: STFTMagnitude, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        """The five outputs ``(batch, 5, frame, freq)`` of the kernel of ``fit_lattice``."""
        power = amplitude.square()
        power = power if power.is_cpu else power.double()  # A GPU may round float32 factors to ten bits (TF32).
        kernel = self.table("kernel", power)
        if spec.windows.learnable:
            kernel = cast_like(fit_lattice(spec.windows(), spec.windows.hop_length)[0], power)
        partners = self.table("partners", power) if spec.onesided else None
        fitted = F.conv2d(_surround(power, kernel.shape[-1] // 2, spec.framing.n_fft, partners, mask), kernel)
        return (fitted if mask is None else fitted * mask[:, None]).to(amplitude.dtype)
