"""Incremental breadth-first search: move excess to deficits along short paths.

One forest grows from the nodes with an excess, and another from those with a deficit, a level at
a time. A residual link from the first to the second closes a path, which is filled. A node that
so loses its parent is an orphan: it takes the lowest neighbour that it can, or leaves the forest.
The forests outlive each path, so a short path costs little. Each long one costs its length, and
so the search gives up when its work runs ahead of the nodes that it has balanced.

A. V. Goldberg, S. Hed, H. Kaplan, R. E. Tarjan and R. F. Werneck, "Maximum flows by incremental
breadth-first search", ESA 2011.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32, Int64

from ...runtime.kernels import kernel
from ...runtime.memory import Memory, at, read_cells
from ._links import Links

_Scalar = Int32[Array, ""]
_ZERO, _ONE = np.int32(0), np.int32(1)
_NONE, _UNLISTED = np.int32(-1), np.int32(-2)
_FAR = np.int32(2**31 - 1)


class Patience(NamedTuple):
    """The work that the search may do, in looks at a link."""

    advance: int = 4
    """For each link: enough to grow the forests over the whole graph, and a little more."""
    per_balanced: int = 400
    """For each node whose excess or deficit it has used up."""
    most: int = 60
    """For each link, whatever the progress: about what the pseudoflow algorithm would take."""


class _Progress(NamedTuple):
    """A side is 1 for the forest of the excesses, and -1 for that of the deficits."""

    side: _Scalar
    """The forest that is growing."""
    height: _Scalar
    """The level that it is adding."""
    other_height: _Scalar
    todo: _Scalar
    """A stack of the nodes that it has yet to grow from."""
    link: _Scalar
    """Where the top one's scan goes on, if it has begun."""
    work: Int64[Array, ""]
    allowed: Int64[Array, ""]


class Search(NamedTuple):
    """The state of the search. A spare last entry takes the writes to `_NONE`."""

    residual: Int64[Array, " places"]
    excess: Int64[Array, " nodes"]
    label: Int32[Array, " nodes+1"]
    """A node's side times its level, which is 1 at a root. Zero outside the forests."""
    parent: Int32[Array, " nodes+1"]
    """The link to a node's parent."""
    below: Int32[Array, " 2*nodes+1"]
    """For each node and side, the next in its stack."""
    waiting: Int32[Array, " 2"]
    """For each side, a stack of the nodes on its highest level."""
    progress: _Progress
    running: Bool[Array, ""]
    gave_up: Bool[Array, ""]
    """If not, the nodes of negative label are in the end just those that can reach a deficit."""


@kernel
def plant(
    links: Links, residual: Int64[Array, " places"], excess: Int64[Array, " nodes"]
) -> Search:
    """Fill the paths of one link, which need no forest, and make a root of what is left."""
    memory, nodes = Memory(), np.int32(excess.size)
    left, held = memory.hold(residual), memory.hold(excess)
    label = memory.hold(jnp.zeros(nodes + 1, jnp.int32))
    below = memory.hold(jnp.full(2 * nodes + 1, _UNLISTED))
    waiting = memory.hold(jnp.full(2, _NONE))

    def cancel(node: _Scalar) -> None:
        def look(link: _Scalar, own: Array) -> Any:
            other, back = at(links.head, link), at(links.reverse, link)
            theirs, out, into = held[other], left[link], left[back]
            given = lax.max(lax.min(lax.min(own, -theirs), out), np.int64(0))
            amount = given - lax.max(lax.min(lax.min(-own, theirs), into), np.int64(0))
            left[link], left[back], held[other] = out - amount, into + amount, theirs + amount
            return (link + 1 < stop) & (own != amount), link + 1, own - amount

        start, stop, own = at(links.first, node), at(links.first, node + 1), held[node]
        held[node] = memory.loop((start < stop) & (own != 0), look, start, own)[1]

    def root(node: _Scalar) -> None:
        side = lax.sign(held[node]).astype(np.int32)
        label[node], which = side, (side < 0).astype(np.int32)
        top = waiting[which]
        below[2 * node + which] = lax.select(side != 0, top, _UNLISTED)
        waiting[which] = lax.select(side != 0, node, top)

    memory.each(_ZERO, nodes, cancel)
    memory.each(_ZERO, nodes, root)
    none = jnp.int64(0)
    progress = _Progress(*map(jnp.int32, (-1, 1, 1, _NONE, _NONE)), none, none)
    arrays = left.array, held.array, label.array, jnp.full(nodes + 1, _NONE), below.array
    return Search(*arrays, waiting.array, progress, jnp.array(True), jnp.array(False))


@kernel
def search(links: Links, last: Search, patience: Patience, per_slice: Any) -> Search:
    """Go on for one slice of work, or to the end."""
    return _Forests(links, last, patience).grow(per_slice.astype(jnp.int64))


class _Forests:
    def __init__(self, links: Links, last: Search, patience: Patience) -> None:
        self.memory = memory = Memory()
        self.links, self.patience, self.nodes = links, patience, np.int32(last.excess.size)
        self._held = held = [*map(memory.hold, last[:6])]
        self.residual, self.excess, self.label, self.parent, self.below, self.waiting = held
        # A queue in a ring, which is empty between paths.
        self.orphans = memory.hold(jnp.zeros(self.nodes + 1, jnp.int32))
        self.now = memory.variables(**last.progress._asdict())
        count = at(links.first, self.nodes).astype(jnp.int64)
        self.most = patience.most * count
        self.now.allowed = lax.max(self.now.allowed, patience.advance * count)

    def grow(self, per_slice: Int64[Array, ""]) -> Search:
        memory, now = self.memory, self.now
        pause = now.work + per_slice

        def going() -> Array:
            return (now.work <= now.allowed) & (now.work < pause)

        def unfinished() -> Array:
            return (now.todo != _NONE) | (self.waiting[_ONE] != _NONE)

        def level() -> None:
            memory.when(now.todo == _NONE, self._change_sides)
            memory.repeat(lambda: (now.todo != _NONE) & going(), self._scan)

        memory.repeat(lambda: unfinished() & going(), level)
        gave_up, running = now.work > now.allowed, unfinished()
        arrays: Any = (cells.array for cells in self._held)
        return Search._make((*arrays, _Progress(**vars(now)), running & ~gave_up, gave_up))

    def _change_sides(self) -> None:
        now = self.now
        now.side, now.height, now.other_height = -now.side, now.other_height + 1, now.height
        which = (now.side < 0).astype(np.int32)
        now.todo = self.waiting[which]
        self.waiting[which] = _NONE

    def _list(self, wanted: Array, node: _Scalar, side: _Scalar) -> None:
        """Have a node on its forest's highest level wait its turn, unless it does already."""
        which = (side < 0).astype(np.int32)
        known, top = self.below[2 * node + which], self.waiting[which]
        new = wanted & (known == _UNLISTED)
        self.below[2 * node + which] = lax.select(new, top, known)
        self.waiting[which] = lax.select(new, node, top)

    def _outward(self, link: _Scalar, side: _Scalar) -> _Scalar:
        """The direction of a link that carries the flow if it leads from a parent to a child."""
        return lax.select(side > 0, link, at(self.links.reverse, link))

    def _scan(self) -> None:
        """Grow from the next node until it has no more links, or one of them closes a path."""
        memory, links, now = self.memory, self.links, self.now
        node, side = now.todo, now.side
        level, stop = self.label[node] * side, at(links.first, node + 1)
        start = lax.max(now.link, at(links.first, node))

        def across(link: _Scalar, label: Array, residual: Array) -> _Scalar:
            is_open = at(residual, self._outward(link, side)) > 0
            return lax.select(is_open, at(label, at(links.head, link)) * side, _ONE)

        def look(link: _Scalar, _: _Scalar) -> Any:
            theirs = read_cells(across, link, self.label, self.residual)

            def attach() -> None:
                other = at(links.head, link)
                self.label[other], self.parent[other] = side * now.height, at(links.reverse, link)
                self._list(jnp.array(True), other, side)

            memory.when(theirs == 0, attach)
            return (theirs >= 0) & (link + 1 < stop), link + 1, theirs

        end, theirs = memory.loop((level == now.height - 1) & (start < stop), look, start, _ONE)
        now.work += end - start + 1
        now.link = lax.select(theirs < 0, end - 1, _NONE)

        def leave() -> None:
            entry = 2 * node + (side < 0)
            now.todo = self.below[entry]
            self.below[entry] = _UNLISTED
            self._list(level == now.height, node, side)

        memory.when(theirs >= 0, leave)
        memory.when(theirs < 0, lambda: self._adopt(self._fill(self._outward(now.link, side))))

    def _after(self, index: _Scalar, wanted: Any = True) -> _Scalar:
        return lax.select(index + wanted > self.nodes, _ZERO, index + wanted)

    def _fill(self, bridge: _Scalar) -> _Scalar:
        """Send what fits along the path through a link. Gives the number of orphans."""
        memory, links, now = self.memory, self.links, self.now
        back = at(links.reverse, bridge)
        halves = (at(links.head, back), _ONE), (at(links.head, bridge), -_ONE)
        amount, count = self.residual[bridge], _ZERO

        def toward_root(link: _Scalar, side: np.int32) -> tuple[_Scalar, _Scalar]:
            pair = link, at(links.reverse, link)
            return pair[::-1] if side > 0 else pair

        for node, side in halves:

            def measure(_: _Scalar, link: _Scalar, least: Array, side: np.int32 = side) -> Any:
                node = at(links.head, link)
                above, free = self.parent[node], self.residual[toward_root(link, side)[0]]
                return above != _NONE, node, above, lax.min(least, free)

            link = self.parent[node]
            root, _, amount = memory.loop(link != _NONE, measure, node, link, amount)
            amount = lax.min(amount, lax.abs(self.excess[root]))

        self.residual[bridge] -= amount
        self.residual[back] += amount
        for node, side in halves:

            def send(node: _Scalar, link: _Scalar, count: _Scalar, side: np.int32 = side) -> Any:
                along, against = toward_root(link, side)
                left = self.residual[along] - amount
                self.residual[along] = left
                self.residual[against] += amount
                # An orphan keeps its link as `-2 - link`, to look for a parent from there on.
                self.parent[node], self.orphans[count] = jnp.where(left == 0, -2 - link, link), node
                node = at(links.head, link)
                above = self.parent[node]
                now.work += 2
                return above != _NONE, node, above, count + (left == 0)

            link = self.parent[node]
            root, _, count = memory.loop(link != _NONE, send, node, link, count)
            left = self.excess[root] - side * amount
            self.excess[root], self.orphans[count] = left, root
            earned = (left == 0).astype(np.int64) * self.patience.per_balanced
            now.allowed = lax.max(now.allowed, lax.min(now.allowed + earned, self.most))
            count += left == 0
        return count

    def _adopt(self, count: _Scalar) -> None:
        """Find each orphan a parent. One that must rise or leave makes orphans of its children."""
        memory, links, now = self.memory, self.links, self.now

        def adopt(done: _Scalar, end: _Scalar) -> Any:
            node = self.orphans[done]
            label, start, stop = self.label[node], at(links.first, node), at(links.first, node + 1)
            side, level = lax.sign(label), lax.abs(label)
            height = lax.select(side == now.side, now.height, now.other_height)
            begin = lax.max(-2 - self.parent[node], start)

            def offer(link: _Scalar, label: Array, residual: Array) -> _Scalar:
                theirs = at(label, at(links.head, link)) * side
                is_open = at(residual, self._outward(link, -side)) > 0
                return lax.select(is_open & (theirs > 0), theirs, _FAR)

            def look(link: _Scalar, lowest: _Scalar, best: _Scalar) -> Any:
                theirs = read_cells(offer, link, self.label, self.residual)
                best = lax.select(theirs < lowest, link, best)
                link = lax.select(link + 1 < stop, link + 1, start)
                now.work += 1
                return (theirs >= level) & (link != begin), link, lax.min(theirs, lowest), best

            _, lowest, best = memory.loop(True, look, begin, _FAR, _NONE)
            stays, rises = lowest < height, lowest >= level
            self.parent[node] = lax.select(stays, best, _NONE)

            def disown(link: _Scalar, end: _Scalar) -> Any:
                other = at(links.head, link)
                above = self.parent[other]
                is_child = above == at(links.reverse, link)
                self.parent[other] = lax.select(is_child, -2 - above, above)
                self.orphans[end] = other
                return (self._after(end, is_child),)

            def rise(end: _Scalar) -> Any:
                self.label[node] = lax.select(stays, side * (lowest + 1), _ZERO)
                self._list(lowest == height - 1, node, side)
                now.work += stop - start
                return False, *memory.each(start, stop, disown, end)

            (end,) = memory.loop(rises, rise, end)
            done = self._after(done)
            return (done != end) & (now.work <= now.allowed), done, end

        memory.loop(count > 0, adopt, _ZERO, count)
