"""The polarized family: an ordinary window, and its sums with its neighbours in time and in frequency."""

import cmath
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core import checks
from ...core.numerics import add_scaled
from ..framing import Framing
from ..transform import analyse, hop_turns, inverse_dft
from .family import Windows
from .ordinary import fixed_window, ordinary_window, unpadded
from .planes import bordered_planes, mixed_planes

# Near π a window measures the difference of two neighbours, which multiplicative noise hurts least. The pair ±ANGLE
# is symmetric, so that noise does not bias every edge the same way and make the phase drift.
ANGLE = 5 * math.pi / 6
MIX = cmath.exp(1j * ANGLE)
CONJUGATE = cmath.exp(-1j * ANGLE)
# The factors of the neighbour in the four mixed windows: two of Xt, then two of X[k+1], which is -Xf.
_MIXES = (MIX, CONJUGATE, -MIX, -CONJUGATE)
# The five windows amplify a sample by up to 16 at the edge of a frame. Momentum 0.9 is stable up to 1.36 times this.
_GAIN = 12


def polarized_windows(window: Tensor, hop_length: int) -> Tensor:
    """Returns the five windows ``(5, n_fft + hop_length)`` built on ``window``.

    Args:
        window: the samples of the window.
        hop_length: the samples between frames.
    """
    n_fft = len(window)
    here = F.pad(window, (0, hop_length))
    later = F.pad(window, (hop_length, 0))
    t = torch.arange(len(here), dtype=window.dtype, device=window.device)
    higher = -here * torch.exp(2j * math.pi * t / n_fft)
    return torch.stack([here + 0j, *(here + c * other for other in (later, higher) for c in (MIX.conjugate(), MIX))])


def mix_factors(carrier: Tensor) -> Tensor:
    """What ``mixed_planes`` multiplies each neighbour by, as ``(8, n_fft)``."""
    ones = torch.ones_like(carrier)
    factors = [mix * turn for mix, turn in zip(_MIXES, (carrier, carrier, ones, ones), strict=True)]
    return torch.view_as_real(torch.stack(factors)).mT.flatten(0, 1)


class PolarizedWindows(Windows):
    """Five windows that make an ordinary STFT exactly invertible at ordinary hops.

    With ``X`` the STFT for ``window_fn``, ``Xt`` and ``Xf`` its neighbours in time and in frequency, and
    ``c = exp(5πi/6)``, the magnitudes are ``|X|``, ``|X + c·Xt|``, ``|X + c̄·Xt|``, ``|X + c·Xf|`` and ``|X + c̄·Xf|``.
    One FFT gives all five.

    Args:
        n_fft: the samples in a frame.
        hop_length: the samples between frames; by default ``n_fft // 4``.
        window_fn: makes the window from its length.
        win_length: the samples of the window; by default ``n_fft``.
        wkwargs: more arguments of ``window_fn``.

    Examples:
        >>> PolarizedWindows(512)().shape
        torch.Size([5, 640])
    """

    window: Tensor
    turns: Tensor
    carrier: Tensor
    is_dense = False
    fixed = (*Windows.fixed, "win_length", "window_name")

    def __init__(
        self,
        n_fft: int,
        hop_length: int | None = None,
        *,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        win_length: int | None = None,
        wkwargs: dict[str, Any] | None = None,
    ) -> None:
        n_fft = checks.integer("n_fft", n_fft, 2)
        super().__init__(5, n_fft, max(n_fft // 4, 1) if hop_length is None else hop_length)
        self.fix_hop()
        self.win_length = n_fft if win_length is None else win_length
        self.window_name = getattr(window_fn, "__name__", type(window_fn).__name__)
        self.register_table("window", ordinary_window(n_fft, self.hop_length, win_length, window_fn, wkwargs))
        self.register_table("turns", hop_turns(n_fft, self.hop_length))
        self.register_table("carrier", torch.exp(-2j * math.pi * self.turns))
        self.register_table("values", polarized_windows(self.window, self.hop_length))
        self.register_table("factors", mix_factors(self.carrier))
        window_fn = fixed_window(unpadded(self.constant("window"), self.win_length), self.window_name)
        self.pickle_as(n_fft=n_fft, hop_length=self.hop_length, window_fn=window_fn, win_length=win_length)

    @property
    def labels(self) -> list[str]:
        mixes = [f"mixed with the next {other} at {sign}150°" for other in ("frame", "bin") for sign in "+−"]
        return ["the ordinary spectrogram", *mixes]

    @property
    def support(self) -> int:
        return (self.n_fft + self.win_length) // 2

    @property
    def shortest_silence(self) -> int:
        return self.win_length // 2

    def analyse(self, padded: Tensor, framing: Framing, onesided: bool, mask: Tensor | None) -> Iterable[Tensor]:
        own = analyse(padded[:, None], self.table("window", padded), framing, onesided)
        own = own if mask is None else own * mask[:, None]
        yield own
        carrier = self.table("carrier", own)[: own.shape[-1]]
        nothing = torch.view_as_complex(torch.zeros_like(torch.view_as_real(own[:, :, :1])))  # ONNX pads no complex.
        later = torch.cat([own[:, :, 1:], nothing], 2).mul_(carrier)
        higher = torch.cat([own[..., 1:], self._above(own, onesided)], -1)
        for factor, neighbour in zip(_MIXES, (later, later, higher, higher), strict=True):
            yield add_scaled(own, factor, neighbour)

    def moduli(self, padded: Tensor, framing: Framing, onesided: bool, mask: Tensor | None, power: int) -> Tensor:
        own = analyse(padded, self.table("window", padded), framing, onesided)
        own = own if mask is None else own.mul_(mask)
        planes = bordered_planes(own, self._above(own, onesided))
        factors = self.table("factors", own)[:, : own.shape[-1]]
        del own  # The result takes over its memory.
        return mixed_planes(planes, factors, power)

    def _above(self, own: Tensor, onesided: bool) -> Tensor:
        """The bin after the last."""
        mirror = self.n_fft - own.shape[-1]
        return own[..., mirror : mirror + 1].conj() if onesided else own[..., :1]

    def adjoint(self, parts: Sequence[Tensor], framing: Framing, onesided: bool, mask: Tensor | None) -> Tensor:
        own, one, two, three, four = (part.squeeze(1) for part in parts)
        later = add_scaled(one, MIX * MIX, two).mul_((MIX * self.table("carrier", own)[: own.shape[-1]]).conj())
        higher = add_scaled(three, MIX * MIX, four).mul_(-CONJUGATE)
        # For a real signal, the edge from bin -1 to bin 0 mirrors the edge from bin 0 to bin 1, with its ends swapped.
        below = (three[..., :1] + four[..., :1]).conj() if onesided else higher[..., -1:]
        total = torch.cat([below, higher[..., :-1]], -1).add_(F.pad(later[:, :-1], (0, 0, 1, 0)))
        total = total.add_(own).add_(one).add_(two).add_(three).add_(four)
        frames = inverse_dft(total if mask is None else total * mask, self.n_fft, onesided)
        return framing.overlap_add(frames, self.table("window", own))

    def energy(self, like: Tensor) -> Tensor:
        return _GAIN * self.table("window", like).square()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, win_length={self.win_length}, window_fn={self.window_name}"
