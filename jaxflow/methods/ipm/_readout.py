"""The result that the float64 iteration's last point gives, in plain floats."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32, UInt32

from ...exact import Wide, plus_real, reduced_cost, slacks, value
from ...network import PaddedNetwork
from ...runtime.arrays import take
from ...runtime.groups import group_maxima
from ...runtime.stages import stage
from ._centre import Setting, Walk
from ._forced import centred, means, separated
from ._newton import inside

_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]


class Centre(NamedTuple):
    """Where the iteration ended. An arc that is on a bound has a slack of zero."""

    flow: _Arcs
    down: _Arcs
    up: _Arcs
    potential: _Nodes
    reduced: _Arcs
    """Of the linear costs alone, with digits that the potentials may not hold."""
    cluster: Int32[Array, " nodes"]
    """Sets of nodes that no change of flow can cross. Potentials have zero mean on each."""
    faint: Bool[Array, " arcs"]
    """Arcs whose slack is too small to bear on any other flow."""


@stage(static=("hub",), light=True)
def read_out(network: PaddedNetwork, setting: Setting, walk: Walk, hub: bool) -> Centre:
    """With no barrier, the potentials must also account for the arcs that are forced."""
    target, point, cluster, cost = walk.target, walk.point, walk.cluster, setting.cost
    flow, potential = value(point.flow), point.potential
    down, up = slacks(point.flow, target.lower, target.upper)
    if target.curve is not None:
        sharp, slope = target.barrier == 0, target.curve(inside(target, flow)).slope
        forced = sharp & walk.verified & ~target.live & (target.upper > target.lower)
        marginal = reduced_cost(network, cost, potential) + slope
        potential = plus_real(potential, separated(network, cluster, forced, up == 0, marginal))
        if hub:
            marginal = reduced_cost(network, cost, potential) + slope
            shift = _towards_hub(setting.parts.label, potential, marginal, down, up)
            potential = plus_real(potential, jnp.where(sharp, shift, 0))
        cluster = jnp.where(sharp, network.component.astype(jnp.int32), cluster)
    level = centred(cluster, potential.real) + centred(cluster, potential.imag)
    reduced = reduced_cost(network, cost, potential)
    return Centre(flow, down, up, level, reduced, cluster, point.held)


def _towards_hub(
    part: UInt32[Array, " nodes"], potential: Wide, marginal: _Arcs, down: _Arcs, up: _Arcs
) -> _Nodes:
    """The shift that brings each part's mean nearest the hub's potential, and keeps it optimal.

    A penalty that is not paid leaves the level open, and one of its own size would hide the drops.
    """
    marginal, down, up = (values[1 - part.size :] for values in (marginal, down, up))

    def room(marginal: _Arcs, slack: _Arcs) -> _Nodes:
        pull = group_maxima(
            part[:-1], jnp.where(slack > 0, -marginal, -jnp.inf), part.size, -jnp.inf
        )
        return jnp.maximum(-take(pull, part), 0)

    wanted = -means(part, value(potential - potential[-1]))
    return jnp.clip(wanted, -room(-marginal, down), room(marginal, up))
