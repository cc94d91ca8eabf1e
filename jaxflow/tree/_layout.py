"""From a plan to the padded arrays of the separator tree."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..network import Indices, PaddedNetwork
from ..runtime.limits import TooLargeError, require_memory_to_run
from ._arrays import NOWHERE, Child, SeparatorTree, Shape, SizeClass, Starts
from ._dissection import Dissection
from ._plan import Schedule, plan
from ._reshaping import list_boundaries, positions
from ._tuning import SHARED_NODES, TUNINGS

# Any sum with this address is negative, and so is clipped to an array's first entry, a zero.
_ABSENT = -(2**30)


def build_trees(
    networks: Sequence[PaddedNetwork], dissections: Sequence[Dissection], platform: str
) -> list[SeparatorTree]:
    """The trees of networks of one size, in NumPy arrays of one shape, so that they stack."""
    tuning, nodes = TUNINGS[platform], networks[0].num_nodes
    shapes, schedules = plan(dissections, tuning)
    _require_room(shapes, networks, tuning.gathers)
    levels = [schedule.fronts.heights() for schedule in schedules]
    height = max(int(level.max()) for level in levels)
    if tuning.dense_nodes < nodes <= SHARED_NODES:
        # A bound that like graphs share. A path has at most one front in each batch.
        batches = sum(shape.batches for shape in shapes)
        height = batches if tuning.gathers else max(nodes.bit_length(), height)
    members = zip(networks, dissections, schedules, levels, strict=True)
    return [_tree(shapes, height, *member) for member in members]


def _require_room(
    shapes: Sequence[Shape], networks: Sequence[PaddedNetwork], gathers: bool
) -> None:
    starts, nodes = Starts.of(shapes), networks[0].num_nodes
    panels, updates, slots = (int(part[-1]) for part in starts[1:])
    batch = max(shape.width * shape.size**2 for shape in shapes)
    cause = f"a graph of {nodes:,} nodes whose separators reach {shapes[-1].eliminated:,} nodes"
    solving = 8 * panels + 4 * updates + 32 * batch + 300 * networks[0].num_arcs
    require_memory_to_run(solving + 50 * slots * len(networks), cause)
    entries, bits = (max(panels, updates), 30) if gathers else (panels + 1, 31)
    if entries >= 2**bits:
        raise TooLargeError(f"{cause} needs {entries:.3g} front entries; the limit is 2**{bits}")


def _tree(
    shapes: Sequence[Shape],
    height: int,
    network: PaddedNetwork,
    dissection: Dissection,
    schedule: Schedule,
    level: Indices,
) -> SeparatorTree:
    addresses, starts = _Addresses(shapes, dissection, schedule), Starts.of(shapes)
    (fronts, kind, place), slot = schedule, addresses.slot[dissection.rank]
    node = np.full(starts.slot[-1], network.num_nodes)
    node[slot] = np.arange(network.num_nodes)
    number, count = starts.front[kind] + place, starts.front[-1]

    def by_front(values: Indices, padding: int) -> Any:
        table = np.full(count, padding, np.int32)
        table[number] = values
        return table

    return SeparatorTree(
        *network,
        classes=tuple(addresses.size_class(*each) for each in enumerate(shapes) if each[1].batches),
        slot=_indices(slot),
        node=_indices(node),
        entry=_indices(addresses.entries(np.asarray(network.tail), np.asarray(network.head))),
        parent=by_front(np.append(number, count)[fronts.parent], count),
        level=by_front(level, -1),
        rows=by_front(fronts.eliminated + fronts.boundary, 0),
        height=height,
    )


class _Addresses:
    """Where one graph's rows lie among the slots, the panels and the updates."""

    def __init__(self, shapes: Sequence[Shape], dissection: Dissection, schedule: Schedule) -> None:
        (self.fronts, self.kind, self.place), self.dissection = schedule, dissection
        starts, kind, place = Starts.of(shapes), self.kind, self.place
        self.f, self.b = np.array([(shape.eliminated, shape.boundary) for shape in shapes])[kind].T
        self.size = self.f + self.b
        self.first_panel = starts.panel[kind] + place * self.size * self.f
        self.first_update = starts.update[kind] + place * self.b**2
        self.first_slot = starts.slot[kind] + place * self.size
        self.within = positions(self.fronts.owner)
        self.slot = self.first_slot[self.fronts.owner] + self.within
        self.boundaries = list_boundaries(self.fronts, dissection)
        self.lists = self.boundaries.tocoo()

    def row(self, front: Indices, vertex: Indices) -> Indices:
        """Each vertex's row in a front that holds it."""
        rows, outside = self.within[vertex], self.fronts.owner[vertex] != front
        if outside.any():
            rows[outside] = (
                self.f[front[outside]] + self.boundaries[front[outside], vertex[outside]]
            )
        return rows

    def entries(self, tail: Indices, head: Indices) -> Indices:
        """The panel entry of each arc, and then of each node's tie to the ground."""
        owner, real = self.fronts.owner, tail != head
        low, high = self.dissection.ends(tail[real], head[real])
        column, row_length = self.first_panel[owner] + self.within, self.f[owner]
        arcs = np.full(tail.size, NOWHERE)
        arcs[real] = column[low] + self.row(owner[low], high) * row_length[low]
        return np.append(arcs, (column + (self.size[owner] - 1) * row_length)[self.dissection.rank])

    def size_class(self, index: int, shape: Shape) -> SizeClass:
        lists = self.lists
        own = self.kind[lists.row] == index
        boundary = np.zeros((shape.batches, shape.width, shape.boundary), np.int32)
        at = (*np.divmod(self.place[lists.row[own]], shape.width), lists.data[own])
        boundary[at] = self.slot[lists.col[own]]
        children = self._children(index, shape) if shape.parents else ()
        return SizeClass(_indices(boundary), children, shape)

    def _children(self, index: int, shape: Shape) -> tuple[Child, ...]:
        parent, lists, b = self.fronts.parent, self.lists, self.b
        is_child = np.append(self.kind == index, False)[parent]
        children, listed = np.flatnonzero(is_child), is_child[lists.row]
        # One record for each row of each child's update: its boundary, and then the ground.
        child = np.append(lists.row[listed], children)
        source = np.append(lists.data[listed], b[children] - 1)
        target = np.full(child.size, shape.size - 1)
        target[: -children.size] = self.row(parent[lists.row[listed]], lists.col[listed])
        sibling = positions(parent)[child]

        def gathered(rank: int, parents: int) -> Child:
            here = sibling == rank
            below, lanes = child[here], (shape.batches, parents)
            at = (*np.divmod(self.place[parent[below]], shape.width), target[here])
            rows, columns = np.full((2, *lanes, shape.size), _ABSENT, np.int32)
            rows[at], columns[at] = self.first_update[below] + source[here] * b[below], source[here]
            slots = np.zeros(lanes, np.int32)
            slots[at[:2]] = self.first_slot[below] + self.f[below]
            return Child(*map(_indices, (rows, columns, slots)))

        return tuple(gathered(*each) for each in enumerate(shape.parents))


def _indices(values: Indices) -> Any:
    """They become JAX arrays when the whole tree is moved."""
    return values.astype(np.int32, copy=False)
