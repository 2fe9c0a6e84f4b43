"""Synchronisation that follows the signal: each region joins its most strongly linked neighbour (Borůvka's scheme).

It does better than the pyramid on edges that are only estimates. Its shapes depend on the data, so it waits for the
device in each round and cannot be traced.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from ..core.numerics import angle
from .blocks import coarsen
from .edges import TAU, Edges


class Graph(NamedTuple):
    """Edges between regions, each of which says ``phase[head] = phase[tail] + difference`` with some ``weight``."""

    tail: Tensor
    head: Tensor
    difference: Tensor
    weight: Tensor


class Anchors(NamedTuple):
    """Phase anchors: nodes whose ``phase`` is known up to half a turn. Each part is ``(batch, anchor)``."""

    frame: Tensor
    bin: Tensor
    phase: Tensor
    weight: Tensor


class _Marks(NamedTuple):
    """Anchors on the regions of one round, each of which says ``2·phase[region] = 2·target`` with some ``weight``."""

    region: Tensor
    target: Tensor
    weight: Tensor


def _join(graph: Graph, count: int) -> tuple[Tensor, Tensor, Tensor, int]:
    """Join each of ``count`` regions to the other end of its heaviest edge.

    Returns each region's new label, its phase within the new region, and that edge's weight; and how many regions
    are left.
    """
    tail, head, difference, weight = graph
    # The weight's bits above the edge's index: one maximum finds the edge, and no ties means no cycles.
    key = (weight.detach().float().view(torch.int32).long().abs() << 32) + torch.arange(len(tail), device=tail.device)
    best = key.new_full((count,), -1).scatter_reduce_(0, tail, key, "amax").scatter_reduce_(0, head, key, "amax")
    edge = best.clamp_min(0) & 0xFFFFFFFF
    own = torch.arange(count, device=tail.device)
    chosen_tail = tail.index_select(0, edge)
    parent = torch.where(best >= 0, chosen_tail + head.index_select(0, edge) - own, own)
    root = (parent.index_select(0, parent) == own) & (own <= parent)  # The lower of two that chose each other.
    parent = torch.where(root, own, parent)
    offset = difference.index_select(0, edge) * (torch.where(chosen_tail == own, -1, 1) * ~root)
    while not torch.equal(grandparent := parent.index_select(0, parent), parent):
        offset = offset + offset.index_select(0, parent)
        parent = grandparent
    labels = root.cumsum(0) - 1
    return labels.index_select(0, parent), offset, weight.index_select(0, edge) * (best >= 0), int(labels[-1]) + 1


def _combine(graph: Graph, count: int) -> Graph:
    """The edges between distinct regions, with parallel ones summed as ``weight · exp(2πi·difference)``."""
    keep = (graph.tail != graph.head).nonzero()[:, 0]
    tail, head, difference, weight = (x.index_select(0, keep) for x in graph)
    turn = torch.where(tail < head, difference, -difference) * TAU
    pairs, slot = (tail.minimum(head) * count + tail.maximum(head)).unique(return_inverse=True)
    real, imag = (
        difference.new_zeros(len(pairs)).index_add(0, slot, weight * part) for part in (turn.cos(), turn.sin())
    )
    tail = pairs // count
    return Graph(tail, pairs - tail * count, angle(real, imag) / TAU, torch.hypot(real.abs() + 1e-18, imag))


def _marked(anchors: Anchors, blocks: Tensor, inner: Tensor) -> _Marks:
    """The ``anchors`` on the numbered ``blocks`` of 2 × 2 nodes, within which the nodes have the phases ``inner``."""
    item = torch.arange(len(blocks), device=blocks.device)[:, None]
    # Not simply bin // 2: ``coarsen`` gives an odd last bin to its neighbour, and does not merge a mere two.
    column = (anchors.bin * blocks.shape[2] // max(inner.shape[2] - inner.shape[2] % 2, 1)).clamp_max(
        blocks.shape[2] - 1
    )
    region = blocks[item, anchors.frame // 2, column]
    target = anchors.phase - inner[item, anchors.frame, anchors.bin]
    return _Marks(region.flatten(), target.flatten(), anchors.weight.flatten())


def _turned(phase: Tensor, marks: _Marks | None, hold: Tensor | float) -> Tensor:
    """Each region's ``phase``, turned towards its anchors as far as they outweigh the edge that ``hold``s it."""
    if marks is None:
        return phase
    miss = (marks.target - phase.index_select(0, marks.region)) * (2 * TAU)
    real, imag, total = (
        torch.zeros_like(phase).index_add(0, marks.region, marks.weight * part) for part in (miss.cos(), miss.sin(), 1)
    )
    size = (total + hold).detach() + 1e-30
    return phase + angle((real + hold) / size, imag / size) / (2 * TAU)


def synchronise_adaptively(edges: Edges, pins: Anchors | None = None) -> Tensor:
    """Returns a phase in turns for every node ``(batch, frame, freq)`` of a one-sided spectrum.

    Any ``pins`` turn the whole first, and then ever smaller regions. So a partial that is only loosely tied to its
    neighbours follows its own anchors.

    Args:
        edges: the phase differences, and their variances.
        pins: phase anchors: nodes whose phase is known up to half a turn.
    """
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._functorch.is_batchedtensor(edges.time)
    if traced or edges.time.is_meta or isinstance(edges.time, FakeTensor):
        raise RuntimeError(
            "the shapes of the adaptive merge depend on the data, so it cannot be traced, exported or mapped. Use "
            'synchronisation="pyramid", which torch.export takes at any length.'
        )
    (time, time_variance, freq, freq_variance), expand = coarsen(edges, 1, cyclic=False)
    count = time.numel()
    nodes = torch.arange(count, device=time.device).view(time.shape)

    def both(along_time: Tensor, along_freq: Tensor) -> Tensor:
        return torch.cat([along_time[:, :-1].flatten(), along_freq[..., :-1].flatten()])

    heads = both(nodes + time.shape[-1], nodes + 1)
    weight = both(time_variance, freq_variance).reciprocal()
    graph = Graph(both(nodes, nodes), heads, both(time, freq), weight)
    rounds = []
    marks = None if pins is None else _marked(pins, nodes, expand(torch.zeros_like(time)))
    while len(graph.tail):
        label, offset, hold, count = _join(graph, count)
        rounds.append((label, offset, marks, hold))
        if marks is not None:
            marks = _Marks(label[marks.region], marks.target - offset.index_select(0, marks.region), marks.weight)
        tail, head, difference, weight = graph
        difference = difference + offset.index_select(0, tail) - offset.index_select(0, head)
        graph = _combine(Graph(label.index_select(0, tail), label.index_select(0, head), difference, weight), count)
    phase = _turned(time.new_zeros(count), marks, 0)
    for label, offset, marks, hold in rounds[::-1]:
        phase = _turned(phase.index_select(0, label) + offset, marks, hold)
    phase = phase.view(time.shape)
    return expand(phase - phase[:, :1, :1] if pins is None else phase)
