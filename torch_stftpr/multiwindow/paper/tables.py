"""How one call at hop 1 is solved, the weights that it divides by, and the cache that keeps those between calls."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...core.numerics import fast_size, squared
from ...core.runtime import is_capturing, is_concrete, on_host
from ...stft.framing import Framing
from . import division
from .coverage import MAX_LAGS, Lags
from .guide import WIENER_FFT, damped_guide, nearest_design, wiener_guide
from .lags import Filters, window_responses
from .tuned import HopOneTuning

# Weights that jump, as those of Algorithm 2 do, reach far in time: from loud passages into quiet ones. Blending
# shortens them. By default they then reach this many frames.
_BLEND = 128
# With such weights, a measurement of more than _SEGMENT frames is filtered in segments that overlap by MARGIN frames.
_SEGMENT = 2**16
MARGIN = 2**11
Table = TypeVar("Table")


class Route(NamedTuple):
    """How one measurement is inverted: the lags to read, and the DFT along its frames."""

    n_lags: int
    size: int  # of the DFT along the frames
    periodic: bool = False  # the paper's setting: one period of n_fft samples, with all its lags
    segmented: bool = False  # filtered in segments of ``size`` frames, rather than whole
    reach: int = 0  # of the weights, in frames, if they are blended


def choose_route(framing: Framing, n_frames: int, lags: Lags, jumps: bool, automatic: bool) -> Route:
    """The route for ``n_frames``, with weights that have ``jumps`` or not, by the default rule or the paper's."""
    if framing.pad_mode == "circular":
        if n_frames < framing.n_fft:
            raise ValueError(
                f"a window must fit the period, but n_fft={framing.n_fft} and the signal has {n_frames} samples. "
                "Lower n_fft, or use the default pad_mode."
            )
        if n_frames == framing.n_fft:
            return Route(n_frames // 2 + 1, n_frames, periodic=True)
        return Route(lags.n_lags, n_frames)
    can_blend = jumps and lags.missing == 0
    if can_blend and n_frames > _SEGMENT:
        return Route(lags.n_lags, _SEGMENT, segmented=True, reach=_BLEND if automatic else MARGIN // 2)
    reach = _BLEND if can_blend and automatic else 0
    return Route(lags.n_lags, fast_size(max(n_frames + 2 * reach, 2 * MAX_LAGS)), reach=reach)


class Cache:
    """The last table of each name. Threads may share it, and a copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self.entries: dict[str, tuple[object, Any]] = {}
        self.captured: list[Any] = []

    def get(self, name: str, key: object, build: Callable[[], Table], like: Tensor) -> Table:
        """The table that was built for ``key`` and the device of ``like``, or else a new one."""
        key = key, like.device
        last_key, table = self.entries.get(name, (None, None))  # Read once, since another thread may replace it.
        if last_key != key:
            with torch.inference_mode(False):
                table = build()
            if not is_capturing(like) and is_concrete(like.new_empty(0)):
                self.entries[name] = key, table
        elif is_capturing(like):  # A CUDA graph will read it after another length has replaced it here.
            self.captured.append(table)
        return table

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()


class Division(NamedTuple):
    """The weights that divide by the windows' ambiguity functions."""

    weights: Tensor  # (window or 1, lag, q)
    trust: Tensor | None  # (lag, q): Σ_j W_j·C_j, how much of each point is measured. Only completion needs it


@dataclass
class Tables:
    """The tables of one call. Each is built when it is first asked for."""

    windows: Tensor  # (window, n_fft), in double precision
    route: Route
    real: bool  # whether the lag products of both the windows and the signal are real
    rule: Callable[[Tensor], Tensor]  # from the windows' responses to the weights of the division
    settings: object  # all that the rule depends on
    tuning: HopOneTuning
    cache: Cache | None  # where to keep the tables, unless the windows can change

    def _kept(self, name: str, key: object, build: Callable[[], Table]) -> Table:
        return build() if self.cache is None else self.cache.get(name, key, build, self.windows)

    def _responses(self, size: int) -> Tensor:
        return window_responses(self.windows, self.route.n_lags, size, self.route.periodic, self.real)

    def division(self, with_trust: bool) -> Division:
        """The weights that the rule gives with its present settings."""
        return self._kept("division", (self.route, self.settings, with_trust), partial(self._division, with_trust))

    def _division(self, with_trust: bool) -> Division:
        route = self.route
        responses = self._responses(route.size)
        if route.reach:
            filters = self._kept("blended", (route.n_lags, route.reach, self.settings), self._blended)
            weights = division.made_exact(filters.response(route.size, self.real), responses)
        else:
            weights = self.rule(responses)
        return Division(weights, (weights * responses).sum(0).real if with_trust else None)

    def _blended(self) -> Filters:
        """The rule's weights as short filters, computed on a fixed grid so that they serve every length."""
        grid = max(64 * self.route.reach, self.windows.shape[-1])
        return division.shortened(self.rule(self._responses(grid)), grid, self.route.reach, self.real)

    def guide(self, weights: Tensor, mismatch: Tensor, has_gaps: bool) -> Tensor | None:
        """Weights for a band that is wider than the route's, if these windows give one.

        They suit the noise of each item, whose blocks showed this ``mismatch`` after the division by ``weights``.
        """
        windows = self.windows.detach()
        n_windows, n_fft = windows.shape
        size = self.route.size
        tuning = self.tuning
        by_filters = not has_gaps and n_fft <= WIENER_FFT
        n_lags = min(3 * n_fft // 4 if by_filters else n_fft // 2, tuning.guide_lags)
        if n_lags <= self.route.n_lags:
            return None
        if not by_filters:
            damped = partial(damped_guide, windows, n_lags, size, self.real, tuning.damping)
            return self._kept("damped guide", (size, tuning), damped)
        amplification = (squared(weights.detach()).mean() * n_windows).sqrt()
        design = nearest_design(tuning.noise_per_mismatch * mismatch / amplification, tuning)
        designs = self._kept("guide's taps", tuning, partial(wiener_guide, windows, n_lags, tuning))
        response = partial(Filters(designs.taps.index_select(1, design), designs.delays).response, size, self.real)
        return self._kept("guide", (size, tuning, design.tolist()), response) if on_host(design) else response()
