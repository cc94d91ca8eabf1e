"""The separator tree as padded levels: the layout for a GPU.

A level is a stack of batches, and a batch is a row of fronts of one shape. Every front comes after
its children, and gathers what they leave: a *panel* of the factor, an *update* matrix over its
boundary, and a vector of *slots*. Each kind lies in one flat array, in the order of the schedule.
A front's rows are its eliminated vertices and then its boundary, whose last row is the ground.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int32

from ..runtime.limits import TooLargeError, require_memory
from ._dissection import Dissection
from ._elimination import Indices
from ._levels_fronts import list_boundaries, positions
from ._levels_schedule import Schedule, Shape, plan
from ._network import PaddedNetwork

# Any sum with this address is negative, and so is clipped to an array's first entry, a zero.
_ABSENT = -(2**30)
_DROPPED = 2**31 - 1


class Child(NamedTuple):
    """Where the rows of a batch's leading fronts are found in one child of each."""

    row: Int32[Array, "batches parents size"]
    """The address of the same row in the child's update."""
    column: Int32[Array, "batches parents size"]
    """Its place on the child's boundary."""
    slot: Int32[Array, "batches parents"]
    """The slot at which that boundary begins."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Level:
    children: tuple[Child, ...]
    boundary: Int32[Array, "batches width boundary"]
    """The slot in which each boundary vertex is eliminated."""
    shape: Shape = dataclasses.field(metadata={"static": True})


class Levels(NamedTuple):
    """A static schedule for the multifrontal factorisation and its sweeps."""

    levels: tuple[Level, ...]
    entry: Int32[Array, " arcs+nodes"]
    """The panel entry of each arc, then of each node's tie to the ground. Loops have none."""
    slot: Int32[Array, " nodes"]
    node: Int32[Array, " slots"]
    """The node that is eliminated in each slot, or the number of nodes."""
    front_size: Int32[Array, " fronts"]
    """The rows of each front that are not padding."""

    @property
    def starts(self) -> "Starts":
        return _starts([level.shape for level in self.levels])

    @property
    def padding(self) -> float:
        """Padded front entries over real ones."""
        shapes = [level.shape for level in self.levels]
        padded = sum(shape.fronts * shape.size**2 for shape in shapes)
        return float(padded / np.square(np.asarray(self.front_size, float)).sum(-1).mean())


class Starts(NamedTuple):
    """Where each level begins in each flat array, and then that array's length."""

    front: Indices
    panel: Indices
    update: Indices
    slot: Indices


def build_levels(
    networks: Sequence[PaddedNetwork], dissections: Sequence[Dissection]
) -> list[Levels]:
    """Lay out graphs of one padded size, in NumPy arrays of one shape."""
    shapes, schedules = plan(dissections)
    _require_memory(shapes, networks)
    members = zip(networks, dissections, schedules, strict=True)
    return [_tables(shapes, *member) for member in members]


def _starts(shapes: Sequence[Shape]) -> Starts:
    batches, width, f, b = np.array([shape[:4] for shape in shapes]).T

    def running(first: int, each: Indices | int) -> Indices:
        return np.cumsum(np.append(first, batches * width * each))

    return Starts(running(0, 1), running(0, (f + b) * f), running(1, b * b), running(1, f + b))


def _require_memory(shapes: Sequence[Shape], networks: Sequence[PaddedNetwork]) -> None:
    starts, nodes = _starts(shapes), networks[0].num_nodes
    panels, updates, slots = (int(part[-1]) for part in starts[1:])
    batch = max(shape.width * shape.size**2 for shape in shapes)
    cause = f"a graph of {nodes:,} nodes whose separators reach {shapes[-1].eliminated:,} nodes"
    solving = 8 * panels + 4 * updates + 32 * batch + 300 * networks[0].num_arcs
    require_memory(solving + 50 * slots * len(networks), cause)
    if (entries := max(panels, updates)) >= -_ABSENT:
        raise TooLargeError(f"{cause} needs {entries:.3g} front entries; the limit is 2**30")


def _tables(
    shapes: Sequence[Shape], network: PaddedNetwork, dissection: Dissection, schedule: Schedule
) -> Levels:
    fronts, level, place = schedule
    owner, starts, within = fronts.owner, _starts(shapes), positions(fronts.owner)
    f, b = np.array([(shape.eliminated, shape.boundary) for shape in shapes])[level].T
    size = f + b
    first_panel = starts.panel[level] + place * size * f
    first_update = starts.update[level] + place * b * b
    first_slot = starts.slot[level] + place * size
    slot = first_slot[owner] + within
    boundaries = list_boundaries(fronts, dissection)

    def row(front: Indices, vertex: Indices) -> Indices:
        rows, outside = within[vertex], owner[vertex] != front
        if outside.any():
            rows[outside] = f[front[outside]] + boundaries[front[outside], vertex[outside]]
        return rows

    tail, head = np.asarray(network.tail), np.asarray(network.head)
    real = tail != head
    low, high = dissection.ends(tail[real], head[real])
    column, row_length = first_panel[owner] + within, f[owner]
    arc_entry = np.full(network.num_arcs, _DROPPED)
    arc_entry[real] = column[low] + row(owner[low], high) * row_length[low]
    ground_entry = column + (size[owner] - 1) * row_length

    # One record for each row of each child's update: its boundary, and then the ground.
    lists = boundaries.tocoo()
    children = np.flatnonzero(fronts.parent < level.size)
    child = np.append(lists.row, children)
    parent, sibling = fronts.parent[child], positions(fronts.parent)[child]
    source = np.append(lists.data, b[children] - 1)
    target = np.append(row(fronts.parent[lists.row], lists.col), size[fronts.parent[children]] - 1)

    def gathered(index: int, shape: Shape, rank: int) -> Child:
        here = (level[parent] == index) & (sibling == rank)
        below, at = child[here], (*np.divmod(place[parent[here]], shape.width), target[here])
        lanes = shape.batches, shape.parents[rank]
        rows, columns = np.full((2, *lanes, shape.size), _ABSENT, np.int32)
        rows[at], columns[at] = first_update[below] + source[here] * b[below], source[here]
        slots = np.zeros(lanes, np.int32)
        slots[at[:2]] = first_slot[below] + f[below]
        return Child(*map(_indices, (rows, columns, slots)))

    def tables(index: int, shape: Shape) -> Level:
        own = level[lists.row] == index
        boundary = np.zeros((shape.batches, shape.width, shape.boundary), np.int32)
        at = (*np.divmod(place[lists.row[own]], shape.width), lists.data[own])
        boundary[at] = slot[lists.col[own]]
        children = tuple(gathered(index, shape, rank) for rank in range(len(shape.parents)))
        return Level(children, _indices(boundary), shape)

    node = np.full(starts.slot[-1], network.num_nodes)
    node[slot[dissection.rank]] = np.arange(network.num_nodes)
    front_size = np.zeros(starts.front[-1], int)
    front_size[starts.front[level] + place] = fronts.eliminated + fronts.boundary
    return Levels(
        tuple(tables(index, shape) for index, shape in enumerate(shapes) if shape.batches),
        _indices(np.append(arc_entry, ground_entry[dissection.rank])),
        _indices(slot[dissection.rank]),
        _indices(node),
        _indices(front_size),
    )


def _indices(values: Indices) -> Any:
    """They become JAX arrays when the whole layout is moved."""
    return values.astype(np.int32, copy=False)
