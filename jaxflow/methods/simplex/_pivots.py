"""Pivots of the primal network simplex, as one kernel.

A pivot sends flow round the cycle that the entering arc closes with the tree, until an arc
blocks. Of the arcs that block, the last one from the cycle's apex leaves. By Cunningham's theorem
the tree then stays strongly feasible, and no basis comes again.

Work is counted in the time that pricing one arc takes.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64

from ...exact import Wide, plus_real
from ...runtime.kernels import kernel
from ...runtime.memory import FIRST, Id, Memory, Real, at
from ._basis import BIG_M, FALLS, LANES, RISES, Arcs, Basis, Tree, per_unit
from ._pricing import Pricing

# The work of a pivot, of each arc on its cycle, and of each potential that it changes.
_PER_PIVOT, _PER_ARC, _PER_POTENTIAL = 200.0, 10.0, 1.5
# A turn of the loop over potentials takes this many from each end.
_STRIDE = 4
_NONE, _INFINITY = np.int32(-1), np.float64(np.inf)


class Problem(NamedTuple):
    """The program's own numbers, in its own order."""

    cost: Float64[Array, " arcs"]
    down: Float64[Array, " arcs"]
    up: Float64[Array, " arcs"]


class Pivoted(NamedTuple):
    basis: Basis
    """Its flow is up to date. Round a negative cycle with no limit, that is not finite."""
    potential: Wide
    """From the program's own costs along the tree, and without `BIG_M`."""
    work: Real
    ended: Bool[Array, ""]
    """Whether no arc can enter, or nothing limited the last one."""


class _Cycle(NamedTuple):
    """Flow goes down the tree from `apex` to `origin`, along the entering arc, and up again."""

    origin: Id
    target: Id
    apex: Id
    amount: Real
    leaving: Id
    """The node whose arc to its parent leaves, or -1 if the entering arc blocks."""
    on_way_up: Bool[Array, ""]
    length: Id


class _Link(NamedTuple):
    """A node's arc to its parent, as `Tree` holds it."""

    arc: Id
    upward: Real
    downward: Real


class _Stem(NamedTuple):
    """What a node held before its arc turned over. Its subtree lay between `left` and `right`."""

    node: Id
    parent: Id
    turned: _Link
    """Its arc after the change of flow, as the parent will hold it."""
    size: Id
    left: Id
    last: Id
    right: Id


def pivot(problem: Problem, arcs: Arcs, basis: Basis, limit: Real, rule: type[Pricing]) -> Pivoted:
    """Pivot until the basis is optimal, or the work passes a limit."""

    @kernel
    def run(problem: Problem, arcs: Arcs, basis: Basis, limit: Real) -> Pivoted:
        return _Simplex(problem, arcs, basis, rule).run(limit)

    return run(problem, arcs, basis, limit)


class _Simplex:
    def __init__(self, problem: Problem, arcs: Arcs, basis: Basis, rule: type[Pricing]) -> None:
        self.memory = memory = Memory()
        self.problem, self.arcs, self.root = problem, arcs, np.int32(basis.tree.size.size - 1)
        tree: Any = Tree._make(map(memory.hold, basis.tree))
        self.flow, self.moves = memory.hold(basis.flow), memory.hold(basis.moves)
        self.real_potential = memory.hold(lax.full_like(basis.tree.upward, 0, complex))
        self.tree, self.pricing = tree, rule(memory, arcs, self.moves, tree.potential)

    def run(self, limit: Real) -> Pivoted:
        def turn(work: Real, spent: Real, _: Any) -> Any:
            key, rows = self.pricing.entering(spent)
            found, place = self.pricing.violates(key), self.pricing.place_of(key)
            spent, bounded = self.memory.loop(
                found, lambda *_: (False, *self._pivot(place)), np.float64(0), np.True_
            )
            work, going = work + LANES * rows.astype(float) + spent, found & bounded
            return going & (work <= limit), work, spent, ~going

        zero = np.float64(0)
        work, _, ended = self.memory.loop(True, turn, zero, zero, np.False_)
        self._read_off_tree()
        tree = Tree._make(cells.array for cells in self.tree)
        basis = Basis(tree, self.flow.array, self.moves.array)
        return Pivoted(basis, self.real_potential.array, work, ended)

    def _pivot(self, place: Id) -> tuple[Real, Bool[Array, ""]]:
        """Gives its work, and whether anything limited the flow."""
        tree, arc = self.tree, self.arcs.order.arc_at(place)
        tail, head = self.arcs.ends_at(place)
        reduced = at(self.arcs.cost, place) - tree.potential[tail] + tree.potential[head]
        rises, flow = reduced < 0, self.flow[arc]
        down, up = at(self.problem.down, arc) + flow, at(self.problem.up, arc) - flow
        ahead, behind = lax.select(rises, up, down), lax.select(rises, down, up)
        cycle = self._ratio_test(
            lax.select(rises, tail, head), lax.select(rises, head, tail), ahead
        )

        # The subtree below the leaving arc holds one end of the entering arc: the `inner` one.
        swaps, on_way_up = cycle.leaving >= 0, cycle.on_way_up
        inner = lax.select(on_way_up, cycle.target, cycle.origin)
        outer = lax.select(on_way_up, cycle.origin, cycle.target)
        sent_up = lax.select(on_way_up, cycle.amount, -cycle.amount)
        moved = lax.select(swaps, tree.size[cycle.leaving], FIRST)
        above = lax.select(swaps, tree.parent[cycle.leaving], inner)
        blocking = lax.select(swaps, tree.arc[cycle.leaving], place)
        # The blocking arc is full if it points the way that the flow goes, and else empty.
        along = (self.arcs.ends_at(blocking)[0] == cycle.leaving) == on_way_up
        self.moves[place] = 0
        self._put_at_bound(blocking, lax.select(swaps, along, rises))
        self._change_flow(above, cycle.apex, sent_up, -moved)
        self._change_flow(outer, cycle.apex, -sent_up, moved)

        def update_tree() -> None:
            upward, downward = (
                lax.select(on_way_up, behind, ahead),
                lax.select(on_way_up, ahead, behind),
            )
            entering = _Link(place, upward + sent_up, downward - sent_up)
            end = self._rehang(inner, outer, above, moved, entering, sent_up)
            self._shift(inner, end, moved, lax.select(inner == tail, reduced, -reduced))

        self.memory.when(swaps, update_tree)
        shifted = lax.min(moved, self.root - moved)
        work = (
            _PER_PIVOT
            + _PER_ARC * cycle.length.astype(float)
            + _PER_POTENTIAL * shifted.astype(float)
        )
        return work, cycle.amount < _INFINITY

    def _ratio_test(self, origin: Id, target: Id, own: Real) -> _Cycle:
        """Climb from both ends, always from the smaller subtree, until they meet."""
        tree = self.tree

        def climb(x: Id, y: Id, down: Real, low: Id, up: Real, high: Id, length: Id) -> Any:
            first = at(tree.size, x) < at(tree.size, y)
            here, there = at(tree.downward, x), at(tree.upward, y)
            blocks_down, blocks_up = first & (here < down), ~first & (there <= up)
            down, low = lax.select(blocks_down, here, down), lax.select(blocks_down, x, low)
            up, high = lax.select(blocks_up, there, up), lax.select(blocks_up, y, high)
            x, y = (
                lax.select(first, at(tree.parent, x), x),
                lax.select(first, y, at(tree.parent, y)),
            )
            return x != y, x, y, down, low, up, high, length + 1

        apex, _, down, low, up, high, length = self.memory.loop(
            origin != target, climb, origin, target, own, _NONE, _INFINITY, _NONE, FIRST
        )
        on_way_up = (up <= down) & (up < _INFINITY)
        leaving = lax.select(on_way_up, high, low)
        return _Cycle(origin, target, apex, lax.min(down, up), leaving, on_way_up, length)

    def _put_at_bound(self, place: Id, upper: Bool[Array, ""]) -> None:
        """The bound is copied, so that it holds to the last bit. An artificial arc is dropped."""

        def put() -> None:
            arc = self.arcs.order.arc_at(place)
            self.flow[arc] = lax.select(
                upper, at(self.problem.up, arc), -at(self.problem.down, arc)
            )
            self.moves[place] = lax.select(upper, FALLS, RISES)

        self.memory.when(place >= 0, put)

    def _change_flow(self, node: Id, apex: Id, sent_up: Real, growth: Id) -> None:
        """On the path up to the apex, whose subtrees also gain `growth` nodes."""
        tree = self.tree

        def step(x: Id) -> Any:
            tree.upward[x] = at(tree.upward, x) - sent_up
            tree.downward[x] = at(tree.downward, x) + sent_up
            tree.size[x] = at(tree.size, x) + growth
            return at(tree.parent, x) != apex, at(tree.parent, x)

        self.memory.loop(node != apex, step, node)

    def _rehang(
        self, inner: Id, outer: Id, above: Id, moved: Id, entering: _Link, sent_up: Real
    ) -> Id:
        """Hang the subtree from `outer` by the entering arc, and give its new last node.

        The *stem*, from `inner` up to the leaving arc, turns over. On the thread, each of its nodes
        is then followed by what is left of its old subtree, and that by its old parent.
        """
        tree = self.tree

        def adopt(x: Id, parent: Id, size: Id, link: _Link) -> _Stem:
            last = tree.last[x]
            turned = _Link(tree.arc[x], tree.downward[x] + sent_up, tree.upward[x] - sent_up)
            old = _Stem(
                x, tree.parent[x], turned, tree.size[x], tree.before[x], last, tree.after[last]
            )
            tree.parent[x], tree.size[x] = parent, size
            tree.arc[x], tree.upward[x], tree.downward[x] = link
            return old

        def turn_over(child: _Stem, end: Id) -> Any:
            old = adopt(child.parent, child.node, moved - child.size, child.turned)
            more = old.last != child.last
            self._link(child.left, child.right)
            self._link(end, old.node)
            old = old._replace(right=lax.select(more, old.right, child.right))
            return old.parent != above, old, lax.select(more, old.last, child.left)

        top = adopt(inner, outer, moved, entering)
        top, end = self.memory.loop(top.parent != above, turn_over, top, top.last)
        self._link(top.left, top.right)
        self._rename_last(above, top.last, top.left)
        beyond = tree.after[outer]
        self._link(outer, inner)
        self._link(end, beyond)

        def close(x: Id) -> Any:
            tree.last[x] = end
            return x != inner, at(tree.parent, x)

        self.memory.loop(True, close, top.node)
        self._rename_last(outer, outer, end)
        return end

    def _link(self, first: Id, second: Id) -> None:
        self.tree.after[first], self.tree.before[second] = second, first

    def _rename_last(self, node: Id, old: Id, new: Id) -> None:
        """For a node and its ancestors, as far as their subtrees end in `old`."""
        tree = self.tree

        def step(x: Id) -> Any:
            tree.last[x] = new
            x = at(tree.parent, x)
            return (x >= 0) & (at(tree.last, x) == old), x

        self.memory.loop(at(tree.last, node) == old, step, node)

    def _shift(self, first: Id, last: Id, count: Id, change: Any) -> None:
        """Raise the potentials on a stretch of the thread, or lower all others if they are fewer.

        Each step waits for a load, so two walks from opposite ends take the time of one.
        """
        tree, small = self.tree, 2 * count <= self.root
        x = lax.select(small, first, tree.after[last])
        y = lax.select(small, last, tree.before[first])
        count = lax.select(small, count, self.root + 1 - count)
        change = lax.select(small, change, -change)

        def strides(_: Id, x: Id, y: Id) -> Any:
            nodes: list[Id] = []
            for _step in range(_STRIDE):
                nodes += x, y
                x, y = at(tree.after, x), at(tree.before, y)
            tree.potential.add_at(nodes, change)
            return x, y

        def step(_: Id, x: Id) -> Any:
            tree.potential[x] = at(tree.potential, x) + change
            return (at(tree.after, x),)

        x, _ = self.memory.each(FIRST, lax.div(count, np.int32(2 * _STRIDE)), strides, x, y)
        self.memory.each(FIRST, count & (2 * _STRIDE - 1), step, x)

    def _read_off_tree(self) -> None:
        """The flow on each arc of the tree, and the potentials that make those arcs tight."""
        tree, problem, potential = self.tree, self.problem, self.real_potential
        unit = self.arcs.unit / per_unit(int(self.root))

        def step(x: Id) -> Any:
            place = at(tree.arc, x)
            arc, real = self.arcs.order.arc_at(place), place >= 0
            along = self.arcs.ends_at(place)[0] == x
            upward, downward = at(tree.upward, x), at(tree.downward, x)
            down, up = lax.select(along, downward, upward), lax.select(along, upward, downward)

            def put() -> None:
                # From the nearer bound, which loses the fewer digits.
                low, high = down - at(problem.down, arc), at(problem.up, arc) - up
                self.flow[arc] = lax.select(up < down, high, low)

            self.memory.when(real, put)
            cost = lax.select(along, at(problem.cost, arc), -at(problem.cost, arc))
            height = at(tree.potential, x) - at(tree.potential, self.root)
            level = lax.select(height < -BIG_M // 2, height + BIG_M, height).astype(float) * unit
            above = lax.select(real, potential[at(tree.parent, x)], np.complex128(0))
            potential[x] = plus_real(above, lax.select(real, cost, level))
            return at(tree.after, x) != self.root, at(tree.after, x)

        self.memory.loop(True, step, at(tree.after, self.root))
