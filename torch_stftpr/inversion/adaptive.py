"""Synchronisation that follows the signal: each region joins its most strongly linked neighbour (Borůvka's scheme).

It does better than the pyramid on edges that are only estimates. Its shapes depend on the data, so it waits for the
device in each round and cannot be traced.
"""

import torch
from torch import Tensor

from .edges import TAU, Edges, angle_in_turns
from .pyramid import coarsen


def _choose(tail: Tensor, head: Tensor, weight: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For each region its heaviest edge, and whether it has one. The index breaks ties, which rules out cycles."""
    key = (weight.detach().float().view(torch.int32).long().abs() << 32) + torch.arange(len(tail), device=tail.device)
    best = key.new_full((count,), -1).scatter_reduce_(0, tail, key, "amax").scatter_reduce_(0, head, key, "amax")
    return best.clamp_min(0) & 0xFFFFFFFF, best >= 0


def _join(tail: Tensor, head: Tensor, step: Tensor, weight: Tensor, count: int) -> tuple[Tensor, Tensor, int]:
    """One round: each region's new label, its phase within the new region, and the number of new regions."""
    edge, linked = _choose(tail, head, weight, count)
    own, chosen_tail = torch.arange(count, device=tail.device), tail.index_select(0, edge)
    parent = torch.where(linked, chosen_tail + head.index_select(0, edge) - own, own)
    root = (parent.index_select(0, parent) == own) & (own <= parent)
    parent = torch.where(root, own, parent)
    offset = step.index_select(0, edge) * (torch.where(chosen_tail == own, -1, 1) * ~root)
    while not torch.equal(grandparent := parent.index_select(0, parent), parent):
        offset, parent = offset + offset.index_select(0, parent), grandparent
    labels = root.cumsum(0) - 1
    return labels.index_select(0, parent), offset, int(labels[-1]) + 1


def _combine(tail: Tensor, head: Tensor, step: Tensor, weight: Tensor, count: int) -> tuple[Tensor, ...]:
    """The edges between distinct regions, with parallel ones summed as complex numbers."""
    keep = (tail != head).nonzero()[:, 0]
    tail, head, step, weight = (x.index_select(0, keep) for x in (tail, head, step, weight))
    angle = torch.where(tail < head, step, -step) * TAU
    pairs, slot = (tail.minimum(head) * count + tail.maximum(head)).unique(return_inverse=True)
    real, imag = (step.new_zeros(len(pairs)).index_add(0, slot, weight * part) for part in (angle.cos(), angle.sin()))
    tail = pairs // count
    return tail, pairs - tail * count, angle_in_turns(real, imag), torch.hypot(real.abs() + 1e-18, imag)


def _merge(blocks: Edges) -> Tensor:
    time, time_variance, freq, freq_variance = blocks
    nodes = torch.arange(time.numel(), device=time.device).view(time.shape)

    def both(along_time: Tensor, along_freq: Tensor) -> Tensor:
        return torch.cat([along_time[:, :-1].flatten(), along_freq[..., :-1].flatten()])

    tail, head = both(nodes, nodes), both(nodes + time.shape[-1], nodes + 1)
    step, weight, count = both(time, freq), both(time_variance, freq_variance).reciprocal(), time.numel()
    rounds = []
    while len(tail):
        label, offset, count = _join(tail, head, step, weight, count)
        rounds.append((label, offset))
        step = step + offset.index_select(0, tail) - offset.index_select(0, head)
        tail, head, step, weight = _combine(
            label.index_select(0, tail), label.index_select(0, head), step, weight, count
        )
    phase = time.new_zeros(count)
    for label, offset in rounds[::-1]:
        phase = phase.index_select(0, label) + offset
    phase = phase.view(time.shape)
    return phase - phase[:, :1, :1]


def synchronise_adaptively(edges: Edges) -> Tensor:
    """A phase in turns for every node ``(batch, frame, freq)`` of a one-sided spectrum."""
    blocks, expand = coarsen(edges, 1, cyclic=False)
    return expand(_merge(blocks))
