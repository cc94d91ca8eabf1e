"""Mehrotra's method from an infeasible start, in units of the typical amount and cost.

Values on arcs are float32. Each is positive and matters only relative to itself, so its rounding
is a small slip of centrality that the next step corrects. Values on nodes are float64, for their
differences matter.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float32, Float64, Int32

from ...exact import Program
from ...laplacian import Factor, empty_factor
from ...runtime.progress import is_watched, report
from ...runtime.reductions import count, largest, together
from ...runtime.stages import repeat, stage, tracing
from ...tree import Grounded, Layout, PaddedNetwork, Tables, drop
from .._interior import InteriorPoint
from .._iterate import Iterate, resolution
from .._method import DEFAULT_STEPS
from ._mehrotra import Bound, Rules, System, mean_product, mehrotra_step

_Arcs = Float32[Array, " arcs"]
_Scalar = Float32[Array, ""]

_RULES = Rules(to_boundary=0.9995, clipped=True, refinements=0)
# A pass that needs more steps has stalled, and does better to start again at a new scale.
_PASS_STEPS = 150
# Cutting the bounds off at these keeps every product within the range of float32.
_NARROWEST, _WIDEST = 1e-14, 1e12
# An arc starts nearer its bound once its reduced cost exceeds this many typical ones.
_DEAR = 8
# A start keeps as far from its bounds as its flows and duals may be wrong. A small change of the
# costs can swap a basic arc and so move much flow, and one of the amounts likewise moves duals.
_FLOW_PER_COST, _COST_PER_FLOW = 100, 10
# An old optimum need not be central, and a very wrong one is no worse than a cold start.
_WARM_RANGE = 1e-4, 0.3
# Each node is tied to the ground by μ over this many times the nodes. The ties give a program with
# no interior a central path, and keep free potentials near zero.
_REGULARISATION = 16
# A μ that does not fall hints at infeasibility: weaker ties let potentials grow along the cut.
_STALLED_FADE = 0.05
# Proximal terms on arcs and nodes, which bound the rounding error of a solve.
_ARC_PROXIMAL, _NODE_PROXIMAL = 1e-10, 1e-12
# No optimal potentials need more than the longest path, so this far beyond it there are none.
_DIVERGED = 1e3
# The end: this share of the first residuals is left, and a step this long shows that arcs have
# stopped changing sides. Failing the second, and then the first, μ goes this much lower.
_FEASIBLE, _SETTLED = 1e-4, 0.9
_UNSETTLED_DEPTH, _INFEASIBLE_DEPTH = 1e-4, 1e-6
# Outside `jit`, Python regains control after this many steps, or steps times arcs. Each return
# costs a fresh work space, and each delay the answer to Ctrl-C.
_LEAST_STRIDE, _STRIDE_ARCS = 2, 2**19


class PredictorCorrector(InteriorPoint):
    """A primal-dual interior point method from an infeasible start.

    Each step factors one Laplacian over the separator tree, and a few dozen steps suffice at any
    size, however far the flow travels.

    Args:
        max_steps: After this many the status is `NOT_CONVERGED`.
        crossover_scans: On the CPU layout, the scans of each arc in which shortest paths may make
            the last iterate exact. If they do not, another pass of steps follows.
    """

    max_steps: int = eqx.field(static=True, default=DEFAULT_STEPS)

    def run(self, tables: Tables, program: Program) -> Iterate:
        network, layout = tables.network, tables.layout
        scaled, point = _begin(network, layout, program)

        def advance(point: _Point) -> _Point:
            if tracing():
                return _step(network, layout, scaled, point)
            steps = 1 if is_watched() else max(_LEAST_STRIDE, _STRIDE_ARCS // network.num_arcs)
            point = _advance(network, layout, scaled, point, steps)
            report(point.steps, point.barrier)
            return point

        return _as_iterate(scaled, repeat(lambda point: point.running, advance, point))


class _Scaled(NamedTuple):
    """A program in its own units, and what every step needs of it."""

    program: Program
    live: Bool[Array, " arcs"]
    bounds: _Scalar
    ceiling: Float64[Array, ""]


class _Point(NamedTuple):
    lower: tuple[_Arcs, _Arcs]
    """Slacks and duals."""
    upper: tuple[_Arcs, _Arcs]
    potential: Float64[Array, " nodes"]
    factor: Factor
    """Carried only so that its storage is used again."""
    barrier: _Scalar
    regularisation: _Scalar
    infeasibility: _Scalar
    """The share of the starting residuals that is left."""
    steps: Int32[Array, ""]
    running: Bool[Array, ""]
    diverged: Bool[Array, ""]


@stage(light=True)
def _begin(
    network: PaddedNetwork, layout: Layout | Grounded, program: Program
) -> tuple[_Scaled, _Point]:
    """Near the start, or else near zero, with every product of slack and dual equal."""
    amount, cost, start = program.amount_scale, program.cost_scale, program.start
    live = program.down + program.up > _NARROWEST * amount
    down, up = (
        jnp.where(live, jnp.minimum(x / amount, _WIDEST), 0) for x in (program.down, program.up)
    )
    program = program._replace(
        cost=program.cost / cost, supply=program.supply / amount, down=down, up=up, start=None
    )
    dearest, arcs = together(largest(jnp.abs(program.cost)), count(live))
    ceiling = _DIVERGED * network.num_nodes * jnp.maximum(1, dearest)
    scaled = _Scaled(program, live, (2 * jnp.maximum(arcs, 1)).astype(jnp.float32), ceiling)

    span, potential, reduced = down + up, jnp.zeros_like(program.supply), program.cost
    margin, dear, barrier = jnp.ones(()), jnp.full((), _DEAR, float), jnp.ones(())
    if start is not None and (drift := start.drift) is not None:
        down, up = down + start.flow / amount, up - start.flow / amount
        potential = start.potential / cost
        reduced = reduced - drop(network, potential)
        flow_error = jnp.maximum(_FLOW_PER_COST * drift.cost, drift.amount)
        dual_error = jnp.maximum(_COST_PER_FLOW * drift.amount, drift.cost)
        margin = jnp.where(drift.usable, jnp.clip(flow_error, *_WARM_RANGE), margin)
        dear = jnp.where(drift.usable, jnp.clip(dual_error, *_WARM_RANGE), dear)
        barrier = jnp.where(drift.usable, margin * dear, barrier)
    infeasibility, barrier = margin.astype(jnp.float32), barrier.astype(jnp.float32)
    margin = jnp.minimum(span / 2, margin / jnp.maximum(1, jnp.abs(reduced) / dear))

    def side(slack: Array) -> tuple[_Arcs, _Arcs]:
        slack = jnp.where(live, jnp.maximum(jnp.minimum(slack, span - margin), margin), 1)
        return slack.astype(jnp.float32), barrier / slack.astype(jnp.float32)

    return scaled, _Point(
        lower=side(down),
        upper=side(up),
        potential=potential,
        factor=empty_factor(layout, jnp.float32),
        barrier=barrier,
        regularisation=barrier / (_REGULARISATION * network.num_nodes),
        infeasibility=infeasibility,
        steps=jnp.int32(0),
        running=program.budget > 0,
        diverged=jnp.array(False),
    )


@stage(donate=("point",))
def _advance(
    network: PaddedNetwork, layout: Layout | Grounded, scaled: _Scaled, point: _Point, steps: int
) -> _Point:
    last = point.steps + steps
    step = functools.partial(_step, network, layout, scaled)
    return lax.while_loop(lambda point: point.running & (point.steps < last), step, point)


def _step(
    network: PaddedNetwork, layout: Layout | Grounded, scaled: _Scaled, point: _Point
) -> _Point:
    """One step, and whether it is the last."""
    program, flow = scaled.program, _flow(scaled, point)
    size = jnp.maximum(1, jnp.abs(flow).max()).astype(jnp.float32)
    system = System(
        reduced=(program.cost - drop(network, point.potential)).astype(jnp.float32),
        supply=program.supply - point.regularisation * point.potential,
        flow=flow,
        barrier=point.barrier,
        bounds=scaled.bounds,
        target=0.0,
        ground=jnp.maximum(point.regularisation, _NODE_PROXIMAL * size / network.num_nodes),
        proximal=_ARC_PROXIMAL / size,
        flow_scale=size,
    )
    lower, upper = Bound(*point.lower, scaled.live), Bound(*point.upper, scaled.live)
    step = mehrotra_step(network, layout, lower, upper, system, _RULES, point.factor)

    barrier = mean_product(step.lower, step.upper, scaled.bounds)
    barrier = jnp.where(barrier > 0, barrier, _STALLED_FADE * point.barrier)
    fade = jnp.where(barrier < point.barrier, barrier / point.barrier, _STALLED_FADE)
    length, potential = (
        jnp.minimum(step.primal_length, step.dual_length),
        point.potential + step.potential,
    )
    infeasibility, steps = point.infeasibility * (1 - length), point.steps + 1

    goal = resolution(program, program.amount_scale * size).barrier
    depth = jnp.where(length >= _SETTLED, 1, _UNSETTLED_DEPTH)
    depth = jnp.where(infeasibility <= _FEASIBLE, depth, _INFEASIBLE_DEPTH)
    arrived = barrier <= depth * goal / (program.amount_scale * program.cost_scale)
    diverged = jnp.abs(potential).max() > scaled.ceiling
    running = (
        step.finite & ~arrived & ~diverged & (steps < jnp.minimum(program.budget, _PASS_STEPS))
    )
    return _Point(
        lower=step.lower[:2],
        upper=step.upper[:2],
        potential=potential,
        factor=step.factor,
        barrier=barrier,
        regularisation=point.regularisation * fade,
        infeasibility=infeasibility,
        steps=steps,
        running=running,
        diverged=diverged,
    )


@stage(light=True)
def _as_iterate(scaled: _Scaled, point: _Point) -> Iterate:
    amount, cost = scaled.program.amount_scale, scaled.program.cost_scale
    return Iterate(
        amount * _flow(scaled, point), cost * point.potential, point.steps, point.diverged
    )


def _flow(scaled: _Scaled, point: _Point) -> Float64[Array, " arcs"]:
    """Read from the nearer bound, whose slack is the more accurate."""
    program, down, up = scaled.program, point.lower[0], point.upper[0]
    return jnp.where(scaled.live, jnp.where(down <= up, down - program.down, program.up - up), 0)
