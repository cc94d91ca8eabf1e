"""The separator tree as the device sees it: padded levels.

A tree node is a *front*. Its rows are the `f` vertices that it eliminates (the paper's F_H), and
then its boundary (∂H) of `b`. The last of those is the *ground*, an extra vertex whose potential is
zero. Fronts are padded to a few size classes, and no parent is of an earlier class than its child.
Each class is cut into equal batches, in which every front comes after its children. So compiled
code grows with the classes and not with the depth.

A front has a *panel* of `(f + b) × f` entries of the factor, an *update* of `b × b` over its
boundary, and a *slot* for each row. Each kind lies in one flat array, in the order of the batches.
The first slot is the ground's, and the first entry of the updates is a zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int32, UInt32

from ..network import Indices
from ..runtime.old_pickles import Relic

NOWHERE = 2**31 - 1
"""An address that every scatter drops."""


class Shape(NamedTuple):
    """A size class is `batches` batches of `width` fronts."""

    batches: int
    width: int
    eliminated: int
    boundary: int
    parents: tuple[int, ...] = ()
    """How many fronts of a batch may gather from a first child, a second, and so on."""

    @property
    def size(self) -> int:
        return self.eliminated + self.boundary

    @property
    def fronts(self) -> int:
        return self.batches * self.width


class Starts(NamedTuple):
    """Where each class begins in each flat array, and then that array's length."""

    front: Indices
    panel: Indices
    update: Indices
    slot: Indices

    @classmethod
    def of(cls, shapes: Sequence[Shape]) -> "Starts":
        batches, width, f, b = np.array([shape[:4] for shape in shapes]).T

        def running(first: int, each: Indices | int) -> Indices:
            return np.cumsum(np.append(first, batches * width * each))

        return cls(running(0, 1), running(0, (f + b) * f), running(1, b * b), running(1, f + b))


class Child(NamedTuple):
    """Where the rows of a batch's leading fronts are found in one child of each."""

    row: Int32[Array, "batches parents size"]
    """The address of the same row in the child's update."""
    column: Int32[Array, "batches parents size"]
    """Its place on the child's boundary."""
    slot: Int32[Array, "batches parents"]
    """The slot at which that boundary begins."""


class SizeClass(eqx.Module):
    """All fronts of one padded shape. Padding comes last in a batch, and unused batches last."""

    boundary: Int32[Array, "batches width boundary"]
    """The slot in which each boundary vertex is eliminated, in order, padded with the ground's."""
    children: tuple[Child, ...]
    """Empty unless the tree was planned for gathering."""
    shape: Shape = eqx.field(static=True)


Incidence = Relic  # pickles of 0.1 name it here, and the two classes beside it


class SeparatorTree(eqx.Module):
    """A graph and its tree. Fronts are numbered class by class, padding included."""

    tail: UInt32[Array, " arcs"]
    head: UInt32[Array, " arcs"]
    component: UInt32[Array, " nodes"]
    classes: tuple[SizeClass, ...]
    slot: Int32[Array, " nodes"]
    node: Int32[Array, " slots"]
    """The node that is eliminated in each slot, or the number of nodes."""
    entry: Int32[Array, " arcs+nodes"]
    """The panel entry of each arc (`NOWHERE` for a loop), then of each node's tie to the ground.
    An entry's column is its earlier vertex."""
    parent: Int32[Array, " fronts"]
    """The number of fronts, for a root and for padding."""
    level: Int32[Array, " fronts"]
    """Each front's longest way down to a leaf, or -1 for padding."""
    rows: Int32[Array, " fronts"]
    """The rows of each front that are not padding."""
    height: int = eqx.field(static=True)
    """At least the paper's η, which is the highest level."""

    @property
    def num_nodes(self) -> int:
        return self.slot.shape[0]

    @property
    def num_arcs(self) -> int:
        return self.tail.shape[0]

    @property
    def shapes(self) -> list[Shape]:
        return [fronts.shape for fronts in self.classes]

    @property
    def starts(self) -> Starts:
        return Starts.of(self.shapes)
