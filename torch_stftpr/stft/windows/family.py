"""What every window family shares."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ...core import checks
from ...core.module import TableModule
from ...core.numerics import cast_like, squared
from ..framing import Framing
from ..transform import analyse, synthesise_family

# The share of a window's energy that may lie outside its frame or above the Nyquist frequency.
MAX_LOST_ENERGY = 0.05


class Windows(TableModule):
    """A family of windows, the hop at which they are applied, and the linear transform that they define.

    Calling it returns the windows ``(window, sample)`` in double precision, whatever the module was cast to.

    Args:
        n_windows: the number of windows.
        n_fft: the samples in a frame.
        hop_length: the samples between frames.
    """

    learnable = False
    degrees: tuple[int, ...] = ()  # if any, they rank the windows for Algorithm 2
    values: Tensor
    fixed: tuple[str, ...] = ("n_windows", "n_fft", "hop_length")

    def __init__(self, n_windows: int, n_fft: int, hop_length: int) -> None:
        super().__init__()
        self.n_windows = n_windows
        self.n_fft = checks.frame_size("n_fft", n_fft)
        self.hop_length = checks.integer("hop_length", hop_length)
        if self.hop_length > self.n_fft:
            raise ValueError(
                f"hop_length must be at most n_fft={n_fft}, but is {hop_length}, which skips samples. Lower the hop."
            )
        self.fixed = tuple(name for name in self.fixed if name != "hop_length")  # The hop is free until fix_hop.

    def fix_hop(self) -> None:
        """Refuse any later change of the hop. Whatever builds on the hop calls this."""
        self.__dict__.pop("fixed", None)

    def forward(self) -> Tensor:
        return self.values

    def snapshot(self) -> Tensor:
        """The present windows on the CPU, outside any graph, for choices that are made once."""
        return self.constant("values")

    @property
    def device(self) -> torch.device:
        """Where the windows are."""
        return self.values.device

    @property
    def labels(self) -> list[str]:
        """What each window is, for a plot."""
        return [f"Hermite {degree}" for degree in self.degrees] or [f"window {j}" for j in range(self.n_windows)]

    @property
    def is_dense(self) -> bool:
        """Whether these are windows of ``n_fft`` samples at every shift, as the paper's algorithms need."""
        return self.hop_length == 1

    @property
    def support(self) -> int:
        """The sample of its frame at which a window ends."""
        return self.n_fft

    @property
    def shortest_silence(self) -> int:
        """The fewest zeros in a row that can make an inversion lose the sign."""
        return self.n_fft // 8

    def sampled(self, like: Tensor) -> Tensor:
        """The windows, on the device and in the precision of ``like``."""
        values = self()
        return self.table("values", like) if self._host_tables and values is self.values else cast_like(values, like)

    def analyse(self, padded: Tensor, framing: Framing, onesided: bool, mask: Tensor | None) -> Iterable[Tensor]:
        """``(batch, span)`` to the coefficients ``(batch, window, frame, freq)``, zero outside the frames' ``mask``.

        A family may return them in equal parts of the window axis, which fit a CPU's cache better than the whole.
        """
        windows = self.sampled(padded)
        coefficients = analyse(padded[:, None], windows.view(windows.shape[0], 1, -1), framing, onesided)
        return [coefficients if mask is None else coefficients * mask[:, None]]

    def moduli(
        self, padded: Tensor, framing: Framing, onesided: bool, mask: Tensor | None, power: int
    ) -> Tensor | None:
        """The moduli of ``analyse`` at ``power`` 1 or 2, if the family has a quick way with no graph."""
        return None

    def adjoint(self, parts: Sequence[Tensor], framing: Framing, onesided: bool, mask: Tensor | None) -> Tensor:
        """The adjoint of ``analyse`` over all bins, divided by ``n_fft``."""
        return synthesise_family(parts[0], self.sampled(parts[0]), framing, onesided)

    def energy(self, like: Tensor) -> Tensor:
        """A bound ``(n_fft,)`` on how much ``analyse`` and ``adjoint`` amplify each sample of a frame."""
        return squared(self.sampled(like)).sum(0)

    def extra_repr(self) -> str:
        return f"n_fft={self.n_fft}, hop_length={self.hop_length}"


def grid_step(n_fft: int, hop_length: int = 1, dt: float | None = None) -> float:
    """``dt`` after a check; by default the step that makes the time-frequency grid square."""
    return 1 / math.sqrt(n_fft * hop_length) if dt is None else checks.positive("dt", dt)


def sample_times(n_fft: int, dt: float | None = None, offset: float = 0.25) -> Tensor:
    """The times ``(n - n_fft // 2 + offset) · dt`` of a window's samples.

    A window symmetric about a sample has an ambiguity function that vanishes at the Nyquist frequency for every odd
    lag. The quarter-sample offset removes those zeros.
    """
    n_fft = checks.frame_size("n_fft", n_fft)
    if not abs(offset) <= 1:
        raise ValueError(f"offset must lie in [-1, 1] samples, but is {offset}. Use the default, 0.25.")
    return (torch.arange(n_fft, dtype=torch.float64, device="cpu") - n_fft // 2 + offset) * grid_step(n_fft, dt=dt)


def unit_energy(windows: Tensor) -> Tensor:
    """``windows`` with each row scaled to norm 1."""
    return windows * squared(windows).sum(-1, keepdim=True).rsqrt()


def conjugate_partners(windows: Tensor) -> Tensor | None:
    """For each window the index of its conjugate, up to a unit factor, or None if one is not in the family."""
    match, partners = (windows @ windows.mT).abs().max(-1)
    return partners if bool((match > 1 - 1e-11).all()) else None
