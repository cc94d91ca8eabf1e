"""From a program to a circulation with a known centred point (Section 3.2, Algorithm 1).

The paper's source and sink are one hub, the tree's ground, which hands each node its supply.
Each node also gets a dear, unlimited *spoke* to the hub and one from it. Spokes do the work of the
paper's two extra copies of each arc: they carry whatever the middle of the box leaves over.
A graph that already has a hub, for a penalty, lends it: that node gets no spokes.

The *coordinates* are the arcs, then the spokes to the hub, then those from it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ...exact import Program
from ...network import PaddedNetwork, divergence, drop
from ...runtime.arrays import add_at
from ...runtime.stages import stage
from ...tree import Grounded, Layout
from .._iterate import Iterate, resolution

Coordinates = Float64[Array, " coordinates"]
Scalar = Float64[Array, ""]

# The first point's centrality is at most the inverse of this.
_HEADROOM = 10


class ArcsAndLayout(NamedTuple):
    """The arcs, and the layout that factors their Laplacian."""

    network: PaddedNetwork
    layout: Layout | Grounded


class PathPoint(NamedTuple):
    """A flow, as its distances to both bounds, and the dual slack s = c - B y."""

    down: Coordinates
    up: Coordinates
    slack: Coordinates


class Circulation(NamedTuple):
    live: Bool[Array, " coordinates"]
    spoke_cost: Scalar
    start: PathPoint
    barrier: Scalar
    """The t at which `start` is centred."""


@stage()
def reduce(system: ArcsAndLayout, program: Program) -> Circulation:
    """Every arc that is not fixed stays: a negative cycle need not lie on a path from s to t."""
    network, span = system.network, program.down + program.up
    free = span > 0
    excess = program.supply - divergence(network, (program.up - program.down) / 2)
    ends = jnp.concatenate([network.tail, network.head])
    used = add_at(jnp.abs(excess), ends, jnp.tile(span, 2)) > 0
    if isinstance(system.layout, Grounded):
        used = used.at[-1].set(False)
    live = jnp.concatenate([free, used, used])

    # Dearer than any path, so that spokes end empty unless the program is infeasible.
    costs = jnp.maximum(jnp.abs(program.cost).max(), program.cost_scale)
    spoke_cost = 4 * jnp.maximum(used.sum(), 1) * costs
    pull = jnp.maximum(spoke_cost * jnp.abs(excess).max(), (jnp.abs(program.cost) * span).max())
    barrier = _HEADROOM / 2 * jnp.maximum(pull, costs * program.amount_scale)
    spokes = barrier / spoke_cost + jnp.concatenate([excess, -excess]) / 2
    start = PathPoint(
        down=jnp.where(live, jnp.concatenate([span / 2, spokes]), 1),
        up=jnp.where(live, jnp.concatenate([span / 2, jnp.full_like(spokes, jnp.inf)]), 1),
        slack=jnp.where(
            live, jnp.concatenate([program.cost, jnp.full_like(spokes, spoke_cost)]), 0
        ),
    )
    return Circulation(live, spoke_cost, start, barrier)


def outflow(network: PaddedNetwork, flow: Coordinates) -> Float64[Array, " nodes"]:
    """Bᵀ flow, without the hub's row."""
    arcs, leaving, entering = split(network, flow)
    return divergence(network, arcs) + leaving - entering


def drops(network: PaddedNetwork, potential: Float64[Array, " nodes"]) -> Coordinates:
    """B potential, with the hub at zero."""
    return jnp.concatenate([drop(network, potential), potential, -potential])


def split(network: PaddedNetwork, values: Array) -> list[Array]:
    """The arcs, the spokes to the hub, and the spokes from it."""
    return jnp.split(values, [network.num_arcs, network.num_arcs + network.num_nodes])


def flow_of(network: PaddedNetwork, program: Program, live: Array, point: PathPoint) -> Coordinates:
    """The flow, measured from the bound that loses fewer digits."""
    down, up = point.down[: network.num_arcs], point.up[: network.num_arcs]
    lower = jnp.maximum(down, program.down) <= jnp.maximum(up, program.up)
    arcs = jnp.where(lower, down - program.down, program.up - up)
    return jnp.where(live, jnp.concatenate([arcs, point.down[network.num_arcs :]]), 0)


@stage()
def as_iterate(
    network: PaddedNetwork,
    program: Program,
    live: Array,
    point: PathPoint,
    barrier: Scalar,
    steps: Array,
) -> Iterate:
    """The spokes' slacks give the potentials, and a spoke still in use shows infeasibility."""
    flow, leaving, entering = split(network, flow_of(network, program, live, point))
    _, out_slack, in_slack = split(network, point.slack)
    unit = resolution(program, flow)
    stranded = jnp.abs(leaving - entering).max() > 1e-2 * unit.amount
    diverged = stranded & (barrier < unit.amount * (out_slack + in_slack).max() * 1e-3)
    return Iterate(flow, (in_slack - out_slack) / 2, steps, diverged, jnp.zeros(()))
