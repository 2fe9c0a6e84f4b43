"""The signs that magnitudes cannot tell: one for each channel, and one for each part that follows a silence.

A table of signs has the rows ``(channel, first sample of the part, its loudest sample, the sign there)``.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..stft.measurement import STFTMagnitude

Table = NDArray[np.int64]
# Gives the blocks (channel, time) of one signal, as often as it is called.
Blocks = Callable[[], Iterable[Tensor]]

# A part begins where the level rises this much at once, well before an inversion could lose the sign.
_ONSET = 100


class SignFinder:
    """Builds the table of signs from a signal's blocks."""

    def __init__(self, spec: STFTMagnitude) -> None:
        # The signal is watched in cells so short that any silence which loses the sign holds two whole ones.
        self._cell = max(2, spec.windows.shortest_silence // 2)
        self._position = 0
        self._rest: NDArray[np.floating] | None = None
        self._recent: NDArray[np.floating] | None = None  # the peaks of the last two cells
        self._parts: dict[int, list[tuple[int, int, float]]] = {}  # per channel: start, loudest sample, its value

    def watch(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Pass ``blocks`` on, taking note of them."""
        for block in blocks:
            samples = block.detach().cpu().numpy()
            samples = samples if self._rest is None else np.concatenate([self._rest, samples], -1)
            whole = samples.shape[-1] // self._cell * self._cell
            self._add(samples[:, :whole])
            self._rest = samples[:, whole:]
            yield block

    def table(self) -> Table:
        """The table, once all blocks were watched."""
        if self._rest is not None:
            self._add(np.pad(self._rest, ((0, 0), (0, self._cell - self._rest.shape[-1]))))
            self._rest = None
        rows = [(c, start, at, -1 if x < 0 else 1) for c, parts in self._parts.items() for start, at, x in parts]
        return np.array(rows, np.int64).reshape(-1, 4)

    def _add(self, samples: NDArray[np.floating]) -> None:
        if samples.shape[-1] == 0:
            return
        sizes = np.abs(samples)
        peaks = sizes.reshape(len(samples), -1, self._cell).max(-1)
        peaks = np.concatenate([np.full((len(peaks), 2), np.inf) if self._recent is None else self._recent, peaks], -1)
        onsets = peaks[:, 2:] > _ONSET * np.maximum(peaks[:, 1:-1], peaks[:, :-2])
        for channel, row in enumerate(onsets):
            parts = self._parts.setdefault(channel, [(0, 0, 0.0)])
            starts = [0, *(np.flatnonzero(row) * self._cell).tolist()]
            for index, (start, end) in enumerate(zip(starts, [*starts[1:], samples.shape[-1]], strict=True)):
                if index:
                    parts.append((self._position + start, self._position + start, 0.0))
                at = start + int(sizes[channel, start : max(end, start + 1)].argmax())
                if end > start and sizes[channel, at] > abs(parts[-1][2]):
                    parts[-1] = (parts[-1][0], self._position + at, float(samples[channel, at]))
        self._recent = peaks[:, -2:]
        self._position = self._position + samples.shape[-1]


def find_signs(blocks: Iterable[Tensor], spec: STFTMagnitude) -> Table:
    """The table of signs of a signal."""
    finder = SignFinder(spec)
    for _ in finder.watch(blocks):
        pass
    return finder.table()


def _positioned(blocks: Iterable[Tensor]) -> Iterator[tuple[int, NDArray[np.floating]]]:
    position = 0
    for block in blocks:
        yield position, block.detach().cpu().numpy()
        position += block.shape[-1]


def _spread(values: NDArray[Any], table: Table, channel: int, position: int, count: int) -> NDArray[Any]:
    """For ``count`` samples of ``channel`` from ``position``, the entries of ``values`` for their rows of ``table``."""
    rows = table[:, 0] == channel
    bounds = np.append(table[rows, 1], position + count).clip(position, position + count)
    return values[rows].repeat(bounds[1:] - bounds[:-1])


def _flipped(blocks: Iterable[Tensor], table: Table, factors: NDArray[np.float32]) -> Iterator[Tensor]:
    for position, samples in _positioned(blocks):
        signs = np.stack([_spread(factors, table, c, position, samples.shape[-1]) for c in range(len(samples))])
        yield torch.from_numpy(samples * signs)


def signed_blocks(blocks: Blocks, table: Table | None, spec: STFTMagnitude) -> Iterator[Tensor]:
    """The blocks with the signs of ``table`` or, without one, with those that make each channel agree with the rest."""
    if table is not None:
        factors = np.ones(len(table), np.float32)
        for position, samples in _positioned(blocks()):
            rows = np.flatnonzero((table[:, 2] >= position) & (table[:, 2] < position + samples.shape[-1]))
            factors[rows] = np.where(samples[table[rows, 0], table[rows, 2] - position] * table[rows, 3] < 0, -1, 1)
        return _flipped(blocks(), table, factors)
    table = find_signs(blocks(), spec)
    factors = np.ones(len(table), np.float32)
    for channel in range(1, int(table[:, 0].max()) + 1):
        agreement = np.zeros(len(table))
        for position, samples in _positioned(_flipped(blocks(), table, factors)):
            rows = _spread(np.arange(len(table)), table, channel, position, samples.shape[-1])
            agreement += np.bincount(rows, samples[channel].astype(float) * samples[:channel].sum(0), len(table))
        factors[agreement < 0] = -1
    return _flipped(blocks(), table, factors)


def restore_signs(waveform: Tensor, spec: STFTMagnitude, signs: Table | None = None) -> Tensor:
    """An inverted ``(channel, time)`` with the ``signs`` of its measurement file, or else with agreeing channels.

    Args:
        waveform: the result of an inversion.
        spec: the ``STFTMagnitude`` that measured.
        signs: the table that ``load_measurement`` returns.
    """
    channels = waveform.reshape(-1, waveform.shape[-1])
    return next(signed_blocks(lambda: [channels], signs, spec)).view(waveform.shape).to(waveform.device)
