"""Mehrotra's predictor-corrector method, with Gondzio's correctors."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32

from .._arrays import divergence, drop
from ..laplacian import factorise, sweep
from ..tree import SeparatorTree
from ._program import Iterate, Method, Program, resolution

_Arcs = Float64[Array, " arcs"]
_Scalar = Float64[Array, ""]
_PASS_STEPS = 150
_CORRECTORS = 2


class _Point(NamedTuple):
    """The distances to both bounds are kept apart, for either may be far below the flow's ulp."""

    down: _Arcs
    up: _Arcs
    down_price: _Arcs
    up_price: _Arcs
    potential: Float64[Array, " nodes"]
    barrier: _Scalar
    infeasibility: _Scalar
    steps: Int32[Array, ""]
    running: Bool[Array, ""]
    diverged: Bool[Array, ""]


class _Direction(NamedTuple):
    flow: _Arcs
    down_price: _Arcs
    up_price: _Arcs
    potential: Float64[Array, " nodes"]
    primal_length: _Scalar
    dual_length: _Scalar


class PredictorCorrector(Method):
    """The default method: a primal-dual interior point method from an infeasible start.

    Each step factors one Laplacian over the separator tree, and a few dozen steps suffice at any
    size. After `max_steps` of them the status is `NOT_CONVERGED`.
    """

    max_steps: int = eqx.field(static=True, default=1000)

    def __check_init__(self) -> None:
        if not (isinstance(self.max_steps, int) and 0 <= self.max_steps < 2**31):
            raise ValueError(f"max_steps must be a whole number from 0, not {self.max_steps!r}")

    def run(self, tree: SeparatorTree, program: Program) -> Iterate:
        # In units of the typical amount and cost, every constant below is free of scale.
        amount, cost = program.amount_scale, program.cost_scale
        scaled = program._replace(
            cost=program.cost / cost,
            supply=program.supply / amount,
            down=program.down / amount,
            up=program.up / amount,
        )
        live = scaled.down + scaled.up > 0
        ceiling = 1e3 * tree.num_nodes * jnp.maximum(1, jnp.abs(scaled.cost).max())

        def flow(point: _Point) -> _Arcs:
            return amount * _flow(scaled, point)

        def advance(point: _Point) -> _Point:
            point = _step(tree, scaled, point)
            goal = resolution(program, flow(point)).barrier / (amount * cost)
            diverged = jnp.abs(point.potential).max() > ceiling
            arrived = (point.barrier <= goal) & (point.infeasibility <= 1e-4)
            stop = arrived | diverged | (point.steps >= jnp.minimum(program.budget, _PASS_STEPS))
            stop |= point.barrier < 1e-6 * goal
            return point._replace(running=point.running & ~stop, diverged=diverged)

        point = lax.while_loop(lambda point: point.running, advance, _start(scaled, live))
        return Iterate(flow(point), cost * point.potential, point.steps, point.diverged)


def _flow(program: Program, point: _Point) -> _Arcs:
    nearer = jnp.where(program.down <= program.up, point.down - program.down, program.up - point.up)
    return jnp.where(program.down + program.up > 0, nearer, 0)


def _start(program: Program, live: Bool[Array, " arcs"]) -> _Point:
    """Near zero flow, with every product of distance and price equal."""
    span = program.down + program.up
    margin = jnp.minimum(span / 2, 1 / jnp.maximum(1, jnp.abs(program.cost) / 8))
    down = jnp.where(live, jnp.clip(program.down, margin, span - margin), 1)
    up = jnp.where(live, jnp.clip(program.up, margin, span - margin), 1)
    down, up = jnp.maximum(down, margin), jnp.maximum(up, margin)
    one = jnp.ones(())
    return _Point(
        down,
        up,
        1 / down,
        1 / up,
        jnp.zeros_like(program.supply),
        one,
        one,
        jnp.int32(0),
        program.budget > 0,
        jnp.array(False),
    )


def _step(tree: SeparatorTree, program: Program, point: _Point) -> _Point:
    down, up, down_price, up_price, potential = point[:5]
    live = program.down + program.up > 0
    count = 2 * jnp.maximum(live.sum(), 1)
    flow, reduced = _flow(program, point), program.cost - drop(tree, potential)
    size = jnp.maximum(1, jnp.abs(flow).max())
    weights = jnp.where(live, 1 / (down_price / down + up_price / up + 1e-10 / size), 0)
    # A tie to the ground that fades with the barrier keeps free potentials near zero, and lets
    # those of an infeasible program grow along the cut that proves it.
    leak = point.barrier / (16 * tree.num_nodes)
    ground = jnp.maximum(leak, 1e-12 * size / tree.num_nodes)
    factor = factorise(tree, weights, jnp.full(tree.num_nodes, ground))

    def products(direction: _Direction, primal: Array, dual: Array) -> tuple[_Arcs, _Arcs]:
        return (
            (down + primal * direction.flow) * (down_price + dual * direction.down_price),
            (up - primal * direction.flow) * (up_price + dual * direction.up_price),
        )

    def mean(pair: tuple[_Arcs, _Arcs]) -> _Scalar:
        return jnp.where(live, pair[0] + pair[1], 0).sum() / count

    def improve(state: tuple[Array, Array, _Direction, Array]) -> tuple:
        index, target, old, _ = state
        longer = [jnp.minimum(1, 1.5 * length + 0.1) for length in old[4:]]
        primal, dual = (
            jnp.where(index == 1, length, trial)
            for length, trial in zip(old[4:], longer, strict=True)
        )
        reached = products(old, primal, dual)
        centring = jnp.clip(mean(reached) / point.barrier, 1e-2, 1) ** 3
        target = jnp.where(index == 1, centring * point.barrier, target)

        def aim(room: _Arcs, price: _Arcs, change: _Arcs, dprice: _Arcs, product: _Arcs) -> _Arcs:
            nudge = jnp.maximum(
                jnp.clip(product, 0.1 * target, 10 * target) - product, -10 * target
            )
            later = room * (price + dprice) + price * change + nudge
            first = target - change * dprice
            return jnp.where(index == 0, 0, jnp.where(index == 1, first, later)) / room

        low = aim(down, down_price, old.flow, old.down_price, reached[0])
        high = aim(up, up_price, -old.flow, old.up_price, reached[1])
        gradient = reduced - low + high
        demand = program.supply - leak * potential - divergence(tree, flow - weights * gradient)
        rise = sweep(tree, factor, demand)
        change = weights * (drop(tree, rise) - gradient)
        dlow = jnp.where(live, low - down_price - down_price / down * change, 0)
        dhigh = jnp.where(live, high - up_price + up_price / up * change, 0)
        primal = 0.9995 / jnp.maximum(jnp.maximum(-change / down, change / up).max(), 0.9995)
        dual = 0.9995 / jnp.maximum(
            jnp.maximum(-dlow / down_price, -dhigh / up_price).max(), 0.9995
        )
        new = _Direction(change, dlow, dhigh, rise, primal, dual)
        better = (index < 2) | (primal + dual > 1.01 * (old.primal_length + old.dual_length))
        new = _Direction(*(jnp.where(better, a, b) for a, b in zip(new, old, strict=True)))
        more = better & (index <= _CORRECTORS) & ((index == 0) | (jnp.minimum(primal, dual) < 0.8))
        return index + 1, target, new, more

    none, zero = jnp.zeros_like(down), jnp.zeros(())
    still = _Direction(none, none, none, jnp.zeros_like(potential), zero, zero)
    _, _, best, _ = lax.while_loop(
        lambda state: state[3], improve, (jnp.int32(0), zero, still, point.running)
    )
    barrier = mean(products(best, best.primal_length, best.dual_length))
    sound = jnp.isfinite(barrier) & jnp.isfinite(best.potential).all()

    def moved(start: Array, length: Array, change: Array) -> Array:
        return jnp.where(sound, start + length * change, start)

    return _Point(
        moved(down, best.primal_length, best.flow),
        moved(up, -best.primal_length, best.flow),
        moved(down_price, best.dual_length, best.down_price),
        moved(up_price, best.dual_length, best.up_price),
        moved(potential, best.dual_length, best.potential),
        jnp.where(live.any(), barrier, 0.01 * point.barrier),
        point.infeasibility * (1 - jnp.minimum(best.primal_length, best.dual_length)),
        point.steps + 1,
        sound,
        point.diverged,
    )
