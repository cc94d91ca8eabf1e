"""Two rules that choose the entering arc, inside the kernel.

An arc's *violation* is the size of its reduced cost, if it may move the way that this pays, and
else zero. Its *key* is that violation, rounded up, with the arc's place in the low bits. So the
greatest key names the worst arc.
"""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int64, Integer

from ...network import Bipartite
from ...runtime.arrays import take
from ...runtime.heap import Heap
from ...runtime.kernels import read
from ...runtime.memory import FIRST, Cells, Id, Memory, Real, at
from ._basis import BIG_M, LANES, Arcs, per_unit, pick

Key = Int64[Array, ""]
_Lanes = Int64[Array, "*lanes"]
_NO_KEY = np.int64(0)
# The work of a pivot is averaged over about this many.
_RECENT = 32
# A block has this many times √(work of a pivot · √arcs) arcs. A matrix is priced with no gathers,
# and its arcs in a block leave few nodes, so it repays longer blocks.
_BLOCK, _MATRIX_BLOCK = 0.5, 3.0
# A block with no arc to enter multiplies M by 1 + _M_GROWTH · (its share of all the rows).
_M_GROWTH = 16.0
# Making a list may take this many times the work of the last list's pivots.
_LIST_EFFORT = 4.0
# A list is dropped once its pivots have taken this many times the work of pricing every row.
_LIST_LIFE = 3.0


class Pricing(abc.ABC):
    """A rule, which prices the rows of arcs in turn, round and round."""

    def __init__(self, memory: Memory, arcs: Arcs, moves: Cells, potential: Cells) -> None:
        self.memory, self.arcs, self.moves, self.potential = memory, arcs, moves, potential
        self.rows, self._next = arcs.order.rows, memory.variables(row=FIRST)
        self._low_bits = np.int64(2 ** arcs.cost.size.bit_length() - 1)

    @abc.abstractmethod
    def entering(self, last_work: Real) -> tuple[Key, Id]:
        """The key of an arc that `violates`, if any does, and how many rows were priced."""

    def violates(self, key: Key) -> Bool[Array, ""]:
        return key > self._low_bits

    def place_of(self, key: Int64[Array, "*lanes"]) -> Integer[Array, "*lanes"]:
        return (key & self._low_bits).astype(np.int32)

    def _next_row(self) -> Int64[Array, " lanes"]:
        row = self._next.row
        self._next.row = lax.select(row + 1 < self.rows, row + 1, FIRST)
        first, ends, potential = row * LANES, self.arcs.ends, self.potential.array
        if isinstance(ends, Bipartite):
            tail, head = self.arcs.ends_at(first)
            drop = at(potential, tail) - read(potential, head, LANES)
        else:
            tails, heads = (take(potential, read(values, first, LANES)) for values in ends)
            drop = tails - heads
        cost, moves = (read(x, first, LANES) for x in (self.arcs.cost, self.moves.array))
        return self._key(first + lax.iota(np.int32, LANES), cost - drop, moves)

    def _keys_at(self, places: Integer[Array, "*lanes"]) -> Int64[Array, "*lanes"]:
        tails, heads = (pick(self.potential.array, end) for end in self.arcs.ends_at(places))
        cost, moves = (pick(x, places) for x in (self.arcs.cost, self.moves.array))
        return self._key(places, cost - tails + heads, moves)

    def _key(
        self, places: Integer[Array, "*lanes"], reduced: _Lanes, moves: Integer[Array, "*lanes"]
    ) -> _Lanes:
        violation = self._violation(reduced, moves.astype(np.int64))
        return (violation + self._low_bits) & ~self._low_bits | places.astype(np.int64)

    def _violation(self, reduced: _Lanes, moves: _Lanes) -> _Lanes:
        # max(-reduced if it may rise, reduced if it may fall), by masks of all ones or none.
        return lax.max(-reduced & -(moves & 1), reduced & -(moves >> 1))


class BlockSearch(Pricing):
    """Far from the optimum: the worst arc of a block of rows, or of those kept from earlier blocks.

    Each lane keeps one candidate. A longer block gives fewer pivots, so it grows with their work.

    Arcs are priced as if a deficit cost M, which begins near the dearest cost and grows to `BIG_M`
    while no arc is found. Near deficits are then met first, and less flow is sent back later.
    """

    def __init__(self, memory: Memory, arcs: Arcs, moves: Cells, potential: Cells) -> None:
        super().__init__(memory, arcs, moves, potential)
        self.now = memory.variables(
            work=np.float64(0),
            candidates=jnp.zeros(LANES, np.int64),
            m=np.int64(per_unit(potential.array.size - 1)),
        )

    def entering(self, last_work: Real) -> tuple[Key, Id]:
        now, rows = self.now, self.rows
        now.work += (last_work - now.work) / _RECENT
        factor = _MATRIX_BLOCK if isinstance(self.arcs.ends, Bipartite) else _BLOCK
        arcs = factor * lax.sqrt(now.work * lax.sqrt(LANES * rows.astype(float)))
        block = lax.min((arcs / LANES).astype(np.int32) + 1, rows)
        growth = 1 + _M_GROWTH * block / rows.astype(float)

        def price(_: Id) -> None:
            now.candidates = lax.max(now.candidates, self._next_row())

        def search(_: Key, seen: Id, seen_in_full: Id) -> Any:
            self.memory.each(FIRST, block, price)
            key = now.candidates.max()
            seen_in_full += lax.select(now.m == BIG_M, block, FIRST)
            grown = lax.min(growth * now.m, float(BIG_M)).astype(np.int64)
            now.m = lax.select(self.violates(key), now.m, grown)
            return ~self.violates(key) & (seen_in_full < rows), key, seen + block, seen_in_full

        now.candidates = self._keys_at(self.place_of(now.candidates))
        return self.memory.loop(True, search, _NO_KEY, FIRST, FIRST)[:2]

    def _violation(self, reduced: _Lanes, moves: _Lanes) -> _Lanes:
        """It may be negative, which counts as none."""
        full = super()._violation(reduced, moves)
        return lax.select(full > BIG_M // 2, full - (BIG_M - self.now.m), full)


class WorstFirst(Pricing):
    """Near the optimum: a list of the worst arc of each row, taken from the worst down.

    Few arcs violate, and each pivot may move many potentials, so a good choice repays a long
    search. The first list takes every row.
    """

    def __init__(self, memory: Memory, arcs: Arcs, moves: Cells, potential: Cells) -> None:
        super().__init__(memory, arcs, moves, potential)
        self.listed = Heap(memory, arcs.cost.size // LANES)
        # The work of the pivots since the last list, which sets the length of the next.
        self.now = memory.variables(work=np.float64(np.inf))

    def entering(self, last_work: Real) -> tuple[Key, Id]:
        memory, now, listed, rows = self.memory, self.now, self.listed, self.rows
        now.work += last_work
        listed.clear(now.work > _LIST_LIFE * LANES * rows.astype(float))

        def enlist(seen: Id, wanted: Id) -> Any:
            key = self._next_row().max()
            memory.when(
                self.violates(key), lambda: listed.push(-key.astype(float), self.place_of(key))
            )
            return seen + 1 < lax.select(listed.size > 0, wanted, rows), seen + 1, wanted

        def next_listed(_: Key) -> Any:
            _, place = listed.pop()
            key = self._keys_at(place)
            return ~self.violates(key) & (listed.size > 0), key

        def search(*_: Any) -> Any:
            empty = listed.size == 0
            wanted = lax.min(_LIST_EFFORT / LANES * now.work, rows.astype(float))
            now.work = lax.select(empty, np.float64(0), now.work)
            seen, _ = memory.loop(empty, enlist, FIRST, wanted.astype(np.int32))
            (key,) = memory.loop(listed.size > 0, next_listed, _NO_KEY)
            return ~self.violates(key) & ~empty, key, seen

        return memory.loop(True, search, _NO_KEY, FIRST)
