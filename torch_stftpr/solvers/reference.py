"""How far a reference, an STFT that is right in places, is believed. No mask says where: the amplitudes tell.

For a spectrogram each coefficient weighs the reference against consistency, by how well each fits the amplitudes around
it. A mel leaves so much open that any signal fits it, so there only the reference's own fit counts.
"""

from typing import TYPE_CHECKING

from torch import Tensor

from ..core.numerics import box_sums, positive_square
from .bands import Bands
from .grid import Task
from .iteration import Pull, Transform
from .tuned import HoldTuning

if TYPE_CHECKING:
    from .solver import Solver

# Added to squared misfits at a peak near 1: their rounding. And the largest weight of the reference.
_FLOOR = 1e-14
_MOST = 1e4
# The frames and bands of a mel over which a shortfall counts, and the most that a band of the reference is raised.
_WIDE = 5, 15
_MOST_GAIN = 4.0


def _size(stft: Tensor) -> Tensor:
    return positive_square(stft.detach()).sqrt_()


def _misfit(size: Tensor, amplitude: Tensor) -> Tensor:
    """The squared difference of two amplitudes, summed over 3 × 3 values."""
    return box_sums((size - amplitude).detach().square(), 3, 3) + _FLOOR


def _pull(reference: Tensor, weight: Tensor) -> Pull:
    return Pull(reference * weight, (1 + weight).reciprocal())


class Hold:
    """Weighs the ``reference`` of a spectrogram against consistency, anew on each call. Gradients hold the weights."""

    def __init__(
        self, reference: Tensor, amplitude: Tensor, transform: Transform, mask: Tensor | None, strength: float
    ) -> None:
        self.reference = reference
        self.amplitude = amplitude.detach()
        self.transform = transform
        self.mask = mask
        self.strength = strength
        self.doubt = _misfit(_size(reference), amplitude)
        self.first_total: Tensor | None = None

    def __call__(self, stft: Tensor) -> Pull:
        size = _size(self.transform.stft(self.transform.signal(stft.detach())))
        misfit = _misfit(size if self.mask is None else size * self.mask, self.amplitude)
        total = misfit.sum((1, 2), keepdim=True)
        self.first_total = total if self.first_total is None else self.first_total
        # If some signal has these amplitudes, the misfit falls, and the reference loses its hold.
        fall = total / self.first_total
        return _pull(self.reference, (misfit / self.doubt).clamp_max(_MOST) * (self.strength * fall))


def held_mel(
    bands: Bands, reference: Tensor, amplitude: Tensor, guess: Tensor, tuning: HoldTuning
) -> tuple[Tensor, Pull]:
    """The bins' amplitudes, which are the reference's as far as it deserves and else the ``guess``; and its pull."""
    size = positive_square(reference).sqrt()
    own = bands.of_bins(size)
    gain = amplitude / own
    # A mixture has at least the given amplitudes everywhere. Another sound falls short of many of them.
    shortfall = (1 - (own / (amplitude + _FLOOR)).detach()).relu().square()
    lacks = box_sums(shortfall, *_WIDE) / (_WIDE[0] * _WIDE[1])
    exceeds = box_sums(own.detach(), 3, 3) / (box_sums(amplitude.detach(), 3, 3) + _FLOOR)
    doubt = (lacks / tuning.mel_shortfall).square() + (exceeds / tuning.mel_excess).clamp_max(_MOST).square()
    trust = bands.per_bin((1 + doubt.square()).reciprocal())
    gain = bands.per_bin(gain.clamp_max(_MOST_GAIN))
    return guess.lerp(size * gain, trust), _pull(reference * gain, tuning.mel_strength * trust)


def where_it_agrees(solver: "Solver", signal: Tensor, amplitude: Tensor, task: Task, reference: Tensor) -> Tensor:
    """The solver's ``signal``, with the ``reference`` itself wherever that has the given ``amplitude``.

    The reference is scaled to those amplitudes, which changes next to nothing there, but gives them their gradient.
    """
    own = solver.rows_of(positive_square(reference).sqrt())
    level = box_sums(amplitude.detach().square(), 3, 3)
    agreement = (
        1 + (_misfit(own, amplitude) / (solver.grid.tuning.hold.agreement * level + _FLOOR / 100)).square()
    ).reciprocal()
    transform = solver.grid.transform(task, amplitude, task.mask)
    change = reference * solver.to_all_bins(agreement * amplitude / own) - transform.stft(signal) * solver.to_all_bins(
        agreement
    )
    return signal + transform.signal(change)
