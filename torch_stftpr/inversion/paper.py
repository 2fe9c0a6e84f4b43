"""The inversions at hop 1: Alaifari and Yang's two algorithms, and their least-squares relative."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._numerics import cast_like
from .._runtime import CPU_BLOCK, in_blocks, is_concrete, on_host
from ..framing import fit
from ..measurement import STFTMagnitude
from ..windows import HermiteWindows, PolarizedWindows
from . import division
from .base import Inversion
from .completion import complete
from .lags import fast_size, frame_correlations, from_spectrum, spectrum, window_responses
from .readout import read_blocks, read_guide, read_periodic


def has_every_shift(spec: STFTMagnitude) -> bool:
    """Whether ``spec`` holds what the ambiguity relation needs: a frame for every shift that touches the signal."""
    every = spec.framing.hop_length == 1 and spec.framing.pad_mode in ("full", "circular")
    return every and not isinstance(spec.windows, PolarizedWindows)


# Algorithm 2 filters a measurement longer than _SEGMENT frames in segments, with weights that reach _REACH frames.
_SEGMENT, _REACH = 2**16, 2**11


class _Tables(NamedTuple):
    weights: Tensor  # (window or 1, lag, q)
    trust: Tensor | None  # (lag, q), for completion
    guide: Tensor | None  # weights for the wider band that guides the signs


class AmbiguityInversion(Inversion):
    """Divide the measured ambiguity function by the windows', then read the signal out. Works in double precision."""

    completion_rounds = 0
    guided = False
    segmented = False

    def __init__(self, spec: STFTMagnitude, *, eps: float = 1e-3) -> None:
        super().__init__(spec)
        if not has_every_shift(spec):
            raise ValueError(
                f"{type(self).__name__} needs Hermite, Gauss or custom windows at hop_length=1 with pad_mode 'full' "
                f"or 'circular', but got {spec.windows} with {spec.framing.pad_mode!r}. Use InverseSTFTMagnitude, "
                "which inverts any windows at any hop."
            )
        self.eps = _checks.positive("eps", eps)
        self._register_partners()
        self.is_real = spec.onesided and not spec.windows.snapshot().is_complex()
        self._cache: tuple[Any, _Tables] | None = None
        self.n_lags, *self._gaps = division.usable_lags(spec.windows.snapshot(), self.weights)
        if spec.framing.pad_mode != "circular":
            self._warn()

    def weights(self, responses: Tensor) -> Tensor:
        """The weights of this algorithm for window responses ``(window, ...)``."""
        raise NotImplementedError

    def recover(self, amplitude: Tensor, mask: Tensor | None) -> Tensor:
        framing, windows, n_frames = self.spec.framing, self.spec.windows, amplitude.shape[-2]
        n_lags, size = self.n_lags, fast_size(max(n_frames, 2 * division.MAX_LAGS))
        if windows.learnable and is_concrete(amplitude):
            n_lags = self.n_lags = division.usable_lags(windows.snapshot(), self.weights)[0]
        periodic = framing.pad_mode == "circular" and n_frames == framing.n_fft
        if framing.pad_mode == "circular":
            size = n_frames
            if n_frames < framing.n_fft:
                raise ValueError(
                    f"a window must fit the period, but n_fft={framing.n_fft} and the signal has {n_frames} samples. "
                    "Lower n_fft, or use the default pad_mode."
                )
            if periodic:
                n_lags = size // 2 + 1
            elif is_concrete(amplitude):
                self._warn()
        elif self.segmented and n_frames > _SEGMENT and self._gaps[0] == 0:
            size = _SEGMENT
        tables = self._tables(n_lags, size, periodic, size < n_frames, amplitude)
        return in_blocks(lambda block: self._solve(block, tables, size, periodic), amplitude)

    def _solve(self, amplitude: Tensor, tables: _Tables, size: int, periodic: bool) -> Tensor:
        framing = self.spec.framing
        length = framing.output_length(amplitude.shape[-2], None)
        band = (self.band if size >= amplitude.shape[-2] else self._band_in_segments)(amplitude, tables.weights, size)

        def guide() -> Tensor:
            assert tables.guide is not None
            return read_guide(self.band(amplitude.detach(), tables.guide.detach(), size)[..., :length])

        if periodic:
            signal = read_periodic(band)
        else:
            signal = read_blocks(band[..., :length], None if tables.guide is None else guide)
        if tables.trust is not None:
            signal = complete(band, tables.trust, fit(signal, size), self.completion_rounds, self.is_real)[:, :length]
        return framing.pad(cast_like(signal, amplitude))

    def band(self, amplitude: Tensor, weights: Tensor, size: int) -> Tensor:
        """The signal's lag products ``(batch, lag, size)``, as ``weights`` estimate them from ``amplitude``."""
        spec, real, n_lags = self.spec, self.is_real, weights.shape[1]
        n_fft, channels = spec.framing.n_fft, amplitude.unbind(1)
        rows: Iterable[list[Tensor]] = (frame_correlations(x, n_fft, n_lags, spec.onesided, real) for x in channels)
        if len(weights) == 1 or (spec.onesided and not real):
            stacked = torch.stack([torch.cat(pieces, -1) for pieces in rows])
            if spec.onesided and not real:
                stacked = stacked + stacked.index_select(0, self.partners.to(stacked.device)).conj()
            rows = [[row] for row in (stacked.sum(0, keepdim=True) if len(weights) == 1 else stacked).unbind()]
        # One window and a few lags at a time on the CPU, so that no large temporary has to be paged in.
        step = max(2, CPU_BLOCK // (len(amplitude) * size)) if on_host(amplitude) else n_lags
        totals: list[Tensor] = []
        for pieces, weight in zip(rows, weights.unbind(), strict=True):
            pieces = [*pieces, pieces[0].new_zeros(len(amplitude), n_lags, size - amplitude.shape[-2])]
            groups = zip(weight.split(step), *(piece.split(step, 1) for piece in pieces), strict=True)
            terms = (spectrum(torch.cat(parts, -1), size, real) * factor for factor, *parts in groups)
            totals = [total.add_(term) for total, term in zip(totals, terms, strict=True)] if totals else list(terms)
        bands = (from_spectrum(totals.pop(0), size, real) for _ in range(len(totals)))
        return torch.cat([(x.real if spec.onesided else x).roll(-spec.framing.left, -1) for x in bands], 1)

    def _band_in_segments(self, amplitude: Tensor, weights: Tensor, size: int) -> Tensor:
        """:meth:`band` by overlap-save, which keeps the time linear in the length and the tables small."""
        margin, n_frames = _REACH + self.spec.framing.n_fft, amplitude.shape[-2]
        step, parts = size - 2 * margin, []
        for start in range(0, n_frames, step):
            first = max(start - margin, 0)
            band = self.band(amplitude[:, :, first : start + step + margin], weights, size)
            parts.append(band[..., start - first :][..., :step])
        return torch.cat(parts, -1)

    def _tables(self, n_lags: int, size: int, periodic: bool, short: bool, like: Tensor) -> _Tables:
        """The tables for one size. The last ones are kept, unless the windows learn."""
        windows = self.spec.windows
        key = (n_lags, size, short, like.device, self.eps, self.completion_rounds > 0)
        keep = not windows.learnable and is_concrete(like)
        if keep and self._cache is not None and self._cache[0] == key:
            return self._cache[1]

        def build() -> _Tables:
            values, wide = windows().to(like.device), min(windows.n_fft // 2, division.MAX_LAGS)
            responses = window_responses(values, n_lags, size, periodic, self.is_real)
            weights = self.weights(responses)
            if short:
                weights = division.shortened(weights, responses, size, _REACH // 2, self.is_real)
            trust = (weights * responses).sum(0).real if self.completion_rounds else None
            guided = self.guided and self.spec.onesided and wide > n_lags
            return _Tables(weights, trust, division.guide_weights(values, wide, size, self.is_real) if guided else None)

        if not keep:
            return build()
        with torch.inference_mode(False):
            tables = build()
        self._cache = (key, tables) if is_concrete(tables.weights) else None
        return tables

    def _warn(self) -> None:
        missing, folded = self._gaps
        division.warn_of_gaps(0 if self.completion_rounds and missing < 0.5 else missing, folded, self.eps)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}

    def extra_repr(self) -> str:
        return f"eps={self.eps}"


class SummedInversion(AmbiguityInversion):
    """Algorithm 1: ``B = Σ_j R_j / Σ_j C_j`` where ``|Σ_j C_j| > eps``. Meant for fractional Gauss windows.

    ``R_j`` is the 2-D DFT of the squared magnitudes, and ``C_j`` and ``B`` are the ambiguity functions of window
    ``j`` and of the signal. ``C_j`` is 1 at the origin.
    """

    def weights(self, responses: Tensor) -> Tensor:
        return division.summed_weights(responses, self.eps)


class PartitionedInversion(AmbiguityInversion):
    """Algorithm 2: ``B = R_j / C_j`` for the first window with ``|C_j| > eps``. Meant for Hermite windows.

    Hermite windows are taken by rising degree, and others in their order.

    >>> spec = STFTMagnitude(HermiteWindows([0, 5, 10, 15, 20], n_fft=64))
    >>> x = torch.linspace(1, 2, 500)
    >>> torch.allclose(PartitionedInversion(spec)(spec(x)).abs(), x, atol=1e-3)
    True
    """

    segmented = True

    def weights(self, responses: Tensor) -> Tensor:
        windows = self.spec.windows
        if not isinstance(windows, HermiteWindows) or list(windows.degrees) == sorted(windows.degrees):
            return division.partitioned_weights(responses, self.eps)
        rising = sorted(windows.degrees)
        weights = division.partitioned_weights(
            torch.stack([responses[windows.degrees.index(degree)] for degree in rising]), self.eps
        )
        return torch.stack([weights[rising.index(degree)] for degree in windows.degrees])


class LeastSquaresInversion(AmbiguityInversion):
    """``B = Σ_j R_j·conj(C_j) / Σ_j |C_j|²``: every window weighted by what it knows, which suits noise best.

    ``completion_rounds`` rounds then fill in what lies below ``eps`` from the signal's rank-one structure.
    """

    guided = True

    def __init__(self, spec: STFTMagnitude, *, eps: float = 1e-3, completion_rounds: int = 0) -> None:
        self.completion_rounds = _checks.integer("completion_rounds", completion_rounds, 0)
        super().__init__(spec, eps=eps)

    def weights(self, responses: Tensor) -> Tensor:
        rule = division.damped_weights if self.completion_rounds else division.least_squares_weights
        return rule(responses, self.eps)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, completion_rounds={self.completion_rounds}"
