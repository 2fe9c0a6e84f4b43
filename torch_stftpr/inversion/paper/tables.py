"""The weights of the division and of the guide, and the cache that keeps them from one call to the next."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._runtime import is_capturing, is_concrete
from . import division
from .guide import GUIDE_LAGS, WIENER_FFT, damped_guide, wiener_guide
from .lags import Filters, window_responses
from .route import Route

Table = TypeVar("Table")


class Cache:
    """The last table of each name. Threads may share it, and a copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self.entries: dict[str, tuple[Hashable, Any]] = {}
        self.captured: list[Any] = []

    def get(self, name: str, key: Hashable, build: Callable[[], Table], like: Tensor) -> Table:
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
    """What undoes the windows' blur."""

    weights: Tensor  # (window or 1, lag, q)
    trust: Tensor | None  # (lag, q): Σ_j W_j·C_j, how much of each point is measured. Only completion needs it


@dataclass
class Tables:
    """The tables of one call. Each is built when it is first asked for."""

    windows: Tensor  # (window, n_fft), in double precision
    route: Route
    real: bool  # whether the lag products of both the windows and the signal are real
    rule: Callable[[Tensor], Tensor]  # from the windows' responses to the weights of the division
    settings: Hashable  # all that the rule depends on
    cache: Cache | None  # where to keep the tables, unless the windows can change

    def _kept(self, name: str, key: Hashable, build: Callable[[], Table]) -> Table:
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
        """On a grid of their own, so that they are the same for every length."""
        grid = max(64 * self.route.reach, self.windows.shape[-1])
        return division.shortened(self.rule(self._responses(grid)), grid, self.route.reach, self.real)

    def guide(self, has_gaps: bool) -> Tensor | None:
        """Weights for a band that is wider than the route's, if these windows give one."""
        windows = self.windows.detach()
        n_fft = windows.shape[-1]
        size = self.route.size
        by_filters = not has_gaps and n_fft <= WIENER_FFT
        n_lags = min(3 * n_fft // 4 if by_filters else n_fft // 2, GUIDE_LAGS)
        if n_lags <= self.route.n_lags:
            return None
        if not by_filters:
            return self._kept("damped guide", size, partial(damped_guide, windows, n_lags, size, self.real))
        filters = self._kept("guide's taps", n_lags, partial(wiener_guide, windows, n_lags))
        return self._kept("guide", size, partial(filters.response, size, self.real))
