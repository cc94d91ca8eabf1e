"""From a program to the first point of `PredictorCorrector`, and from its last point back.

Points are in units of the program's typical amount and cost. On a large graph in the CPU's layout
they are also in the order of elimination, in blocks, and in a shard for each core.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float32, Float64

from ...cholesky import numbering
from ...exact import Program
from ...network import PaddedNetwork
from ...runtime.arrays import take
from ...runtime.stages import stage
from ...tree import RUN, Grounded, Strips
from .._iterate import Iterate
from ._passes import BLOCK
from ._system import Bound, Given, Shard, flow_of

Order = Strips | Grounded | None
"""The layout whose order the nodes and the arcs take, unless they are left as given."""

# Cutting the bounds off at these keeps every product within the range of float32.
_NARROWEST, _WIDEST = 1e-14, 1e12
# An arc starts nearer its bound once its reduced cost exceeds this many typical ones.
_DEAR = 8
# A start keeps as far from its bounds as its flows and duals may be wrong. A small change of the
# costs can swap a basic arc and so move much flow, and one of the amounts likewise moves duals.
_FLOW_PER_COST, _COST_PER_FLOW = 100, 10
# An old optimum need not be central, and a very wrong one is no worse than a cold start.
_WARM_RANGE = 1e-4, 0.3
# Below this μ, a point that is made again is too far off the path, and its steps stall.
_LEAST_RESUMED = 1e-6


class Margins(NamedTuple):
    """How far the first point keeps from the bounds."""

    slack: Float64[Array, ""]
    dear: Float64[Array, ""]
    """The reduced cost beyond which an arc starts nearer."""
    barrier: Float32[Array, ""]


def margins_for(program: Program, last: Iterate) -> Margins:
    slack, dear, barrier = jnp.ones(()), jnp.full((), _DEAR, float), jnp.ones(())
    if program.start is not None and (drift := program.start.drift) is not None:
        flow_error = jnp.maximum(_FLOW_PER_COST * drift.cost, drift.amount)
        dual_error = jnp.maximum(_COST_PER_FLOW * drift.amount, drift.cost)
        slack = jnp.where(drift.usable, jnp.clip(flow_error, *_WARM_RANGE), slack)
        dear = jnp.where(drift.usable, jnp.clip(dual_error, *_WARM_RANGE), dear)
        barrier = jnp.where(drift.usable, slack * dear, barrier)
    # These margins make the point of a pause again, or an earlier one if that leaves little room.
    paused = last.pause > 0
    resumed = jnp.maximum(last.pause / (program.amount_scale * program.cost_scale), _LEAST_RESUMED)
    slack, dear = (jnp.where(paused, jnp.sqrt(resumed), x) for x in (slack, dear))
    return Margins(slack, dear, jnp.where(paused, resumed, barrier).astype(jnp.float32))


def in_order(order: Order, values: Float64[Array, " nodes"]) -> Float64[Array, " nodes"]:
    return values if order is None else take(values, numbering(order).node)


def is_live(program: Program) -> Bool[Array, "*arcs"]:
    return program.down + program.up > _NARROWEST * program.amount_scale


@stage(static=("cores",), light=True)
def first_shard(
    network: PaddedNetwork,
    order: Order,
    program: Program,
    flow: Float64[Array, " arcs"],
    potential: Float64[Array, " nodes"],
    margins: Margins,
    cores: int,
    core: np.uint32,
) -> tuple[Given, Shard]:
    """Near this flow, with all products of slack and dual equal. The potentials are the point's."""
    tail, head, cost, down, up = network.tail, network.head, program.cost, program.down, program.up
    real: Bool[Array, "blocks arcs"] | bool = True
    if order is not None:
        arc, _, vertex = numbering(order)
        size = -(-arc.size // (cores * BLOCK)) * BLOCK
        paired = isinstance(order, Strips) and order.is_paired
        place = core * size + jnp.arange(size, dtype=np.uint32)
        place = place.reshape((-1, 2, RUN) if paired else (-1, BLOCK))
        real, own = place < arc.size, take(arc, jnp.minimum(place, arc.size - 1))
        edges = own[:, 0] if paired else own
        tail, head = (take(vertex, take(ends, edges)) for ends in (tail, head))
        cost, down, up, flow = (take(values, own) for values in (cost, down, up, flow))

    live = real & is_live(program._replace(down=down, up=up))
    amount, cost = program.amount_scale, cost / program.cost_scale
    down, up = (jnp.where(live, jnp.minimum(x / amount, _WIDEST), 0) for x in (down, up))
    given = Given(tail, head, cost, live, limits=(down, up))
    span, reduced = down + up, cost - given.drop(potential)
    margin = jnp.minimum(span / 2, margins.slack / jnp.maximum(1, jnp.abs(reduced) / margins.dear))

    def side(slack: Array) -> Bound:
        slack = jnp.where(live, jnp.maximum(jnp.minimum(slack, span - margin), margin), 1)
        return Bound(slack.astype(jnp.float32), margins.barrier / slack.astype(jnp.float32))

    shard = Shard.of(side(down + flow / amount), side(up - flow / amount), potential.size)
    return given, shard


def as_given(
    order: Order,
    givens: Sequence[Given],
    shards: Sequence[Shard],
    potential: Float64[Array, " nodes"],
) -> tuple[Float64[Array, " arcs"], Float64[Array, " nodes"]]:
    """A point's flow and potentials, in the program's own order."""
    flows = [flow_of(given, shard.bounds) for given, shard in zip(givens, shards, strict=True)]
    if order is None:
        return flows[0], potential
    arc, _, vertex = numbering(order)
    flow, size = jnp.zeros(arc.size), flows[0].size
    for start, own in zip(range(0, arc.size, size), flows, strict=False):
        places = arc[start : start + size]
        flow = flow.at[places].set(own.ravel()[: places.size], mode="promise_in_bounds")
    return flow, take(potential, vertex)
