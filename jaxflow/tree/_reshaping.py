"""Reshaping a forest of fronts to fit padded shapes, and listing their boundaries."""

import numpy as np
from scipy import sparse

from ..network import Indices
from ._dissection import Dissection
from ._fronts import Fronts

MAX_CHILDREN = 4
"""Each child costs a gather for every entry of its parent; fewer would make the tree deeper."""


def count_children(fronts: Fronts) -> Indices:
    return np.bincount(fronts.parent, minlength=fronts.parent.size + 1)[:-1]


def split(fronts: Fronts, most: int) -> Fronts:
    """Cut each front into a chain whose links eliminate at most this many vertices."""
    links = -(-fronts.eliminated // most)
    first = np.append(0, np.cumsum(links))
    parent = np.arange(first[-1]) + 1
    parent[first[1:] - 1] = first[fronts.parent]
    owner = first[fronts.owner] + positions(fronts.owner) // most
    return Fronts(owner, parent, np.bincount(owner), np.repeat(fronts.boundary, links))


def limit_children(fronts: Fronts) -> Fronts:
    """Put surplus children, the smallest first, under fronts that only add up their updates.

    The new fronts' boundaries are estimates, until `list_boundaries` counts them.
    """
    while ((children := count_children(fronts)) > MAX_CHILDREN).any():
        owner, parent, eliminated, boundary = fronts
        count = parent.size
        surplus = np.append(np.maximum(children - MAX_CHILDREN, 0), 0)
        by_size = np.argsort(boundary, kind="stable")
        place = np.empty(count, int)
        place[by_size] = positions(parent[by_size])
        # A group takes a place itself, so it must hold one child more than it saves.
        groups = np.minimum(
            -(-surplus // (MAX_CHILDREN - 1)), np.append(children, 0) // MAX_CHILDREN
        )
        moved = place < np.minimum(surplus + groups, MAX_CHILDREN * groups)[parent]
        # Each front's groups are numbered just before it, so children still precede parents.
        label = np.arange(count + 1) + np.cumsum(groups)
        above = label[parent] - np.where(moved, 1 + place // MAX_CHILDREN, 0)
        new_parent = np.repeat(label, groups + 1)[:-1]
        new_parent[label[:-1]] = above
        new_eliminated, new_boundary = np.zeros((2, label[-1]), int)
        new_eliminated[label[:-1]], new_boundary[label[:-1]] = eliminated, boundary
        np.maximum.at(new_boundary, above[moved], boundary[moved] + 1)
        fronts = Fronts(label[owner], new_parent, new_eliminated, new_boundary)
    return fronts


def absorb(fronts: Fronts, rows: Indices, most_children: float) -> tuple[Fronts, np.ndarray]:
    """Move children into parents that are padded to `rows` anyway. Also says which fronts stay."""
    count = fronts.parent.size
    eliminated, parent = fronts.eliminated.tolist(), fronts.parent.tolist()
    children, limit = count_children(fronts).tolist(), rows.tolist()
    joins = np.zeros(count, bool)
    order = np.lexsort((-fronts.boundary / (fronts.eliminated + 1), fronts.parent))
    for child in order[fronts.parent[order] < count].tolist():
        up = parent[child]
        if (
            eliminated[up] + eliminated[child] <= limit[up]
            and children[up] + children[child] - 1 <= most_children
        ):
            eliminated[up] += eliminated[child]
            children[up] += children[child] - 1
            joins[child] = True
    return fronts.merged(joins), ~joins


def list_boundaries(fronts: Fronts, dissection: Dissection) -> sparse.csr_array:
    """Row `i` has an entry for each vertex on the boundary of front `i`, without the ground."""
    owner, level = fronts.owner, fronts.heights()
    front, vertex = owner[dissection.low], dissection.high
    found = []
    for height in range(level.max() + 1):
        outside = owner[vertex] != front
        front, vertex = front[outside], vertex[outside]
        now = level[front] == height
        keys = np.sort(front[now] << 32 | vertex[now])
        found.append(keys[np.diff(keys, prepend=-1) > 0])
        front = np.append(front[~now], fronts.parent[found[-1] >> 32])
        vertex = np.append(vertex[~now], found[-1] & 0xFFFFFFFF)
    keys = np.sort(np.concatenate(found))
    starts = np.searchsorted(keys >> 32, np.arange(level.size + 1))
    places = np.arange(keys.size) - starts[keys >> 32]
    return sparse.csr_array((places, keys & 0xFFFFFFFF, starts), shape=(level.size, owner.size))


def positions(group: Indices) -> Indices:
    """How many earlier entries are in the same group."""
    sizes = np.bincount(group)
    place = np.empty(group.size, int)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    place[np.argsort(group, kind="stable")] = np.arange(group.size) - starts
    return place
