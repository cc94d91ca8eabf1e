"""From arcs to the padded arrays of the separator tree."""

from typing import NamedTuple

import numpy as np
from jaxtyping import UInt32
from scipy import sparse
from scipy.sparse import csgraph

from .._limits import TooLargeError, require_memory
from . import _tuning
from ._arrays import SeparatorTree, SizeClass
from ._elimination import Indices, boundary_sizes, elimination_tree, postorder
from ._fronts import (
    Fronts,
    Shapes,
    amalgamate,
    choose_shapes,
    classify,
    fill_padding,
    shared_shapes,
)
from ._ordering import dissection_order

_NOWHERE = 2**31 - 1


class Statistics(NamedTuple):
    """Sizes of the fronts, without padding unless said."""

    entries: int
    padded_entries: int
    panel_entries: int
    flops: int


class _Batches(NamedTuple):
    """Where the fronts of one class go."""

    members: Indices
    places: Indices
    schedule: Indices
    count: int
    width: int


def analyse(
    tail: Indices, head: Indices, num_nodes: int, platform: str
) -> tuple[SeparatorTree, Statistics]:
    """Build the tree, as NumPy arrays laid out for a JAX platform."""
    shared = num_nodes <= _tuning.SHARED_NODES
    size = num_nodes
    if shared:
        size = max(32, _power_of_two(num_nodes))
        spare = np.zeros(max(4 * size, _power_of_two(tail.size)) - tail.size, tail.dtype)
        tail, head = np.append(tail, spare), np.append(head, spare)
    links = sparse.coo_array((tail != head, (tail, head)), shape=(size, size)).tocsr()
    adjacency = links + links.T
    component = csgraph.connected_components(adjacency, directed=False)[1]
    edges = sparse.triu(adjacency).tocoo()

    if size <= _tuning.DENSE_NODES:
        rank, one = np.arange(size), np.ones(1, int)
        fronts = Fronts(np.zeros(size, int), one, size * one, one)
        shapes = np.array([[size, 1]])
    else:
        rank, fronts = _dissect(adjacency, edges)
        shapes = shared_shapes(fronts, size) if shared else choose_shapes(fronts)
        fronts = fill_padding(fronts, shapes)
    kind, level = classify(fronts, shapes), fronts.heights()
    if not shared:
        used, kind = np.unique(kind, return_inverse=True)
        shapes = np.zeros((used.size, 2), int)
        np.maximum.at(shapes, kind, np.stack([fronts.padded_eliminated(), fronts.boundary], 1))
    batches = [
        _batch(np.flatnonzero(kind == index), level, shape, size if shared else None, platform)
        for index, shape in enumerate(shapes)
    ]
    _require_room(shapes, batches, size, tail.size)
    boundaries = _boundaries(fronts, level, *_ends(rank, edges.row, edges.col))
    panels = _Panels(fronts, kind, shapes, batches, boundaries)

    slot = panels.slot[rank]
    node = np.full(panels.slot[-1] + 1, size)
    node[slot] = np.arange(size)
    arc_entry = np.full(tail.size, _NOWHERE)
    real = tail != head
    low, high = _ends(rank, tail[real], head[real])
    arc_entry[real] = panels.within[low] + panels.row(fronts.owner[low], high)
    height = int(level.max())
    if shared and size > _tuning.DENSE_NODES:
        height = max(size.bit_length(), -(-height // 4) * 4)
    tree = SeparatorTree(
        tail=_unsigned(tail),
        head=_unsigned(head),
        component=_unsigned(component),
        classes=tuple(panels.size_class(index) for index in range(len(shapes))),
        schedule=_schedule(batches),
        num_batches=np.array(sum(batch.schedule[-1] for batch in batches), np.int32),
        slot=_unsigned(slot),
        node=_unsigned(node),
        entry=_unsigned(
            np.append(arc_entry, (panels.ground_row[fronts.owner] + panels.within)[rank])
        ),
        num_entries=int(panels.first_entry[-1]),
        height=height,
    )
    return tree, _statistics(fronts, shapes, batches)


def _power_of_two(value: int) -> int:
    return 1 << max(int(value) - 1, 0).bit_length()


def _unsigned(values: Indices) -> UInt32:  # type: ignore[valid-type]
    return values.astype(np.uint32)


def _ends(rank: Indices, first: Indices, second: Indices) -> tuple[Indices, Indices]:
    first, second = rank[first], rank[second]
    return np.minimum(first, second), np.maximum(first, second)


def _dissect(adjacency: sparse.csr_array, edges: sparse.coo_array) -> tuple[Indices, Fronts]:
    """Each node's rank in the order of elimination, and the fronts over those ranks."""
    size = adjacency.shape[0]
    rank = np.empty(size, np.int32)
    rank[dissection_order(adjacency)] = np.arange(size)
    above = elimination_tree(*_ends(rank, edges.row, edges.col), size)
    renamed, sizes = postorder(above)
    parent, subtree = np.empty(size, int), np.empty(size, int)
    parent[renamed], subtree[renamed] = np.append(renamed, size)[above], sizes
    rank = renamed[rank].astype(np.int32)
    boundary = boundary_sizes(*_ends(rank, edges.row, edges.col), parent, subtree)
    return rank, amalgamate(parent, boundary + 1)


def _batch(
    members: Indices, level: Indices, shape: Indices, shared_size: int | None, platform: str
) -> _Batches:
    members = members[np.argsort(level[members], kind="stable")]
    per_level = np.bincount(level[members], minlength=level.max() + 1)
    if shared_size is None:
        overhead, most_entries = _tuning.batch_limits(platform)
        most = np.clip(most_entries // shape.sum() ** 2, 1, per_level.max())
        widths = np.unique(np.geomspace(1, most, 200).round().astype(int))
        counts = (-(-per_level // widths[:, None])).sum(1)
        width = widths[np.argmin(counts * (overhead + widths * _tuning.front_cost(*shape)))]
    else:
        width = np.clip(8 * shared_size // shape.sum() ** 2, 1, 16)
    schedule = np.append(0, np.cumsum(-(-per_level // width)))
    gaps = width * schedule[:-1] - (np.cumsum(per_level) - per_level)
    places = np.arange(members.size) + gaps[level[members]]
    count = schedule[-1]
    if shared_size is not None and shared_size > _tuning.DENSE_NODES:
        # Unused batches and levels are never visited, so a generous bound costs little.
        usual = 2 * shared_size // (shape[0] * width) if shape[0] <= 8 else 8 + shared_size // 32
        count = _power_of_two(max(count, usual if shape[0] <= 16 else 8 + shared_size // 128))
        levels = max(64, _power_of_two(schedule.size))
        schedule = np.pad(schedule, (0, levels - schedule.size), "edge")
    return _Batches(members, places, schedule, int(count), int(width))


def _schedule(batches: list[_Batches]) -> Indices:
    kind = np.repeat(np.arange(len(batches)), [batch.count for batch in batches])
    index = np.concatenate([np.arange(batch.count) for batch in batches])
    # Unused batches lie past every level.
    level = np.concatenate(
        [
            np.where(k < batch.schedule[-1], np.searchsorted(batch.schedule, k, "right"), _NOWHERE)
            for batch in batches
            for k in [np.arange(batch.count)]
        ]
    )
    rows = np.where(level < _NOWHERE, [kind, index], -1).T[np.argsort(level, kind="stable")]
    return np.pad(rows, ((1, 1), (0, 0)), constant_values=-1).astype(np.int32)


def _require_room(shapes: Shapes, batches: list[_Batches], nodes: int, arcs: int) -> None:
    f, b = shapes.T.astype(float)
    width = np.array([batch.width for batch in batches])
    fronts = width * np.array([batch.count for batch in batches])
    entries = (fronts * f * (f + b)).sum()
    indices = 4 * (fronts * b * b).sum()
    temporaries = 32 * (width * (f + b) ** 2).max()
    cause = f"a graph of {nodes:,} nodes whose separators reach {int(f.max()):,} nodes"
    require_memory(int(8 * entries + indices + temporaries + 300 * arcs), cause)
    if entries >= _NOWHERE:
        raise TooLargeError(f"{cause} needs {entries:.3g} front entries; the limit is 2**31")


def _boundaries(fronts: Fronts, level: Indices, low: Indices, high: Indices) -> sparse.csr_array:
    """Row `i` lists the boundary of front `i`, without the ground."""
    owner, count = fronts.owner, fronts.parent.size
    pending: list[list[Indices]] = [[] for _ in range(level.max() + 1)]

    def pass_to(front: Indices, vertex: Indices) -> None:
        outside = owner[vertex] != front
        front, vertex = front[outside], vertex[outside]
        order = np.argsort(level[front].astype(np.min_scalar_type(len(pending))), kind="stable")
        keys, sizes = (front << 32 | vertex)[order], np.bincount(level[front])
        ends = np.cumsum(sizes)
        for height in np.flatnonzero(sizes):
            pending[height].append(keys[ends[height] - sizes[height] : ends[height]])

    pass_to(owner[low], high)
    found = [np.zeros(0, np.int64)]
    for parts in pending:
        if parts:
            keys = np.sort(np.concatenate(parts))
            parts.clear()
            found.append(keys[np.append(True, keys[1:] != keys[:-1])])
            pass_to(fronts.parent[found[-1] >> 32], found[-1] & 0xFFFFFFFF)
    vertices = np.sort(np.concatenate(found)).astype(np.int32)
    starts = np.append(0, np.cumsum(fronts.boundary - 1))
    places = np.arange(vertices.size) - np.repeat(starts[:-1], fronts.boundary - 1)
    return sparse.csr_array((places, vertices, starts), shape=(count, owner.size))


class _Panels:
    """Addresses of slots and panel entries. Vertices are named by rank."""

    def __init__(
        self,
        fronts: Fronts,
        kind: Indices,
        shapes: Shapes,
        batches: list[_Batches],
        boundaries: sparse.csr_array,
    ) -> None:
        self.owner, self.shapes = fronts.owner, shapes
        self.batches, self.boundaries = batches, boundaries
        f, columns = shapes[:, 0], shapes.sum(1)
        rows = f * np.array([batch.count * batch.width for batch in batches])
        self.first_slot = np.append(0, np.cumsum(rows))
        self.first_entry = np.append(0, np.cumsum(rows * columns))
        place = np.empty(kind.size, int)
        for batch in batches:
            place[batch.members] = batch.places
        self.within = np.empty(self.owner.size, np.int32)
        starts = np.repeat(np.cumsum(fronts.eliminated) - fronts.eliminated, fronts.eliminated)
        self.within[np.argsort(self.owner, kind="stable")] = np.arange(self.owner.size) - starts
        self.row_length, b = shapes[kind].T
        first_row = place * self.row_length
        slot = (self.first_slot[kind] + first_row)[self.owner] + self.within
        self.slot = np.append(slot, self.first_slot[-1])
        self.inner = self.first_entry[kind] + first_row * self.row_length
        self.outer = (self.first_entry[:-1] + rows * f)[kind] + first_row * b
        self.ground_row = self.outer + (b - 1) * self.row_length

    def row(self, front: Indices, vertex: Indices) -> Indices:
        """Where each vertex's row begins, in the panel of a front that holds it."""
        row = self.inner[front] + self.within[vertex] * self.row_length[front]
        outside = self.owner[vertex] != front
        if outside.any():
            front, vertex = front[outside], vertex[outside]
            place = self.boundaries[front, vertex]
            row[outside] = self.outer[front] + place * self.row_length[front]
        return row

    def size_class(self, index: int) -> SizeClass:
        (f, b), batch = self.shapes[index].tolist(), self.batches[index]
        vertices = np.full((batch.count * batch.width, b), self.owner.size, np.int32)
        lists = self.boundaries[batch.members].tocoo()
        vertices[batch.places[lists.row], lists.data] = lists.col
        second, first = np.tril_indices(b, -1)
        targets = np.empty((len(vertices), first.size), np.uint32)
        stride = max(1, 2**20 // b**2)
        for start in range(0, len(vertices), stride):
            some = slice(start, start + stride)
            targets[some] = self._targets(vertices[some]).take(first * b + second, axis=1)
        return SizeClass(
            boundary=_unsigned(self.slot[vertices]).reshape(batch.count, batch.width, b),
            pairs=_unsigned(second * b + first),
            targets=targets.reshape(batch.count, batch.width, -1),  # type: ignore[arg-type]
            levels=batch.schedule.astype(np.int32),  # type: ignore[arg-type]
            eliminated=f,
            first_slot=int(self.first_slot[index]),
            first_entry=int(self.first_entry[index]),
        )

    def _targets(self, vertices: Indices) -> Indices:
        """The entry of each pair of boundary vertices, in the panel of the earlier one."""
        count, b = vertices.shape
        real = vertices < self.owner.size
        vertices = np.where(real, vertices, 0)
        owner = self.owner[vertices]
        # Neighbours in a list mostly share a front, and then share all their rows too.
        starts = real & (np.diff(owner, axis=1, prepend=-1) != 0)
        front, first = np.nonzero(starts)
        run, later = np.nonzero(real[front] & (np.arange(b) >= first[:, None]))
        rows = np.full((front.size + 1, b), _NOWHERE, np.uint32)
        rows[run, later] = self.row(owner[front, first][run], vertices[front[run], later])
        rows[:-1, -1] = self.ground_row[owner[front, first]]
        targets = rows[np.where(real.ravel(), np.cumsum(starts) - 1, -1)]
        targets += _unsigned(self.within[vertices]).reshape(-1, 1)
        return np.minimum(targets, _NOWHERE, out=targets).reshape(count, b * b)


def _statistics(fronts: Fronts, shapes: Shapes, batches: list[_Batches]) -> Statistics:
    f, b = fronts.eliminated, fronts.boundary
    visited = np.array([batch.schedule[-1] * batch.width for batch in batches])
    return Statistics(
        entries=int(((f + b) ** 2).sum()),
        padded_entries=int((visited * shapes.sum(1) ** 2).sum()),
        panel_entries=int((f * (f + 1) // 2 + f * b).sum()),
        flops=int((f**3 // 3 + f * b * (f + b)).sum()),
    )
