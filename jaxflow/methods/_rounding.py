"""Rounding an iterate, with which either crossover begins."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ..exact import Program
from ..network import PaddedNetwork, drop
from ..runtime.arrays import scramble
from ._iterate import Iterate, resolution

# One threshold for all potentials keeps whole differences. This one is far from the halves and
# thirds that symmetric problems give.
_THRESHOLD = 0.381966011


class Rounded(NamedTuple):
    """A flow within the bounds and potentials, both whole where the data is. Excess may be left."""

    flow: Float64[Array, " arcs"]
    potential: Float64[Array, " nodes"]
    free: Bool[Array, " arcs"]
    """The arcs that were not put at a bound."""
    slack: Float64[Array, " arcs"]
    """How far the iterate's flow was from its nearer bound."""


def rounded(network: PaddedNetwork, program: Program, iterate: Iterate) -> Rounded:
    """An arc goes to a bound if its slack there is less than its reduced cost, in like units."""
    unit = resolution(program, iterate.flow)
    pull = (program.cost - drop(network, iterate.potential)) * (unit.amount / unit.cost)
    down, up = program.down + iterate.flow, program.up - iterate.flow
    falls, rises = down <= jnp.maximum(pull, 0), up <= jnp.maximum(-pull, 0)
    free = ~falls & ~rises

    # Rounded to nearest, a smooth flow errs the same way on all the arcs of a long cut.
    dither = (scramble(network.num_arcs, 99) - 0.5) / 1024
    flow = jnp.where(program.whole_amounts, jnp.floor(iterate.flow + dither), iterate.flow)
    flow = jnp.where(free, flow, jnp.where(falls, -program.down, program.up))
    flow = jnp.clip(flow, -program.down, program.up)
    return Rounded(flow, rounded_potential(program, iterate.potential), free, jnp.minimum(down, up))


def rounded_potential(
    program: Program, potential: Float64[Array, " nodes"]
) -> Float64[Array, " nodes"]:
    return jnp.where(program.whole_costs, jnp.floor(potential + _THRESHOLD), potential)
