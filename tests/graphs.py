"""Graphs for tests, as `(tail, head, num_nodes)`."""

import numpy as np

from tests.support import families


def of_family(name, side, seed=0):
    instance = families.FAMILIES[name](side, seed)
    return instance.tail, instance.head, instance.num_nodes


def shuffled(tail, head, num_nodes, seed=0):
    names = np.random.default_rng(seed).permutation(num_nodes)
    return names[tail], names[head], num_nodes


def multigraph(num_nodes, num_arcs, seed=0):
    """Loops, parallel arcs, isolated nodes and several components all occur."""
    rng = np.random.default_rng(seed)
    tail = rng.integers(0, num_nodes - 3, num_arcs)
    head = np.clip(tail + rng.integers(-6, 7, num_arcs), 0, num_nodes - 4)
    apart = (tail < num_nodes // 3) == (head < num_nodes // 3)
    return tail, np.where(apart, head, tail), num_nodes


def with_hub(tail, head, num_nodes):
    spokes = np.arange(0, num_nodes, 2)
    return np.append(tail, np.full(spokes.size, num_nodes)), np.append(head, spokes), num_nodes + 1


def path(num_nodes):
    return np.arange(num_nodes - 1), np.arange(1, num_nodes), num_nodes


def slots_by_front(tree):
    """The slots of each front's eliminated vertices and of its boundary, padding included."""
    return [
        (first + place * fronts.shape.size + np.arange(fronts.shape.eliminated), boundary)
        for fronts, first in zip(tree.classes, tree.starts.slot, strict=False)
        for place, boundary in enumerate(fronts.boundary.reshape(fronts.shape.fronts, -1))
    ]
