"""Mehrotra's method from an infeasible start, in units of the typical amount and cost.

Values on arcs are float32. Each is positive and matters only relative to itself, so its rounding
is a small slip of centrality that the next step corrects. Values on nodes are float64, for their
differences matter. On a large graph in the CPU's layout, points are also in the order of
elimination, in blocks, and in a shard for each core.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float32, Float64, Int32

from ...cholesky import AnyLayout, Factor, numbering, products_per_arc, renumbered
from ...exact import Program
from ...network import PaddedNetwork
from ...runtime.arrays import take
from ...runtime.reductions import count, largest, only, together, total
from ...runtime.stages import stage
from ...runtime.threads import side_by_side
from ...tree import RUN, Grounded, Strips, Tables
from .._interior import InteriorPoint
from .._iterate import Iterate, resolution
from .._method import DEFAULT_STEPS
from ._mehrotra import (
    ArcData,
    Bound,
    Direction,
    Rules,
    Shard,
    System,
    flow_of,
    mean_product,
    mehrotra_step,
)
from ._passes import BLOCK, Arcs, is_large
from ._path import follow_path

_Scalar = Float32[Array, ""]
_Nodes = Float64[Array, " nodes"]
_Order = Strips | Grounded | None
"""The layout whose order the nodes and the arcs take, unless they are left as given."""

# Correctors stop once a step is long, so clipping must not hide from them the arcs that block it.
# They are for a CPU: a GPU would have to wait to learn whether to correct again.
_CORRECTED = Rules(0, clipped=0.9, beyond_safe=6, correctors=3, counts_undecided=True)
# A step takes 1 + products / _STEP_PRODUCTS times as long as one with no factorisation, where that
# makes so many products for each arc.
_STEP_PRODUCTS = 2000
# A pass that needs more steps has stalled, and does better to start again at a new scale.
_PASS_STEPS = 150
# Each node is tied to the ground by μ over this many times the nodes. The ties give a program with
# no interior a central path, and keep free potentials near zero.
_REGULARISATION = 16
# A μ that does not fall hints at infeasibility: weaker ties let potentials grow along the cut.
_STALLED_FADE = 0.05
# Proximal terms on arcs and nodes, which bound the rounding error of a solve.
_ARC_PROXIMAL, _NODE_PROXIMAL = 1e-10, 1e-12
# No optimal potentials need more than the longest path, so this far beyond it there are none.
_DIVERGED = 1e3
# The end: this share of the first residuals is left, and a step longer than clipping allows shows
# that arcs have stopped changing sides. Failing the second, or the first, μ goes this much lower.
_FEASIBLE, _SETTLED = 1e-4, _CORRECTED.clipped
_UNSETTLED_DEPTH, _INFEASIBLE_DEPTH = 1e-4, 1e-6
# A step about halves the work that is left for the simplex, so the method pauses when that work is
# down to two steps'. On 2**18 nodes it is, once μ and the share of undecided arcs are below these.
# Both limits rise with the work of a step, and fall as √nodes, with that of a pivot.
_PAUSE_NODES, _PAUSE_BARRIER, _PAUSE_UNDECIDED = 2**18, 1e-5, 0.1
# Outside `jit`, Python regains control after this many steps, or steps times arcs.
_LEAST_STRIDE, _STRIDE_ARCS = 2, 2**19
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


class PredictorCorrector(InteriorPoint):
    """A primal-dual interior point method from an infeasible start.

    Each step factors one Laplacian over the separator tree, and a few dozen steps suffice at any
    size, however far the flow travels.

    Args:
        max_steps: After this many the status is `NOT_CONVERGED`.
        crossover_scans: On the CPU layout, the scans of each arc in which the simplex may make
            the last iterate exact. If it does not, another pass of steps follows.
    """

    max_steps: int = eqx.field(static=True, default=DEFAULT_STEPS)

    def run(self, tables: Tables, program: Program, last: Iterate) -> Iterate:
        network, layout, sharing = tables.network, tables.layout, tables.sharing
        arcs, order, cores = network.num_arcs, None, sharing.cores if sharing else 1
        if sharing or is_large(layout, arcs):
            order, layout = layout, renumbered(layout, sharing)
        rules = _CORRECTED._replace(arcs=arcs) if tables.platform == "cpu" else Rules(arcs)
        setting, state, margins = _begin(order, program, last, isinstance(layout, Grounded))
        near = last.flow, state.system.potential, margins
        first = functools.partial(_first_shard, network, order, program, *near, cores)
        work = {core: functools.partial(first, np.uint32(core)) for core in range(cores)}
        data, shards = zip(*side_by_side(work), strict=True)
        stride = None if sharing else max(_LEAST_STRIDE, _STRIDE_ARCS // arcs)
        shards, state = follow_path(_step, (data, setting), layout, rules, shards, state, stride)
        return _as_iterate(order, setting, data, shards, state)


class _Setting(NamedTuple):
    """What every step needs of a program."""

    program: Program
    """Its scalars alone."""
    supply: _Nodes
    ceiling: Float64[Array, ""]
    pause_scale: _Scalar
    """The factor on the limits for a pause, or zero if there is to be none."""
    pause_barrier: _Scalar


class _State(NamedTuple):
    system: System
    regularisation: _Scalar
    infeasibility: _Scalar
    """The share of the starting residuals that is left."""
    steps: Int32[Array, ""]
    running: Bool[Array, ""]
    diverged: Bool[Array, ""]
    paused: Bool[Array, ""]

    @property
    def barrier(self) -> _Scalar:
        return self.system.barrier


class _Margins(NamedTuple):
    """How far the first point keeps from the bounds."""

    slack: Float64[Array, ""]
    dear: Float64[Array, ""]
    """The reduced cost beyond which an arc starts nearer."""
    barrier: Float32[Array, ""]


@stage(static=("hub",), light=True)
def _begin(
    order: _Order, program: Program, last: Iterate, hub: bool
) -> tuple[_Setting, _State, _Margins]:
    dearest, arcs = together(largest(jnp.abs(program.cost)), count(_is_live(program)))
    products = 0 if order is None else products_per_arc(order)
    scale = (1 + products / _STEP_PRODUCTS) * (_PAUSE_NODES / program.supply.size) ** 0.5
    setting = _Setting(
        jax.tree.map(lambda x: None if jnp.ndim(x) else x, program._replace(start=None)),
        _in_order(order, program.supply) / program.amount_scale,
        _DIVERGED * program.supply.size * jnp.maximum(1, dearest / program.cost_scale),
        jnp.where(last.pause == 0, scale, 0).astype(jnp.float32),
        jnp.float32(_PAUSE_BARRIER * (_scale_without_hub(program) if hub else 1)),
    )
    margins, no = _margins(program, last), jnp.array(False)
    potential = _in_order(order, last.potential) / program.cost_scale
    cold = jnp.float32(1 / (_REGULARISATION * potential.size))
    kept = jnp.where(last.pause > 0, jnp.minimum(cold, _tolerated_ties(program, potential)), 0)
    regularisation = jnp.maximum(margins.barrier * cold, kept)
    bounds = (2 * jnp.maximum(arcs, 1)).astype(jnp.float32)
    system = _system(setting, potential, margins.barrier, bounds, regularisation, jnp.float32(1))
    infeasibility, running = margins.slack.astype(jnp.float32), last.steps < program.budget
    return (
        setting,
        _State(system, regularisation, infeasibility, last.steps, running, no, no),
        margins,
    )


def _scale_without_hub(program: Program) -> Float64[Array, ""]:
    """The graph's own amount times its own cost, in the program's units.

    Those units are inflated by the penalties, and by the hub's supply, which sums all the others.
    """
    cost = jnp.abs(program.cost[: program.cost.size + 1 - program.supply.size])
    costs, priced = together(total(cost), count(cost > 0))
    amount = only(largest(jnp.abs(program.supply[:-1]))) / program.amount_scale
    ratios = jnp.array([amount, costs / jnp.maximum(priced, 1) / program.cost_scale])
    return jnp.where(ratios > 0, jnp.minimum(ratios, 1), 1).prod()


def _tolerated_ties(program: Program, potential: _Nodes) -> _Scalar:
    """The strongest ties to the ground that carry no more than the program's tolerance.

    Rounded data may be infeasible by that much. Were the ties to fade further, the potentials would
    diverge along each such cut, and lose the digits of the costs.
    """
    carried = program.amount_scale * jnp.abs(potential).sum()
    return jnp.where(carried > 0, program.tolerance / carried, 0).astype(jnp.float32)


def _margins(program: Program, last: Iterate) -> _Margins:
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
    return _Margins(slack, dear, jnp.where(paused, resumed, barrier).astype(jnp.float32))


def _in_order(order: _Order, values: Float64[Array, " nodes"]) -> Float64[Array, " nodes"]:
    return values if order is None else take(values, numbering(order).node)


def _is_live(program: Program) -> Bool[Array, "*arcs"]:
    return program.down + program.up > _NARROWEST * program.amount_scale


@stage(static=("cores",), light=True)
def _first_shard(
    network: PaddedNetwork,
    order: _Order,
    program: Program,
    flow: Float64[Array, " arcs"],
    potential: Float64[Array, " nodes"],
    margins: _Margins,
    cores: int,
    core: np.uint32,
) -> tuple[ArcData, Shard]:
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

    live = real & _is_live(program._replace(down=down, up=up))
    amount, cost = program.amount_scale, cost / program.cost_scale
    down, up = (jnp.where(live, jnp.minimum(x / amount, _WIDEST), 0) for x in (down, up))
    data = ArcData(tail, head, cost, live, limits=(down, up))
    span, reduced = down + up, cost - data.drop(potential)
    margin = jnp.minimum(span / 2, margins.slack / jnp.maximum(1, jnp.abs(reduced) / margins.dear))

    def side(slack: Array) -> Bound:
        slack = jnp.where(live, jnp.maximum(jnp.minimum(slack, span - margin), margin), 1)
        return Bound(slack.astype(jnp.float32), margins.barrier / slack.astype(jnp.float32))

    shard = Shard.of(side(down + flow / amount), side(up - flow / amount), potential.size)
    return data, shard


def _system(
    setting: _Setting,
    potential: _Nodes,
    barrier: _Scalar,
    bounds: _Scalar,
    regularisation: _Scalar,
    size: _Scalar,
) -> System:
    return System(
        potential=potential,
        supply=setting.supply - regularisation * potential,
        barrier=barrier,
        bounds=bounds,
        final_barrier=jnp.float32(0),
        ground=jnp.maximum(regularisation, _NODE_PROXIMAL * size / potential.size),
        proximal=_ARC_PROXIMAL / size,
    )


def _step(
    problem: tuple[Sequence[ArcData], _Setting],
    layout: AnyLayout,
    rules: Rules,
    shards: Sequence[Shard],
    state: _State,
    storage: Factor,
) -> tuple[Sequence[Shard], _State, Factor]:
    data, setting = problem
    step = mehrotra_step(data, shards, layout, state.system, rules, storage)
    state = _next_state(setting, state, step.direction, step.products, step.undecided)
    return step.shards, state, step.factor


@stage(donate=("state",), light=True)
def _next_state(
    setting: _Setting,
    state: _State,
    direction: Direction,
    products: Sequence[Arcs],
    undecided: Sequence[Arcs],
) -> _State:
    """The state after a step, and whether that was the last."""
    program, old = setting.program, state.system
    barrier = mean_product(products, old.bounds)
    barrier = jnp.where(barrier > 0, barrier, _STALLED_FADE * old.barrier)
    fade = jnp.where(barrier < old.barrier, barrier / old.barrier, _STALLED_FADE)
    length = jnp.minimum(direction.primal_length, direction.dual_length)
    potential = old.potential + jnp.where(
        direction.finite, direction.dual_length * direction.potential, 0
    )
    infeasibility, steps = state.infeasibility * (1 - length), state.steps + 1

    size, feasible = jnp.maximum(1, direction.largest_flow), infeasibility <= _FEASIBLE
    unit = resolution(program, program.amount_scale * size)
    depth = jnp.where(length > _SETTLED, 1, _UNSETTLED_DEPTH)
    depth = jnp.where(feasible, depth, _INFEASIBLE_DEPTH)
    reached = barrier * program.amount_scale * program.cost_scale
    diverged = jnp.abs(potential).max() > setting.ceiling
    going = direction.finite & (reached > depth * unit.barrier) & ~diverged
    going &= steps < jnp.minimum(program.budget, _PASS_STEPS)
    share = 2 * sum(counts.sum() for counts in undecided) / old.bounds if undecided else jnp.inf
    near = (
        jnp.maximum(barrier / setting.pause_barrier, share / _PAUSE_UNDECIDED) < setting.pause_scale
    )
    kept = jnp.minimum(state.regularisation, _tolerated_ties(program, potential))
    regularisation = jnp.maximum(state.regularisation * fade, kept)
    paused = going & feasible & near
    system = _system(setting, potential, barrier, old.bounds, regularisation, size)
    return _State(system, regularisation, infeasibility, steps, going & ~paused, diverged, paused)


@stage(light=True)
def _as_iterate(
    order: _Order,
    setting: _Setting,
    data: Sequence[ArcData],
    shards: Sequence[Shard],
    state: _State,
) -> Iterate:
    """The last point, in the program's own order and units."""
    flows = [flow_of(own, shard.bounds) for own, shard in zip(data, shards, strict=True)]
    flow, potential, size = flows[0], state.system.potential, flows[0].size
    if order is not None:
        arc, _, vertex = numbering(order)
        flow, potential = jnp.zeros(arc.size), take(potential, vertex)
        for start, own in zip(range(0, arc.size, size), flows, strict=False):
            places = arc[start : start + size]
            flow = flow.at[places].set(own.ravel()[: places.size], mode="promise_in_bounds")
    amount, cost = setting.program.amount_scale, setting.program.cost_scale
    pause = jnp.where(state.paused, amount * cost * state.system.barrier, 0)
    return Iterate(amount * flow, cost * potential, state.steps, state.diverged, pause)
