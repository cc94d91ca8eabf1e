"""Incremental breadth-first search: move excess to deficits along short paths.

One forest grows from the nodes with an excess, and another from those with a deficit, a level at
a time. A residual link from the first to the second closes a path, which is filled. A node that
so loses its parent is an orphan: it takes the lowest neighbour that it can, or leaves the forest.
The forests outlive each path, so a short path costs little. Each long one costs its length, and
so the search gives up when its work runs ahead of the nodes that it has balanced.

A. V. Goldberg, S. Hed, H. Kaplan, R. E. Tarjan and R. F. Werneck, "Maximum flows by incremental
breadth-first search", ESA 2011.
"""

import functools
from collections.abc import Callable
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

    advance: int = 2
    """For each link: enough to grow the forests over the whole graph."""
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


def _window(links: Links) -> np.int32:
    """The links that one turn of a loop looks at. A turn costs more than a link, so those of a
    typical node should fit in one."""
    per_node = links.place.size / (links.first.size - 1)
    return np.int32(4 if per_node <= 4 else 6 if per_node <= 6 else 8)


def _mask(
    links: Links, start: _Scalar, stop: _Scalar, holds: Callable[[_Scalar], Array]
) -> _Scalar:
    """A bit for each link of a window, set if it is before `stop` and passes a test."""
    width = _window(links)
    bits = (holds(start + offset).astype(np.int32) << offset for offset in range(width))
    return functools.reduce(lax.bitwise_or, bits) & ((_ONE << lax.min(stop - start, width)) - 1)


def _lowest(mask: _Scalar) -> _Scalar:
    return lax.population_count(~mask & (mask - 1))


def _differ(one: Array, other: Array) -> Bool[Array, ""]:
    return ((one ^ other) < 0) & (one != 0) & (other != 0)


@kernel
def plant(
    links: Links, residual: Int64[Array, " places"], excess: Int64[Array, " nodes"]
) -> Search:
    """Fill the paths of one link, which need no forest, and make a root of what is left."""
    memory, nodes = Memory(), np.int32(excess.size)
    left, held = memory.hold(residual), memory.hold(excess)
    label = memory.hold(jnp.zeros(nodes + 1, jnp.int32))
    below = memory.hold(jnp.full(2 * nodes + 1, _UNLISTED))

    def partners(node: _Scalar, start: _Scalar, stop: _Scalar) -> _Scalar:
        def mask(start: _Scalar, _: Array, held: Array) -> _Scalar:
            own = at(held, node)
            return _mask(
                links, start, stop, lambda link: _differ(own, at(held, at(links.head, link)))
            )

        return read_cells(mask, start, label, held)

    def visit(node: _Scalar, start: _Scalar) -> Any:
        def cancel(mask: _Scalar) -> Any:
            link = start + _lowest(mask)
            other, back = at(links.head, link), at(links.reverse, link)
            own, theirs, out, into = held[node], held[other], left[link], left[back]
            most = lax.min(lax.min(lax.abs(own), lax.abs(theirs)), lax.select(own > 0, out, into))
            amount = lax.sign(own) * most
            left[link], left[back] = out - amount, into + amount
            held[node], held[other] = own - amount, theirs + amount
            return (mask & (mask - 1) != 0) & (own != amount), mask & (mask - 1)

        stop = at(links.first, node + 1)
        mask = partners(node, start, stop)
        memory.loop(mask != 0, cancel, mask)
        start = lax.min(start + _window(links), stop)
        node += start == stop
        return node < nodes, node, start

    def root(node: _Scalar, excesses: _Scalar, deficits: _Scalar) -> Any:
        own = at(held, node)
        below[2 * node] = lax.select(own > 0, excesses, _UNLISTED)
        below[2 * node + 1] = lax.select(own < 0, deficits, _UNLISTED)
        label[node] = lax.sign(own)
        return lax.select(own > 0, node, excesses), lax.select(own < 0, node, deficits)

    memory.loop(True, visit, _ZERO, _ZERO)
    waiting = jnp.stack(memory.each(_ZERO, nodes, root, _NONE, _NONE))
    none = jnp.int64(0)
    progress = _Progress._make((*map(jnp.int32, (-1, 1, 1, _NONE, _NONE)), none, none))
    arrays = left.array, held.array, label.array, jnp.full(nodes + 1, _NONE), below.array
    return Search(*arrays, waiting, progress, jnp.array(True), jnp.array(False))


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

        def step() -> None:
            closed = self._scan(pause)
            memory.when(closed, lambda: self._adopt(self._fill(self._outward(now.link, now.side))))

        def level() -> None:
            memory.when(now.todo == _NONE, self._change_sides)
            memory.repeat(lambda: (now.todo != _NONE) & going(), step)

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

    def _scan(self, pause: Int64[Array, ""]) -> Bool[Array, ""]:
        """Grow the level, and say whether that has stopped at a link that closes a path."""
        links, now, width = self.links, self.now, _window(self.links)
        side, which = now.side, (now.side < 0).astype(np.int32)

        def look(_: Array) -> Any:
            node = now.todo
            start, stop = lax.max(now.link, at(links.first, node)), at(links.first, node + 1)

            def leaving(start: _Scalar, label: Array, residual: Array) -> _Scalar:
                def leaves(link: _Scalar) -> Array:
                    is_open = at(residual, self._outward(link, side)) > 0
                    return is_open & (at(label, at(links.head, link)) * side <= 0)

                return _mask(links, start, stop, leaves)

            level = self.label[node] * side
            is_due = level == now.height - 1
            mask = lax.select(is_due, read_cells(leaving, start, self.label, self.residual), _ZERO)

            def attach(mask: _Scalar, _: Array) -> Any:
                now.link = link = start + _lowest(mask)
                other = at(links.head, link)
                theirs, above = self.label[other], self.parent[other]
                free = theirs == 0
                self.label[other] = lax.select(free, side * now.height, theirs)
                self.parent[other] = lax.select(free, at(links.reverse, link), above)
                self._list(free, other, side)
                return free & (mask & (mask - 1) != 0), mask & (mask - 1), ~free

            _, closed = self.memory.loop(mask != 0, attach, mask, False)
            done = ~closed & (~is_due | (start + width >= stop))
            now.link = lax.select(closed, now.link, lax.select(done, _NONE, start + width))
            now.work += width
            # A node that has risen to the new level since it was listed waits for the next turn.
            after, top = self.below[2 * node + which], self.waiting[which]
            again = level == now.height
            self.below[2 * node + which] = lax.select(
                done, lax.select(again, top, _UNLISTED), after
            )
            self.waiting[which] = lax.select(again, node, top)
            now.todo = lax.select(done, after, node)
            return ~closed & (now.todo != _NONE) & (now.work < pause), closed

        return self.memory.loop(True, look, False)[0]

    def _after(self, index: _Scalar) -> _Scalar:
        return lax.select(index == self.nodes, _ZERO, index + 1)

    def _fill(self, bridge: _Scalar) -> _Scalar:
        """Send what fits along the path through a link. Gives the number of orphans."""
        memory, links, now = self.memory, self.links, self.now
        back = at(links.reverse, bridge)
        halves = (at(links.head, back), _ONE), (at(links.head, bridge), -_ONE)
        amount, count = self.residual[bridge], jnp.int32(0)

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
        memory, links, now, width = self.memory, self.links, self.now, _window(self.links)

        def adopt(done: _Scalar, end: _Scalar) -> Any:
            node = self.orphans[done]
            label, start, stop = self.label[node], at(links.first, node), at(links.first, node + 1)
            side, level = lax.sign(label), lax.abs(label)
            height = lax.select(side == now.side, now.height, now.other_height)
            begin = start + lax.div(lax.max(-2 - self.parent[node] - start, _ZERO), width) * width

            def best_offer(first: _Scalar, residual: Array, label: Array) -> Int64[Array, ""]:
                """The level of the lowest possible parent, and in the lower half its link."""

                def offer(link: _Scalar) -> Int64[Array, ""]:
                    theirs = at(label, at(links.head, link)) * side
                    is_open = (link < stop) & (at(residual, self._outward(link, -side)) > 0)
                    theirs = lax.select(is_open & (theirs > 0), theirs, _FAR)
                    return theirs.astype(np.int64) << 32 | link.astype(np.int64)

                return functools.reduce(lax.min, (offer(first + offset) for offset in range(width)))

            def look(first: _Scalar, best: Array) -> Any:
                best = lax.min(best, read_cells(best_offer, first, self.residual, self.label))
                first = lax.select(first + width < stop, first + width, start)
                now.work += width
                return (best >> 32 >= level) & (first != begin), first, best

            _, best = memory.loop(True, look, begin, np.int64(_FAR) << 32)
            lowest = (best >> 32).astype(np.int32)
            stays = lowest < height
            self.parent[node] = lax.select(stays, best.astype(np.int32), _NONE)
            self.label[node] = lax.select(stays, side * (lowest + 1), _ZERO)
            self._list((lowest >= level) & (lowest == height - 1), node, side)

            def children(first: _Scalar, parent: Array) -> _Scalar:
                def is_child(link: _Scalar) -> Array:
                    return at(parent, at(links.head, link)) == at(links.reverse, link)

                return _mask(links, first, stop, is_child)

            def disown(first: _Scalar, end: _Scalar) -> Any:
                def orphan(mask: _Scalar, end: _Scalar) -> Any:
                    link = first + _lowest(mask)
                    other = at(links.head, link)
                    self.parent[other], self.orphans[end] = -2 - at(links.reverse, link), other
                    return mask & (mask - 1) != 0, mask & (mask - 1), self._after(end)

                mask = read_cells(children, first, self.parent)
                _, end = memory.loop(mask != 0, orphan, mask, end)
                now.work += width
                return first + width < stop, first + width, end

            _, end = memory.loop(lowest >= level, disown, start, end)
            done = self._after(done)
            return (done != end) & (now.work <= now.allowed), done, end

        memory.loop(count > 0, adopt, _ZERO, count)
