"""Mehrotra's method from an infeasible start, in units of the typical amount and cost.

Values on arcs are float32. Each is positive and matters only relative to itself, so its rounding
is a small slip of centrality that the next step corrects. Values on nodes are float64, for their
differences matter.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float32, Float64, Int32

from ...cholesky import AnyLayout, Factor, empty_factor, products_per_arc, renumbered
from ...exact import Program
from ...runtime.loops import while_loop
from ...runtime.progress import is_watched, report
from ...runtime.reductions import count, largest, together
from ...runtime.stages import repeat, stage, tracing
from ...runtime.threads import side_by_side
from ...tree import Tables
from .._interior import InteriorPoint
from .._iterate import Iterate, resolution
from .._method import DEFAULT_STEPS
from ._first_point import Margins, Order, as_given, first_shard, in_order, is_live, margins_for
from ._mehrotra import mean_product, mehrotra_step
from ._passes import Arcs, is_large
from ._system import Course, Given, Rules, Shard, System

_Scalar = Float32[Array, ""]
_Nodes = Float64[Array, " nodes"]

# Bolder clipping diverges on meshes, unless correctors leave fewer arcs to clip.
_PLAIN = Rules(to_boundary=0.9995, clipped=0.8, beyond_safe=15)
# Correctors stop once a step is long, so clipping must not hide from them the arcs that block it.
_CORRECTED = _PLAIN._replace(clipped=0.9, beyond_safe=6, correctors=3)
# Fewer arcs seldom block a step. A GPU would have to wait to learn whether to correct again.
_CORRECTED_ARCS = 2**13
# Beyond this length a corrector gains less than its solve costs, unless a factorisation takes so
# many products for each arc that it costs more than about five solves.
_LONG_ENOUGH, _DEAR_FACTOR = 0.8, 4000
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
_PAUSE_NODES, _PAUSE_BARRIER, _PAUSE_UNDECIDED = 2**18, 1e-5, 0.05
# Outside `jit`, Python regains control after this many steps, or steps times arcs. Each return
# costs a fresh work space, and each delay the answer to Ctrl-C.
_LEAST_STRIDE, _STRIDE_ARCS = 2, 2**19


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
        on_cpu = tables.platform == "cpu"
        rules = _CORRECTED if on_cpu and arcs >= _CORRECTED_ARCS else _PLAIN
        rules = rules._replace(counts_undecided=on_cpu)
        setting, state, margins = _begin(order, program, last)
        near = last.flow, state.system.potential, margins
        first = functools.partial(first_shard, network, order, program, *near, cores)
        work = {core: functools.partial(first, np.uint32(core)) for core in range(cores)}
        givens, shards = zip(*side_by_side(work), strict=True)
        storage = empty_factor(layout, jnp.float32) if sharing else _empty_factor(layout)

        def advance(point: _Point) -> _Point:
            if tracing() or sharing:
                point = _step(givens, layout, setting, point, arcs, rules)
            else:
                steps = 1 if is_watched() else max(_LEAST_STRIDE, _STRIDE_ARCS // arcs)
                point = _advance(givens, layout, setting, point, arcs, rules, steps)
            report(point.state.steps, point.state.system.barrier)
            return point

        point = repeat(lambda point: point.state.running, advance, _Point(shards, storage, state))
        return _as_iterate(order, setting, givens, point.shards, point.state)


class _Setting(NamedTuple):
    """What every step needs of a program."""

    program: Program
    """Its scalars alone."""
    supply: _Nodes
    ceiling: Float64[Array, ""]
    haste: _Scalar
    """The factor on the limits for a pause, or zero if there is to be none."""
    long_enough: _Scalar


class _State(NamedTuple):
    system: System
    regularisation: _Scalar
    infeasibility: _Scalar
    """The share of the starting residuals that is left."""
    steps: Int32[Array, ""]
    running: Bool[Array, ""]
    diverged: Bool[Array, ""]
    paused: Bool[Array, ""]


class _Point(NamedTuple):
    shards: tuple[Shard, ...]
    factor: Factor
    """Carried only so that its storage is used again."""
    state: _State


@stage(light=True)
def _begin(order: Order, program: Program, last: Iterate) -> tuple[_Setting, _State, Margins]:
    dearest, arcs = together(largest(jnp.abs(program.cost)), count(is_live(program)))
    products = 0 if order is None else products_per_arc(order)
    # At `_DEAR_FACTOR`, the factorisation is about two thirds of a step.
    haste = (1 + 2 * products / _DEAR_FACTOR) * (_PAUSE_NODES / program.supply.size) ** 0.5
    setting = _Setting(
        jax.tree.map(lambda x: None if jnp.ndim(x) else x, program._replace(start=None)),
        in_order(order, program.supply) / program.amount_scale,
        _DIVERGED * program.supply.size * jnp.maximum(1, dearest / program.cost_scale),
        jnp.where(last.pause == 0, haste, 0).astype(jnp.float32),
        jnp.where(products > _DEAR_FACTOR, _CORRECTED.clipped, _LONG_ENOUGH).astype(jnp.float32),
    )
    margins, no = margins_for(program, last), jnp.array(False)
    potential = in_order(order, last.potential) / program.cost_scale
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


def _tolerated_ties(program: Program, potential: _Nodes) -> _Scalar:
    """The strongest ties to the ground that carry no more than the program's tolerance.

    Rounded data may be infeasible by that much. Were the ties to fade further, the potentials would
    diverge along each such cut, and lose the digits of the costs.
    """
    carried = program.amount_scale * jnp.abs(potential).sum()
    return jnp.where(carried > 0, program.tolerance / carried, 0).astype(jnp.float32)


@stage(light=True)
def _empty_factor(layout: AnyLayout) -> Factor:
    return empty_factor(layout, jnp.float32)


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
        target=jnp.float32(0),
        ground=jnp.maximum(regularisation, _NODE_PROXIMAL * size / potential.size),
        proximal=_ARC_PROXIMAL / size,
        flow_scale=size,
        long_enough=setting.long_enough,
    )


@stage(static=("arcs", "rules"), donate=("point",))
def _advance(
    givens: Sequence[Given],
    layout: AnyLayout,
    setting: _Setting,
    point: _Point,
    arcs: int,
    rules: Rules,
    steps: int,
) -> _Point:
    last = point.state.steps + steps
    step = functools.partial(_step, givens, layout, setting, arcs=arcs, rules=rules)
    return while_loop(lambda at: at.state.running & (at.state.steps < last), step, point)


def _step(
    givens: Sequence[Given],
    layout: AnyLayout,
    setting: _Setting,
    point: _Point,
    arcs: int,
    rules: Rules,
) -> _Point:
    shards, factor, state = point
    step = mehrotra_step(givens, shards, arcs, layout, state.system, rules, factor)
    state = _next_state(setting, state, step.course, step.products, step.undecided)
    return _Point(step.shards, step.factor, state)


@stage(donate=("state",), light=True)
def _next_state(
    setting: _Setting,
    state: _State,
    course: Course,
    products: Sequence[Arcs],
    undecided: Sequence[Arcs],
) -> _State:
    """The state after a step, and whether that was the last."""
    program, old = setting.program, state.system
    barrier = mean_product(products, old.bounds)
    barrier = jnp.where(barrier > 0, barrier, _STALLED_FADE * old.barrier)
    fade = jnp.where(barrier < old.barrier, barrier / old.barrier, _STALLED_FADE)
    length = jnp.minimum(course.primal_length, course.dual_length)
    potential = old.potential + jnp.where(course.finite, course.dual_length * course.potential, 0)
    infeasibility, steps = state.infeasibility * (1 - length), state.steps + 1

    size, feasible = jnp.maximum(1, course.largest_flow), infeasibility <= _FEASIBLE
    unit = resolution(program, program.amount_scale * size)
    depth = jnp.where(length > _SETTLED, 1, _UNSETTLED_DEPTH)
    depth = jnp.where(feasible, depth, _INFEASIBLE_DEPTH)
    reached = barrier * program.amount_scale * program.cost_scale
    diverged = jnp.abs(potential).max() > setting.ceiling
    going = course.finite & (reached > depth * unit.barrier) & ~diverged
    going &= steps < jnp.minimum(program.budget, _PASS_STEPS)
    share = 2 * sum(counts.sum() for counts in undecided) / old.bounds if undecided else jnp.inf
    near = jnp.maximum(barrier / _PAUSE_BARRIER, share / _PAUSE_UNDECIDED) < setting.haste
    kept = jnp.minimum(state.regularisation, _tolerated_ties(program, potential))
    regularisation = jnp.maximum(state.regularisation * fade, kept)
    paused = going & feasible & near
    system = _system(setting, potential, barrier, old.bounds, regularisation, size)
    return _State(system, regularisation, infeasibility, steps, going & ~paused, diverged, paused)


@stage(light=True)
def _as_iterate(
    order: Order, setting: _Setting, givens: Sequence[Given], shards: Sequence[Shard], state: _State
) -> Iterate:
    amount, cost = setting.program.amount_scale, setting.program.cost_scale
    flow, potential = as_given(order, givens, shards, state.system.potential)
    pause = jnp.where(state.paused, amount * cost * state.system.barrier, 0)
    return Iterate(amount * flow, cost * potential, state.steps, state.diverged, pause)
