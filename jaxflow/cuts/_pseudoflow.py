"""Hochbaum's pseudoflow algorithm, highest label first: move as much excess as fits to deficits.

The nodes form a forest, and only roots have an excess or a deficit. A tree with an excess looks
among its lowest nodes for a residual arc to a node one label lower. If it finds one, it hangs
itself from that arc and pushes its excess towards the new root, splitting at each arc that fills.
If not, those nodes are relabelled. Labels never exceed the distance to a deficit, and never fall
from a parent to its child, so a tree cannot merge with itself, and one above a gap is stuck.

D. S. Hochbaum, "The pseudoflow algorithm", Operations Research 56 (2008).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, Int64

from ..runtime.memory import Memory, at, read_cells
from ._links import SimpleGraph, lowest_bit, mask_of, window

_Scalar = Int32[Array, ""]
_ForNodes = Int32[Array, " nodes+2"]
_ZERO = np.int32(0)
_NONE = np.int32(-1)
_NO_MORE, _MORE = np.int32(-(2**31)), np.int32(1 - 2**31)
# Links that one turn of the search looks at: a turn costs more than a link, and a pixel has four.
_WINDOW = np.int32(4)
STUCK = np.int32(-2)
"""The label of a node that can reach no deficit. It is not one below any other label."""


class Labelling(NamedTuple):
    """The forest and its labels. A spare last entry takes the writes to `_NONE`."""

    label: _ForNodes
    parent: _ForNodes
    parent_link: _ForNodes
    current: _ForNodes
    """No link before this one leads to a merger, or to a child of the node's own label."""
    population: _ForNodes
    """For each label, its number of nodes."""
    root: _ForNodes
    """With `next_root`, for each label a stack of its roots that have an excess."""
    next_root: _ForNodes

    @classmethod
    def empty(cls, nodes: int) -> "Labelling":
        return cls._make(jnp.full(nodes + 2, _NONE) for _ in cls._fields)


class Pseudoflow:
    """Residual capacities and excesses, which the methods change in place. For use in a kernel."""

    def __init__(
        self,
        memory: Memory,
        links: SimpleGraph,
        residual: Int64[Array, " links"],
        excess: Int64[Array, " nodes"],
        labelling: Labelling,
    ) -> None:
        self.memory, self.links, self.nodes = memory, links, np.int32(excess.size)
        self.residual, self.excess = memory.hold(residual), memory.hold(excess)
        self._held = held = [*map(memory.hold, labelling)]
        self.label, self.parent, self.parent_link, self.current = held[:4]
        self.population, self.root, self.next_root = held[4:]
        # The nodes that searches and pushes have passed.
        self.work = memory.variables(done=np.int64(0))

    @property
    def labelling(self) -> Labelling:
        return Labelling._make(cells.array for cells in self._held)

    def label_by_distance(self) -> None:
        """Label each node with the fewest residual arcs from it to a deficit, or as `STUCK`."""
        memory, links, label, queue = self.memory, self.links, self.label, self.next_root

        def seed(node: _Scalar, end: _Scalar) -> Any:
            deficit = self.excess[node] < 0
            label[node], queue[end], self.population[node] = (
                lax.select(deficit, _ZERO, STUCK),
                node,
                0,
            )
            return (end + deficit,)

        def visit(done: _Scalar, begun: _Scalar, end: _Scalar) -> Any:
            node = queue[done]
            level, stop = label[node], at(links.first, node + 1)
            start = lax.max(begun, at(links.first, node))

            def unseen(start: _Scalar, label: Array, residual: Array) -> _Scalar:
                def is_new(link: _Scalar) -> Array:
                    is_open = at(residual, at(links.reverse, link)) > 0
                    return is_open & (at(label, at(links.head, link)) == STUCK)

                return mask_of(links, start, stop, is_new)

            def reach(mask: _Scalar, end: _Scalar) -> Any:
                other, rest = at(links.head, start + lowest_bit(mask)), mask & (mask - 1)
                label[other], queue[end] = level + 1, other
                return rest != 0, rest, end + 1

            mask = read_cells(unseen, start, label, self.residual)
            _, end = memory.loop(mask != 0, reach, mask, end)
            ends = start + window(links) >= stop
            self.population[level] = at(self.population, level) + ends
            return done + ends < end, done + ends, ~ends * (start + window(links)), end

        (end,) = memory.each(_ZERO, self.nodes, seed, _ZERO)
        memory.loop(end > 0, visit, _ZERO, _ZERO, end)

    def activate_all(self, wanted: Array) -> _Scalar:
        """From labels by distance, make each node a root. Gives the highest label of an excess."""

        def enter(node: _Scalar, highest: _Scalar) -> Any:
            self.parent[node], self.current[node] = _NONE, at(self.links.first, node)
            active = (self.label[node] != STUCK) & (self.excess[node] > 0)
            return (self._activate(active, node, highest),)

        return self.memory.each(_ZERO, wanted * self.nodes, enter, _ZERO)[0]

    def discharge(self, level: _Scalar, pause: Array) -> _Scalar:
        """Push from the highest label down, until no excess can reach a deficit or the work
        reaches `pause`. Gives the label to go on from, which is negative at the end."""

        def turn(level: _Scalar) -> Any:
            root = self.root[level]
            self.root[level] = lax.select(root == _NONE, _NONE, self.next_root[root])
            gap = (level > 0) & (self.population[level - 1] == 0)
            self._lift((root != _NONE) & gap, root)
            live = (root != _NONE) & ~gap
            node, link = self._search(live, root, level)
            self._merge(link != _NONE, node, link)
            level = self._push(live, root, level) - (root == _NONE)
            return (level >= 0) & (self.work.done < pause), level

        return self.memory.loop(level >= 0, turn, level)[0]

    def _activate(self, wanted: Array, node: _Scalar, highest: _Scalar) -> _Scalar:
        """Have a root wait its turn. Gives the highest label at which one may be waiting."""
        level = lax.select(wanted, self.label[node], _NONE)
        self.next_root[lax.select(wanted, node, _NONE)] = self.root[level]
        self.root[level] = node
        return lax.max(highest, level)

    def _search(self, wanted: Array, root: _Scalar, level: _Scalar) -> Any:
        """Depth first through the nodes of the root's label, relabelling each that is finished.

        Gives a node and its link to a merger, or no link if the root itself was relabelled.
        """
        links = self.links

        def choose(node: _Scalar, current: Array, label: Array, parent: Array, left: Array) -> Any:
            """In the window, a link to a merger; else `~child`; else `_MORE` or `_NO_MORE`."""
            start, stop = at(current, node), at(links.first, node + 1)
            merger = child = lax.select(start + _WINDOW < stop, _MORE, _NO_MORE)
            for link in (start + offset for offset in reversed(range(_WINDOW))):
                other = at(links.head, link)
                height = lax.select(link < stop, at(label, other), STUCK)
                merger = jnp.where((height == level - 1) & (at(left, link) > 0), link, merger)
                child = jnp.where((height == level) & (at(parent, other) == node), ~other, child)
            return lax.max(merger, child)

        def visit(node: _Scalar, _: _Scalar, relabelled: _Scalar) -> Any:
            choice = read_cells(choose, node, self.current, self.label, self.parent, self.residual)
            done, current = choice == _NO_MORE, at(self.current, node) + (choice == _MORE) * _WINDOW
            self.label[node] = level + done
            self.current[node] = lax.select(done, at(links.first, node), current)
            below = lax.select((choice < 0) & (choice > _MORE), ~choice, node)
            node = lax.select(done, at(self.parent, node), below)
            self.work.done += 1
            return (choice < 0) & (node != _NONE), node, choice, relabelled + done

        node, choice, relabelled = self.memory.loop(wanted, visit, root, _NONE, _ZERO)
        self.population[level] -= relabelled
        self.population[level + 1] += relabelled
        return node, lax.max(choice, _NONE)

    def _merge(self, wanted: Array, node: _Scalar, link: _Scalar) -> None:
        """Hang a tree from one node's link, by reversing the path from that node to the root."""

        def reverse(node: _Scalar, link: _Scalar) -> Any:
            parent, up = self.parent[node], self.parent_link[node]
            self.parent[node], self.parent_link[node] = at(self.links.head, link), link
            self.current[lax.select(parent == _NONE, _NONE, node)] = lax.min(self.current[node], up)
            return parent != _NONE, parent, at(self.links.reverse, up)

        self.memory.loop(wanted, reverse, node, link)

    def _push(self, wanted: Array, node: _Scalar, highest: _Scalar) -> _Scalar:
        """Push a node's excess to its root. Whoever is left with a new excess becomes active."""

        def send(node: _Scalar, held: Array, highest: _Scalar, _: Array) -> Any:
            parent, link = self.parent[node], at(self.parent_link, node)
            before, free = self.excess[parent], self.residual[link]
            amount = lax.min(held, free)
            self.residual[link] = free - amount
            self.residual[at(self.links.reverse, link)] += amount
            self.excess[node], self.excess[parent] = held - amount, before + amount
            self.parent[node] = lax.select(held > free, _NONE, parent)
            highest = self._activate(held > free, node, highest)
            self.work.done += 1
            # A root that had an excess is active already.
            gained = (before <= 0) & (before + amount > 0)
            hangs = at(self.parent, parent) != _NONE
            return gained & hangs, parent, before + amount, highest, gained

        hangs, held = wanted & (self.parent[node] != _NONE), self.excess[node]
        node, _, highest, gained = self.memory.loop(hangs, send, node, held, highest, wanted)
        return self._activate(gained, node, highest)

    def _lift(self, wanted: Array, root: _Scalar) -> None:
        """Mark a whole tree as stuck, so that no node merges with it once the gap has closed."""
        memory, links = self.memory, self.links

        def mark(node: _Scalar, rest: _Scalar) -> Any:
            self.population[self.label[node]] -= 1
            self.label[node] = STUCK

            def look(link: _Scalar, rest: _Scalar) -> Any:
                other = at(links.head, link)
                is_child = self.parent[other] == node
                self.next_root[lax.select(is_child, other, _NONE)] = rest
                return (lax.select(is_child, other, rest),)

            (rest,) = memory.each(at(links.first, node), at(links.first, node + 1), look, rest)
            return rest != _NONE, rest, self.next_root[rest]

        memory.loop(wanted, mark, root, _NONE)
