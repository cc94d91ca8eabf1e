"""Boykov and Kolmogorov's search trees: move excess to deficits along short paths.

One forest grows from the nodes with an excess, and another from those with a deficit. A residual
link from the first to the second closes a path, which is filled. A node that so loses its parent
is an orphan: it takes the neighbour that is nearest to a root, or leaves the forest. The forests
outlive each path, so a short path costs little. Each long one costs its length, and so the search
gives up when its work runs ahead of the nodes that it has balanced.

Memory sets the pace. So the first growth takes the nodes in order and not breadth first, and a
link's room is kept with the child for as long as the link is in a tree.

Y. Boykov and V. Kolmogorov, "An experimental comparison of min-cut/max-flow algorithms for energy
minimization in vision", IEEE Transactions on Pattern Analysis and Machine Intelligence 26 (2004).
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32, Int64

from ..runtime.kernels import kernel
from ..runtime.memory import Memory, at, read_cells
from ..runtime.reductions import count, only
from ._links import SimpleGraph, lowest_bit, mask_of, window

_Scalar = Int32[Array, ""]
_Pair = tuple[_Scalar, _Scalar]
_ZERO, _ONE = np.int32(0), np.int32(1)
_NONE, _ORPHAN = np.int32(-1), np.int32(-2)
_LISTED, _FEEDS, _DRAINS = np.int32(1), np.int32(2), np.int32(4)
_SIDES = _FEEDS | _DRAINS
_FAR = np.int64(2**62)
# These hold an offset in a window, and a link's residual leaves as many of an int64 free.
_OFFSET_BITS = 3


class Patience(NamedTuple):
    """The work that the search may do, in looks at a link or steps along a path."""

    advance: int = 2
    """For each link: enough to grow the forests over the whole graph."""
    per_balanced: int = 1000
    """For each node whose excess or deficit it has used up."""
    most: int = 60
    """For each link, whatever the progress: about twice what the pseudoflow algorithm takes."""


class _Progress(NamedTuple):
    front: _Scalar
    """The queue's entry for the node that is growing."""
    back: _Scalar
    link: _Scalar
    """Where that node's scan goes on, if it has begun."""
    epoch: Int64[Array, ""]
    """Each path raises it by more than any depth."""
    work: Int64[Array, ""]
    balanced: Int64[Array, ""]


class SearchTrees(NamedTuple):
    """The state of the search. A spare last entry takes the writes to `_NONE`."""

    residual: Int64[Array, " places"]
    """Out of date on the links of the trees, until the end."""
    room: Int64[Array, " nodes+1"]
    """What a node's link can still carry, or what a root has left to give or take."""
    state: Int32[Array, " nodes+1"]
    """A bit for each forest, and one for waiting in the queue."""
    parent: Int32[Array, " nodes+1"]
    link: Int32[Array, " nodes+1"]
    """The one between a node and its parent, in the direction of the flow."""
    depth: Int64[Array, " nodes"]
    """Plus the epoch in which it was measured."""
    queue: Int32[Array, " nodes+2"]
    """A ring of the nodes to grow from. The one at the front may be there twice."""
    progress: _Progress
    running: Bool[Array, ""]
    gave_up: Bool[Array, ""]

    def outcome(self) -> tuple[Int64[Array, " nodes"], Bool[Array, " nodes"]]:
        """Each node's excess, and whether it can reach no deficit, unless the search gave up."""
        feeds, drains = (self.state[:-1] & side != 0 for side in (_FEEDS, _DRAINS))
        own = jnp.where(self.link[:-1] == _NONE, self.room[:-1], 0)
        return jnp.where(feeds, own, -own * drains), ~drains


def _differ(one: Array, other: Array) -> Bool[Array, ""]:
    return ((one ^ other) < 0) & (one != 0) & (other != 0)


def plant(
    links: SimpleGraph,
    residual: Int64[Array, " places"],
    excess: Int64[Array, " nodes"],
    portable: Int64[Array, ""] | None,
) -> SearchTrees:
    """Settle what needs no forest, and make a root of each node that is left unbalanced."""
    nodes, before = excess.size, only(count(excess != 0))
    residual, excess = _between_neighbours(links, residual, excess, portable)
    balanced = (before - only(count(excess != 0))).astype(np.int64)
    zero, none = jnp.int64(0), jnp.full(nodes + 1, _NONE)
    return SearchTrees(
        residual=residual,
        room=jnp.pad(jnp.abs(excess), (0, 1)),
        state=jnp.pad((excess > 0) * _FEEDS + (excess < 0) * _DRAINS, (0, 1)) | _LISTED,
        parent=none,
        link=none,
        depth=jnp.full(nodes, -1, jnp.int64),
        # Excess has gathered at later nodes, so in this order one pass grows most of the forests.
        queue=nodes - 1 - jnp.arange(nodes + 2, dtype=np.int32),
        progress=_Progress(jnp.int32(0), jnp.int32(nodes), jnp.int32(_NONE), zero, zero, balanced),
        running=jnp.array(True),
        gave_up=jnp.array(False),
    )


@kernel
def _between_neighbours(
    links: SimpleGraph,
    residual: Int64[Array, " places"],
    excess: Int64[Array, " nodes"],
    portable: Int64[Array, ""] | None,
) -> tuple[Int64[Array, " places"], Int64[Array, " nodes"]]:
    """Fill the paths of one link, in one pass over the nodes.

    Up to `portable` of what a node has left moves on to a later node, by the widest link. So small
    excesses and deficits gather or cancel, where each would have cost a path and an adoption.
    """
    memory, nodes = Memory(), np.int32(excess.size)
    left, held = memory.hold(residual), memory.hold(excess)

    def partners(node: _Scalar, start: _Scalar, stop: _Scalar) -> _Scalar:
        def mask(start: _Scalar, held: Array) -> Int64[Array, ""]:
            def is_partner(link: _Scalar) -> Array:
                return _differ(at(held, node), at(held, at(links.head, link)))

            return mask_of(links, start, stop, is_partner).astype(np.int64)

        return read_cells(mask, start, held).astype(np.int32)

    def pass_on(node: _Scalar, start: _Scalar, stop: _Scalar, portable: Array) -> None:
        def widest(start: _Scalar, left: Array, held: Array) -> Int64[Array, ""]:
            """The most room on a link to a later node, with its offset in the lowest bits."""

            def room(offset: int) -> Int64[Array, ""]:
                link = start + offset
                free = at(left, lax.select(at(held, node) > 0, link, at(links.reverse, link)))
                usable = (link < stop) & (at(links.head, link) > node)
                return (free & -usable.astype(np.int64)) << _OFFSET_BITS | offset

            return functools.reduce(lax.max, map(room, range(window(links))))

        own, best = held[node], read_cells(widest, start, left, held)
        link = start + (best & (2**_OFFSET_BITS - 1)).astype(np.int32)
        most = lax.min(best >> _OFFSET_BITS, portable)
        amount = lax.clamp(-most, own, most)
        for cells, giver, taker in (
            (left, link, at(links.reverse, link)),
            (held, node, at(links.head, link)),
        ):
            cells[giver] = at(cells, giver) - amount
            cells[taker] = at(cells, taker) + amount

    def visit(node: _Scalar, start: _Scalar) -> Any:
        def cancel(mask: _Scalar) -> Any:
            link = start + lowest_bit(mask)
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
        if portable is not None:
            pass_on(node, start, stop, portable)
        start = lax.min(start + window(links), stop)
        node += start == stop
        return node < nodes, node, start

    memory.loop(True, visit, _ZERO, _ZERO)
    return left.array, held.array


@kernel
def search(
    links: SimpleGraph, last: SearchTrees, patience: Patience, per_slice: Any
) -> SearchTrees:
    """Go on for one slice of work, or to the end."""
    return _Forests(links, last, patience).grow(per_slice.astype(jnp.int64))


class _Forests:
    def __init__(self, links: SimpleGraph, last: SearchTrees, patience: Patience) -> None:
        self.memory = memory = Memory()
        self.links, self.patience, self.nodes = links, patience, np.int32(last.depth.size)
        self._held = held = [*map(memory.hold, last[:7])]
        self.residual, self.room, self.state, self.parent, self.link = held[:5]
        self.depth, self.queue = held[5:]
        # A ring too, which is empty between paths.
        self.orphans = memory.hold(jnp.zeros_like(last.queue))
        self.now = memory.variables(**last.progress._asdict())
        # A node with few links still costs a whole window.
        looks = np.int64(window(links)) * self.nodes
        size = lax.max(at(links.first, self.nodes).astype(jnp.int64), looks)
        self.advance, self.most = patience.advance * size, patience.most * size

    def _allowed(self) -> Int64[Array, ""]:
        earned = self.patience.per_balanced * self.now.balanced
        return lax.max(self.advance, lax.min(self.advance + earned, self.most))

    def grow(self, per_slice: Int64[Array, ""]) -> SearchTrees:
        memory, now = self.memory, self.now
        pause = now.work + per_slice

        def going() -> Array:
            return (now.front != now.back) & (now.work <= self._allowed()) & (now.work < pause)

        def step() -> None:
            bridge = self._scan(lax.min(pause, self._allowed() + 1))
            memory.when(bridge != _NONE, lambda: self._adopt(self._fill(bridge)))

        memory.repeat(going, step)
        gave_up = now.work > self._allowed()
        running = (now.front != now.back) & ~gave_up
        memory.each(_ZERO, ~running * self.nodes, self._write_back)
        arrays: Any = (cells.array for cells in self._held)
        return SearchTrees._make((*arrays, _Progress(**vars(now)), running, gave_up))

    def _after(self, index: _Scalar, moves: Array | bool = True) -> _Scalar:
        """The next place in a ring."""
        return lax.select(index + moves == self.nodes + 2, _ZERO, index + moves)

    def _list(self, wanted: Array, node: _Scalar, state: _Scalar, side: _Scalar) -> None:
        """Have a node of a forest wait its turn, unless it does already."""
        now = self.now
        self.state[lax.select(wanted, node, _NONE)] = side | _LISTED
        self.queue[now.back] = node
        now.back = self._after(now.back, wanted & (state & _LISTED == 0))

    def _turned(self, link: _Scalar, wanted: Array) -> _Scalar:
        return lax.select(wanted, at(self.links.reverse, link), link)

    def _write_back(self, node: _Scalar) -> None:
        """Bring the residuals of a node's link up to date."""
        residual, link = self.residual, at(self.link, node)

        def sent(link: _Scalar, residual: Array, room: Array) -> Int64[Array, ""]:
            return (at(residual, link) - at(room, node)) * (link != _NONE)

        amount, back = read_cells(sent, link, residual, self.room), at(self.links.reverse, link)
        residual[link] = at(residual, link) - amount
        residual[back] = at(residual, back) + amount

    def _scan(self, pause: Int64[Array, ""]) -> _Scalar:
        """Grow the forests as far as a link from one to the other, and give that link if any."""
        links, now, width = self.links, self.now, window(self.links)

        def look(_: _Scalar) -> Any:
            node = self.queue[now.front]
            start, stop = lax.max(now.link, at(links.first, node)), at(links.first, node + 1)

            def strangers(start: _Scalar, state: Array) -> _Scalar:
                """The links to nodes outside this one's forest, and above them its side."""
                side = at(state, node) & _SIDES
                mask = mask_of(
                    links, start, stop, lambda x: at(state, at(links.head, x)) & side == 0
                )
                return mask * (side != 0) | side << width

            found = read_cells(strangers, start, self.state)
            side, mask = found >> width, found & ((_ONE << width) - 1)
            self.state[lax.select(now.link == _NONE, node, _NONE)] = side

            def attach(mask: _Scalar, _: _Scalar) -> Any:
                link = start + lowest_bit(mask)
                other, along = at(links.head, link), self._turned(link, side == _DRAINS)
                state, room = self.state[other], at(self.residual, along)
                joins, meets = (
                    (room > 0) & (state & _SIDES == 0),
                    (room > 0) & (state & _SIDES != 0),
                )
                child = lax.select(joins, other, _NONE)
                self.parent[child], self.link[child], self.room[child] = node, along, room
                self._list(joins, other, state, side)
                rest = mask & (mask - 1)
                return ~meets & (rest != 0), rest, lax.select(meets, along, _NONE)

            _, bridge = self.memory.loop(mask != 0, attach, mask, _NONE)
            done = (bridge == _NONE) & ((side == 0) | (start + width >= stop))
            now.link = lax.select(done, _NONE, start + width * (bridge == _NONE))
            now.front = self._after(now.front, done)
            now.work += width
            return (bridge == _NONE) & (now.front != now.back) & (now.work < pause), bridge

        return self.memory.loop(True, look, _NONE)[0]

    def _fill(self, bridge: _Scalar) -> _Scalar:
        """Send what fits along the path through a link. Gives the number of orphans.

        The two halves of the path are walked side by side, so that their reads overlap.
        """
        memory, links, now, room = self.memory, self.links, self.now, self.room
        back = at(links.reverse, bridge)
        ends = at(links.head, back), at(links.head, bridge)
        self.parent[_NONE], room[_NONE] = _NONE, _FAR

        def above(nodes: _Pair) -> tuple[Array, _Pair]:
            one, other = (at(self.parent, node) for node in nodes)
            return (one & other) != _NONE, (one, other)

        def measure(nodes: _Pair, least: Array) -> Any:
            now.work += 1
            return *above(nodes), lax.min(least, lax.min(*(at(room, node) for node in nodes)))

        def send(nodes: _Pair, before: list[Array], lost: _Scalar) -> Any:
            for node, free in zip(nodes, before, strict=True):
                room[node], self.orphans[lost] = free - amount, node
                lost += (free == amount) & (node != _NONE)
            goes_on, nodes = above(nodes)
            return goes_on, nodes, [at(room, node) for node in nodes], lost

        def cut_off(index: _Scalar) -> None:
            node = at(self.orphans, index)
            now.balanced += at(self.link, node) == _NONE
            self.parent[node] = _ORPHAN

        _, amount = memory.loop(True, measure, ends, self.residual[bridge])
        self.residual[bridge] -= amount
        self.residual[back] += amount
        *_, lost = memory.loop(True, send, ends, [room[node] for node in ends], _ZERO)
        memory.each(_ZERO, lost, cut_off)
        now.epoch += self.nodes
        return lost

    def _depth_of(self, start: _Scalar) -> Int64[Array, ""]:
        """The steps from a node to its root plus the epoch, or `_FAR` if it is under an orphan.

        Those on the way remember theirs.
        """
        now = self.now

        def is_unknown(node: _Scalar) -> Array:
            return (at(self.depth, node) < now.epoch) & (at(self.parent, node) >= 0)

        def climb(node: _Scalar, steps: _Scalar) -> Any:
            above = at(self.parent, node)
            return is_unknown(above), above, steps + 1

        def known(node: _Scalar, depth: Array, parent: Array) -> Int64[Array, ""]:
            return lax.select(
                at(parent, node) == _ORPHAN, _FAR, lax.max(at(depth, node), now.epoch)
            )

        top, steps = self.memory.loop(is_unknown(start), climb, start, _ZERO)
        above = read_cells(known, top, self.depth, self.parent)
        total = above + steps

        def note(node: _Scalar, depth: Array) -> Any:
            self.depth[node] = depth
            return depth - 1 > above, at(self.parent, node), depth - 1

        self.memory.loop((steps > 0) & (above < _FAR), note, start, total)
        now.work += steps
        return total

    def _adopt(self, lost: _Scalar) -> None:
        """Find each orphan a parent. One that finds none makes orphans of its children."""
        memory, links, now, width = self.memory, self.links, self.now, window(self.links)

        def adopt(done: _Scalar, end: _Scalar) -> Any:
            node = self.orphans[done]
            state, start, stop = self.state[node], at(links.first, node), at(links.first, node + 1)
            side = state & _SIDES
            self._write_back(node)
            # A node of many links goes on from its last parent, and not from its first link.
            last = self.link[node]
            last = lax.select(last == _NONE, start, self._turned(last, side == _FEEDS))
            begin = start + lax.div(last - start, width) * width

            def kin(first: _Scalar) -> _Scalar:
                def mask(first: _Scalar, state: Array) -> _Scalar:
                    return mask_of(
                        links, first, stop, lambda x: at(state, at(links.head, x)) & side != 0
                    )

                now.work += width
                return read_cells(mask, first, self.state)

            def look(first: _Scalar, least: Array, best: _Scalar) -> Any:
                def offers(first: _Scalar, state: Array, parent: Array, residual: Array) -> _Scalar:
                    def is_offer(link: _Scalar) -> Array:
                        other = at(links.head, link)
                        is_open = at(residual, self._turned(link, side == _FEEDS)) > 0
                        return (
                            is_open & (at(state, other) & side != 0) & (at(parent, other) != node)
                        )

                    return mask_of(links, first, stop, is_offer)

                def weigh(mask: _Scalar, least: Array, best: _Scalar) -> Any:
                    link, rest = first + lowest_bit(mask), mask & (mask - 1)
                    depth = self._depth_of(at(links.head, link))
                    return (
                        rest != 0,
                        rest,
                        lax.min(least, depth),
                        lax.select(depth < least, link, best),
                    )

                mask = read_cells(offers, first, self.state, self.parent, self.residual)
                _, least, best = memory.loop(mask != 0, weigh, mask, least, best)
                first = lax.select(first + width < stop, first + width, start)
                now.work += width
                # Each link may cost a climb of the whole tree, so the search may give up here too.
                patient = now.work <= self._allowed()
                return (best == _NONE) & (first != begin) & patient, first, least, best

            _, least, best = memory.loop(True, look, begin, _FAR, _NONE)
            stays, along = best != _NONE, self._turned(best, side == _FEEDS)
            self.parent[node] = lax.select(stays, at(links.head, best), _NONE)
            self.link[node] = lax.select(stays, along, _NONE)
            self.room[node] = self.residual[along]
            self.depth[node] = stays * (least + 1)
            self.state[node] = lax.select(stays, state, state & _LISTED)

            def leave(first: _Scalar, end: _Scalar) -> Any:
                def tell(mask: _Scalar, end: _Scalar) -> Any:
                    other, rest = at(links.head, first + lowest_bit(mask)), mask & (mask - 1)
                    is_child = self.parent[other] == node
                    self.parent[lax.select(is_child, other, _NONE)] = _ORPHAN
                    self.orphans[end] = other
                    # Any neighbour may come to reach this node, if its own root is found again.
                    self._list(jnp.array(True), other, self.state[other], side)
                    return rest != 0, rest, self._after(end, is_child)

                mask = kin(first)
                _, end = memory.loop(mask != 0, tell, mask, end)
                return first + width < stop, first + width, end

            _, end = memory.loop(~stays, leave, start, end)
            done = self._after(done)
            return (done != end) & (now.work <= self._allowed()), done, end

        memory.loop(lost > 0, adopt, _ZERO, lost)
