"""A lattice as a residual graph with no tables: neighbours are found by arithmetic."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32

from ...exact import StandardForm, kilter_numbers, verify, widen
from ...network import PaddedNetwork
from ...runtime.arrays import take
from ...runtime.memory import Cells, Id, Real, at
from ...runtime.reductions import all_of, largest, only, together, total
from ...runtime.stages import stage
from ._residual import along

# Whole costs below this are held to an exact optimum: float64 has room for their sums.
WHOLE_COSTS = 2.0**47
# The search rounds real costs down, so it is held to gap ≤ _RELATIVE_GAP · objective.
_RELATIVE_GAP = 5e-10
# And each edge with flow to |reduced cost| ≤ _EDGE_SHARE · cost, the rounding of a float32 weight.
_EDGE_SHARE = 2.0**-24


class Lattice(NamedTuple):
    """Rows of nodes, wound on a torus. Flow may go either way on an edge, with no limit.

    Edge `2v` joins node `v` to `v + 1`, and edge `2v + 1` joins it to `v + width`, both modulo the
    number of nodes. A whole flow `f` on an edge costs `cost · abs(f)`.
    """

    cost: Float64[Array, " 2*nodes"]
    """Not negative; infinity closes an edge."""
    width: Id

    def places(self, node: Id) -> tuple[Id, Id]:
        return jnp.int32(0), jnp.int32(4)

    def follow(self, node: Id, place: Id) -> tuple[Id, Id]:
        stride, forward = self._stride(place), place & 1 == 0
        other = self._wrap(node + lax.select(forward, stride, -stride))
        return 4 * lax.select(forward, node, other) + place, other

    def origin(self, half: Id) -> Id:
        return self._wrap((half >> 2) + (half & 1) * self._stride(half))

    def offer(self, flow: Cells, half: Id) -> tuple[Real, Real]:
        cost, opposed = at(self.cost, half >> 1), -along(half, at(flow, half >> 1)).astype(float)
        cancels = (opposed > 0) & (cost > 0)
        return lax.select(cancels, -cost, cost), lax.select(cancels, opposed, np.float64(np.inf))

    def push(self, flow: Cells, half: Id, amount: Real) -> None:
        flow[half >> 1] = at(flow, half >> 1) + along(half, amount.astype(flow.array.dtype))

    def divergence(self, flow: Int32[Array, " 2*nodes"]) -> Int32[Array, " nodes"]:
        """Outflow minus inflow."""
        right, down = flow[0::2], flow[1::2]
        return right + down - jnp.roll(right, 1) - jnp.roll(down, self.width)

    def _stride(self, half: Id) -> Id:
        return lax.select(half & 2 == 0, jnp.ones_like(half), jnp.full_like(half, self.width))

    def _wrap(self, node: Id) -> Id:
        nodes = np.int32(self.cost.size // 2)
        return node + nodes * (node < 0) - nodes * (node >= nodes)


@stage(static=("exactly",))
def is_optimal(
    lattice: Lattice,
    supply: Int32[Array, " nodes"],
    flow: Int32[Array, " 2*nodes"],
    potential: Float64[Array, " nodes"],
    exactly: bool = False,
) -> Bool[Array, ""]:
    """The verifier's word on a flow, but for the edges below its `resolution`.

    It is shown each edge as the arc down the potential. The opposite arc has no flow, and a
    reduced cost of at least its cost, so it is in kilter. Whole costs count as real where a
    potential is past 2⁵³, unless they must be met `exactly`.
    """
    closed, halves = jnp.isinf(lattice.cost), 2 * jnp.arange(flow.size, dtype=np.int32)
    cost = jnp.where(closed, 0, lattice.cost)
    start, end = lattice.origin(halves), lattice.origin(halves + 1)
    fall = take(potential, start) - take(potential, end)
    forward = jnp.where(fall == 0, flow >= 0, fall > 0)
    tail, head = jnp.where(forward, start, end), jnp.where(forward, end, start)
    network = PaddedNetwork(
        tail.astype(np.uint32), head.astype(np.uint32), jnp.zeros_like(supply, np.uint32)
    )

    zero, bound = jnp.zeros(()), jnp.zeros(flow.size, complex)
    countable = exactly or all_of(jnp.abs(potential) < 2.0**53)
    problem = StandardForm(
        cost=widen(cost),
        supply=widen(supply),
        lower=bound,
        upper=bound + jnp.where(closed, 0, np.inf),
        whole_costs=all_of((cost == jnp.round(cost)) & (cost < WHOLE_COSTS)) & countable,
        whole_amounts=jnp.array(True),
        slack=zero,
        bound_error=zero,
        valid=jnp.array(True),
    )
    amount = jnp.where(forward, flow, -flow)
    left = verify(network, problem, widen(amount), widen(potential))
    kilter = kilter_numbers(left.reduced, left.down, left.up)
    gap, objective = together(
        total(jnp.where(kilter > 0, jnp.abs(left.reduced) * kilter, 0)), total(cost * amount)
    )
    return left.feasible & (gap <= jnp.where(problem.whole_costs, 0, _RELATIVE_GAP * objective))


def resolution(
    lattice: Lattice, flow: Int32[Array, " 2*nodes"], potential: Float64[Array, " nodes"]
) -> Real:
    """The cost below which a flow is in doubt, or zero if each edge is in kilter by its own cost.

    What a cycle through a dearer edge could save is only the rounding of that edge's cost.
    """
    ends = jnp.stack([jnp.roll(potential, -1), jnp.roll(potential, -lattice.width)], 1)
    fall = (potential[:, None] - ends).ravel()
    error = jnp.abs(lattice.cost - jnp.sign(flow) * fall) / _EDGE_SHARE
    return only(largest(error, (flow != 0) & (error > lattice.cost)))
