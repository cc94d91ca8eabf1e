"""From a nearly optimal point to an exact one, in rounds of whole-array operations.

Near the end of the path each arc is plainly at a bound or plainly free. A spanning forest of the
freest arcs is then an optimal basis: it fixes the potentials, and takes up the error of rounding
the flow on all other arcs. Where optima tie, some of that error may not fit the forest. Short
detours then place what they can, and a new forest of the arcs that are still free the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32

from ..exact import Program, Proposal, detour, kilter_numbers
from ..network import PaddedNetwork, component_means, divergence, drop, route_on_forest, span
from ..runtime.loops import while_loop
from ..runtime.reductions import any_of, only, total
from ..runtime.stages import stage
from ._iterate import Iterate
from ._rounding import rounded, rounded_potential

# Beyond this many forests another pass is cheaper.
_TURNS = 12
# The rounding of a real reduced cost, as a share of the largest potential.
_NOISE = 2.0**-44


class _Settling(NamedTuple):
    flow: Float64[Array, " arcs"]
    shift: Float64[Array, " nodes"]
    """What the first forest adds to the potentials."""
    slack: Float64[Array, " arcs"]
    """How far the flow on each tight arc is from its nearer bound."""
    excess: Float64[Array, " nodes"]
    unplaced: Float64[Array, ""]
    turns: Int32[Array, ""]
    again: Bool[Array, ""]


@stage()
def forest_crossover(network: PaddedNetwork, program: Program, iterate: Iterate) -> Proposal:
    """Round an iterate. It is `finished` if no excess and no arc out of kilter is seen."""
    centred = iterate.potential - component_means(network, iterate.potential)
    flow, potential, free, slack = rounded(network, program, iterate._replace(potential=centred))
    fraction, reduced = centred - potential, program.cost - drop(network, potential)

    def admissible(flow: Array) -> Array:
        flow = jnp.where(program.whole_amounts, jnp.round(flow), flow)
        return jnp.clip(flow, -program.down, program.up)

    wanted = program.whole_amounts & ~iterate.diverged & (program.budget > 0)

    def settle(state: _Settling) -> _Settling:
        forest = span(network, state.slack > 0, state.slack, reduced - drop(network, fraction))
        first_shift = rounded_potential(program, fraction + forest.shift)
        shift = jnp.where(state.turns == 0, first_shift, state.shift)
        flow = admissible(state.flow + route_on_forest(network, forest, state.excess))

        # The forest's flow is cut off at the bounds, and what is cut looks for another tight way.
        tight = (reduced == drop(network, shift)) | (free & ~program.whole_costs)
        tight &= network.tail != network.head
        down, up = (jnp.where(tight, x, 0) for x in (program.down + flow, program.up - flow))
        excess = program.supply - divergence(network, flow)
        change, excess = detour(network, down, up, excess, wanted)
        unplaced = only(total(jnp.abs(excess)))
        again = wanted & (unplaced > 0) & (unplaced < state.unplaced) & (state.turns < _TURNS)
        slack = jnp.minimum(down + change, up - change)
        return _Settling(
            admissible(flow + change), shift, slack, excess, unplaced, state.turns + 1, again
        )

    start = _Settling(
        flow=flow,
        shift=jnp.zeros_like(potential),
        slack=jnp.where(free, slack, 0),
        excess=program.supply - divergence(network, flow),
        unplaced=jnp.array(jnp.inf, float),
        turns=jnp.int32(0),
        again=jnp.array(True),
    )
    end = while_loop(lambda state: state.again, settle, start)
    final = reduced - drop(network, end.shift)
    noise = jnp.where(program.whole_costs, 0, _NOISE * jnp.abs(potential).max())
    kilter = kilter_numbers(final, program.down + end.flow, program.up - end.flow)
    out_of_kilter = (kilter > 0) & (jnp.abs(final) > noise)
    finished = (end.unplaced <= 2 * program.tolerance) & ~any_of(out_of_kilter)
    no_cut = jnp.zeros(network.num_nodes, bool)
    return Proposal(end.flow, potential, no_cut, finished, end.shift, iterate.steps)
