"""Gathering the vertices of an elimination tree into fronts."""

import functools
from typing import NamedTuple

import numpy as np

from ..network import Indices
from . import _tuning


class Fronts(NamedTuple):
    """A forest of fronts. Children come before parents; a root's parent is the count."""

    owner: Indices
    parent: Indices
    eliminated: Indices
    boundary: Indices

    def merged(self, joins: np.ndarray) -> "Fronts":
        """The forest in which the marked fronts have joined their parents."""
        top = np.where(joins, self.parent, np.arange(joins.size))
        while (top != (higher := top[top])).any():
            top = higher
        kept = np.flatnonzero(~joins)
        label = np.append((np.cumsum(~joins) - 1)[top], kept.size)
        eliminated = np.bincount(label[:-1], self.eliminated).astype(int)
        return Fronts(label[self.owner], label[self.parent[kept]], eliminated, self.boundary[kept])

    def heights(self) -> Indices:
        """Each front's level: its longest way down to a leaf."""
        height = [0] * (self.parent.size + 1)
        for front, up in enumerate(self.parent.tolist()):
            if height[up] <= height[front]:
                height[up] = height[front] + 1
        return np.array(height[:-1])


def amalgamate(parent: Indices, boundary: Indices) -> Fronts:
    """Join a front to its parent wherever one larger front is cheaper than the two."""
    size = parent.size
    # Isolated vertices would each waste a front, so neighbours in the order share one.
    vertex = np.arange(size)
    alone = (parent == size) & (np.bincount(parent, minlength=size + 1)[:size] == 0)
    packed = alone & np.append(alone[1:], False) & (vertex % 8 < 7)
    parent = np.where(packed, vertex + 1, parent)
    fronts = Fronts(vertex, parent, np.ones(size, int), boundary)
    # A chain with nested boundaries is one separator, and joins at no cost in fill.
    joins = (parent == vertex + 1) & (np.append(boundary[1:], size) == boundary - 1)
    # Long chains are cut into blocks, which the cost model joins again as far as that pays.
    run = vertex - np.maximum.accumulate(np.where(np.roll(joins, 1), 0, vertex))
    fronts = fronts.merged(packed | joins & ((run + 1) % _tuning.PIVOT_BLOCK > 0))
    # Each round relabels only the fronts of the round before, and the vertices are labelled once.
    labels = [fronts.owner]
    while (joins := _best_joins(fronts)).any():
        fronts = fronts._replace(owner=np.arange(joins.size)).merged(joins)
        labels.append(fronts.owner)
    return fronts._replace(owner=functools.reduce(np.take, reversed(labels)))


def _best_joins(fronts: Fronts) -> np.ndarray:
    """Profitable joins that can be made together."""
    _, parent, f, b = fronts
    child = np.flatnonzero(parent < parent.size)
    up = parent[child]
    cost = _tuning.front_cost(f, b)
    gain = cost[child] + cost[up] - _tuning.front_cost(f[child] + f[up], b[up])
    child, up, gain = child[gain > 0], up[gain > 0], gain[gain > 0]
    best = np.zeros(parent.size)
    np.maximum.at(best, up, gain)
    chosen = np.full(parent.size, -1)
    chosen[up[gain == best[up]]] = child[gain == best[up]]
    child = chosen[chosen >= 0]
    up = parent[child]
    # Of two joins that share a front the better one goes first; a fixed shuffle breaks ties.
    best *= 1 + 1e-3 * np.random.default_rng(0).random(best.size)
    outgoing = np.zeros(parent.size)
    outgoing[child] = best[up]
    joins = np.zeros(parent.size, bool)
    joins[child[(best[up] >= best[child]) & (best[up] > outgoing[up])]] = True
    return joins
