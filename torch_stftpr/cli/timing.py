"""The time of an inversion in ``stftpr roundtrip``, taken in the same way for every method."""

import time
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor
from tqdm import tqdm

Measure = Callable[[Tensor], Iterable[Tensor]]
Invert = Callable[[Iterable[Tensor], int], Iterable[Tensor]]

# A first call pays for loading libraries and paging in memory. So a method runs again, up to this many times, while
# it has taken less than this many seconds in all. In a longer run that cost hardly counts.
_MOST_RUNS = 10
_PATIENCE = 1.0


class _Stopwatch:
    def __init__(self, device: torch.device) -> None:
        self.seconds = 0.0
        self._device = device

    def _now(self) -> float:
        if self._device.type == "cuda":
            torch.cuda.synchronize(self._device)
        return time.perf_counter()

    def time(self, items: Iterable[Tensor]) -> Iterator[Tensor]:
        """Pass ``items`` on, adding up the time that it takes to make them."""
        start = self._now()
        for item in items:
            self.seconds += self._now() - start
            yield item
            start = self._now()
        self.seconds += self._now() - start


def best_run(
    name: str, measure: Measure, invert: Invert, waveform: Tensor, device: torch.device
) -> tuple[Tensor, float]:
    """The waveform that comes back, and the least time that ``invert`` took for it."""
    length = waveform.shape[-1]
    times: list[float] = []
    while len(times) < _MOST_RUNS and sum(times) < _PATIENCE:
        measuring = _Stopwatch(device)
        both = _Stopwatch(device)
        parts = []
        with tqdm(total=length, desc=name, unit="sample", unit_scale=True, leave=False, disable=None, delay=1) as bar:
            for part in both.time(invert(measuring.time(measure(waveform)), length)):
                parts.append(part.cpu())
                bar.update(part.shape[-1])
        times.append(both.seconds - measuring.seconds)
    return torch.cat(parts, -1), min(times)
