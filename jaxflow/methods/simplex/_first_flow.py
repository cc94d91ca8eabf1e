"""The flow from which a cold simplex begins: none, or with the arcs that pay at their bounds.

An arc *pays* if its cost is negative the way that it has room. Where most such arcs end full, as in
a circulation, filling them one pivot at a time takes long cycles and up to 70 times as long.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float64

from ...exact import Program
from ...network import Bipartite, PaddedNetwork, divergence
from ...runtime.reductions import any_of, count, largest, only, together, total

_Flow = tuple[Float64[Array, " arcs"], Float64[Array, " nodes"]]
"""With the excess that it leaves."""

# More room than this many typical amounts stands for no limit, and filling it would lose digits.
_ROOMY = 2.0**8
# The rounding of a real excess may be routed over any arc. So none may cost this many times more
# than the filled arcs gain.
_DEAR = 2.0**16


def room_to_rise(program: Program) -> Float64[Array, " arcs"]:
    """`up`, but infinite on the arcs that are known to have no limit."""
    unlimited = program.unlimited
    return program.up if unlimited is None else jnp.where(unlimited, jnp.inf, program.up)


def first_flow(network: PaddedNetwork, program: Program) -> _Flow:
    """Of k arcs that are filled, about u = (the excess that they add) / (twice their mean flow)
    must be emptied again. So they are filled if u ≤ max(k / 2, nodes)."""
    cost, supply, up = program.cost, program.supply, room_to_rise(program)
    none = jnp.zeros_like(cost), supply
    if isinstance(network, Bipartite):
        return none
    room = jnp.where(cost < 0, up, jnp.where(cost > 0, program.down, 0))

    def filled() -> _Flow:
        span = program.down + up
        limited = (span > 0) & (span < jnp.inf)
        logs, spans = together(total(jnp.log(jnp.where(limited, span, 1))), count(limited))
        most = only(largest(jnp.abs(supply)))
        typical = jnp.where(most > 0, most, jnp.exp(logs / jnp.maximum(spans, 1)))
        amount = jnp.where(room <= _ROOMY * typical, room, 0)
        flow = -jnp.sign(cost) * amount
        excess = supply - divergence(network, flow)
        moved, arcs, gain, dearest = together(
            total(amount), count(amount > 0), total(-cost * flow), largest(jnp.abs(cost), span > 0)
        )
        added = only(total(jnp.abs(excess) - jnp.abs(supply)))
        repays = added * arcs <= moved * jnp.maximum(arcs, 2 * supply.size)
        repays &= program.whole_amounts | (dearest * moved <= _DEAR * gain)
        return jnp.where(repays, flow, 0), jnp.where(repays, excess, supply)

    return lax.cond(any_of(room > 0), filled, lambda: none)
