"""Derivatives of a solution, from its conditions of optimality and never from its iterations.

The rules are ordinary JAX in the caller's precision around one symmetric linear solve, so JAX can
transpose them for reverse mode and differentiate them again.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Bool, Float, Int32

from . import _kernels
from ._arrays import add_at, divergence, drop
from ._kernels import Geometry
from ._precision import call_in_float64
from ._solution import Solution, Status
from .ipm import Method
from .ipm._centre import centred
from .laplacian import factorise, sweep
from .tree import SeparatorTree

_Arcs = Float[Array, " arcs"]
_Nodes = Float[Array, " nodes"]
_Both = Float[Array, " arcs+nodes"]
_Result = tuple[Solution, Geometry]
# Weights span many decades under a small barrier, and each later sweep mends what the last leaked.
_SWEEPS = 3


class _Change(NamedTuple):
    """Tangents of the data: zero where they can have no effect."""

    cost: _Arcs
    supply: _Nodes
    capacity: _Arcs
    lower: _Arcs


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def exact(method: Method, dtype: np.dtype, tree: SeparatorTree, data: Any) -> _Result:
    """The optimum, in floats."""
    return call_in_float64(_kernels.exact, tree, data, method=method, dtype=dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def smoothed(method: Method, dtype: np.dtype, tree: SeparatorTree, data: Any, t: Any) -> _Result:
    """The smoothed optimum."""
    return call_in_float64(_kernels.smoothed, tree, data, t, method=method, dtype=dtype)


@functools.partial(exact.defjvp, symbolic_zeros=True)
def _exact_jvp(method: Method, dtype: np.dtype, primals: Any, tangents: Any) -> Any:
    """Arcs at a bound move with it. The others reroute the rest, and stay tight."""
    tree, result = primals[0], exact(method, dtype, *primals)
    solved, flow, potential, at = _where_solved(result)
    change = _change(tangents[1], solved, at, potential)
    free = (at.down > 0) & (at.up > 0)
    carried = _carried(at, change)
    objective = (flow * change.cost + at.reduced * carried).sum() + potential @ change.supply

    root, none, nowhere = free.astype(dtype), jnp.zeros_like(flow), jnp.zeros_like(potential)
    moved, rise = none, nowhere
    if any(map(_varies, tangents[1][1:])):
        demand = change.supply - _outflow(tree, at.cluster, carried)
        moved = carried + root * _respond(tree, root, at.cluster, none, demand)[0]
    if _varies(tangents[1][0]):
        rise = _respond(tree, root, at.cluster, root * change.cost, nowhere)[1]
    rooms = moved - change.lower, change.capacity - moved
    return result, _tangent(tree, result, change, moved, objective, rise, rooms, None)


@functools.partial(smoothed.defjvp, symbolic_zeros=True)
def _smoothed_jvp(method: Method, dtype: np.dtype, primals: Any, tangents: Any) -> Any:
    """Differentiate `cost - B potential - t/down + t/up = 0` and `Bᵀ flow = supply`."""
    tree, result = primals[0], smoothed(method, dtype, *primals)
    solved, flow, potential, at = _where_solved(result)
    change = _change(tangents[1], solved, at, potential)
    t, dt = jnp.where(solved, at.barrier, 1), _dense(tangents[2], solved, at.barrier)

    # All is put in terms of the nearer bound, for the farther may be infinite.
    free, low = (at.down > 0) & (at.up > 0), at.down <= at.up
    near = jnp.where(free, jnp.where(low, at.down, at.up), 1)
    far = jnp.where(low, at.up, at.down)
    limited = free & jnp.isfinite(far)
    ratio = jnp.where(limited, near / jnp.where(limited, far, 1), 0)
    scale = lax.rsqrt(t * (1 + ratio**2))
    root = jnp.where(free, near * scale, 0)
    nearer, farther = 1 / (1 + ratio**2), ratio**2 / (1 + ratio**2)
    follows_lower, follows_upper = jnp.where(low, nearer, farther), jnp.where(low, farther, nearer)

    carried = follows_lower * change.lower + follows_upper * change.capacity
    carried = jnp.where(free, carried, _carried(at, change))
    repulsion = jnp.where(free, jnp.where(low, scale, -scale) * (1 - ratio), 0)
    push, demand = (
        root * change.cost - repulsion * dt,
        change.supply - _outflow(tree, at.cluster, carried),
    )
    response, rise = _respond(tree, root, at.cluster, push, demand)
    rerouted, widened = root * response, change.capacity - change.lower
    moved = carried + rerouted
    objective = (flow * change.cost + jnp.where(jnp.isinf(at.cost), 0, at.cost) * moved).sum()
    rooms = follows_upper * widened + rerouted, follows_lower * widened - rerouted
    return result, _tangent(tree, result, change, moved, objective, rise, rooms, dt)


def _where_solved(result: _Result) -> tuple[Bool[Array, ""], _Arcs, _Nodes, Geometry]:
    """The result with zeros for a failure's NaN, which would spread to shared parameters."""
    solution, at = result
    solved = solution.status == Status.OPTIMAL
    parts = solution.flow, solution.potential, at
    flow, potential, at = jax.tree.map(lambda part: jnp.where(solved, part, 0), parts)
    return solved, flow, potential, at


def _varies(tangent: Any) -> bool:
    """Integers and packed host arrays have no tangent, and constants a symbolic one."""
    return all(
        not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
        for leaf in jax.tree.leaves(tangent)
    )


def _dense(tangent: Any, matters: Array, like: Array) -> Array:
    if not _varies(tangent):
        return jnp.zeros_like(like)
    return jnp.where(matters, tangent.astype(like.dtype), jnp.zeros_like(like))


def _change(tangents: Any, solved: Bool[Array, ""], at: Geometry, nodes: _Nodes) -> _Change:
    cost, supply, capacity, lower = tangents
    is_open = solved & jnp.isfinite(at.cost)
    return _Change(
        _dense(cost, is_open, at.cost),
        _dense(supply, solved, nodes),
        _dense(capacity, is_open & jnp.isfinite(at.up), at.cost),
        _dense(lower, is_open, at.cost),
    )


def _carried(at: Geometry, change: _Change) -> _Arcs:
    """The motion of the arcs at a bound. Between equal bounds, the reduced cost picks one."""
    full = (at.up == 0) & ((at.down > 0) | (at.reduced < 0))
    return jnp.where(full, change.capacity, jnp.where(at.down == 0, change.lower, 0))


def _outflow(tree: SeparatorTree, cluster: Int32[Array, " nodes"], flow: _Arcs) -> _Nodes:
    """`divergence`, summed into zeros that `vmap` batches: an explicit mesh axis needs that."""
    zeros = (0 * cluster).astype(flow.dtype)
    return add_at(add_at(zeros, tree.tail, flow), tree.head, -flow)


def _tangent(
    tree: SeparatorTree,
    result: _Result,
    change: _Change,
    flow: _Arcs,
    objective: Float[Array, ""],
    rise: _Nodes,
    rooms: tuple[_Arcs, _Arcs],
    barrier: Float[Array, ""] | None,
) -> _Result:
    """The result's tangent. Transposed, the masks stop the NaN that a failure sends back."""
    solution, at = jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), result)
    solved = result[0].status == Status.OPTIMAL
    flow, objective, rise = (jnp.where(solved, part, 0) for part in (flow, objective, rise))
    return (
        dataclasses.replace(solution, flow=flow, objective=objective, potential=rise),
        at._replace(
            cost=change.cost,
            reduced=change.cost - drop(tree, rise),
            down=rooms[0],
            up=rooms[1],
            barrier=at.barrier if barrier is None else barrier,
        ),
    )


def _respond(
    tree: SeparatorTree, root: _Arcs, cluster: Int32[Array, " nodes"], push: _Arcs, demand: _Nodes
) -> tuple[_Arcs, _Nodes]:
    """Solve `R B rise - response = push` and `Bᵀ R response = demand`, with `R = diag(root)`.

    `R²` holds the Laplacian's weights. Scaled so, the system is symmetric, allows weights of zero,
    and leaves every subtraction of near equals to float64.
    """

    # One vector, because JAX cannot transpose a solve whose right side is constant in part.
    def apply(unknown: _Both) -> _Both:
        response, rise = jnp.split(unknown, [tree.num_arcs])
        rows = root * drop(tree, rise) - response, _outflow(tree, cluster, root * response)
        return jnp.concatenate(rows)

    def invert(_: Any, known: _Both) -> _Both:
        return call_in_float64(_invert, tree, root, cluster, known)

    both = lax.custom_linear_solve(apply, jnp.concatenate([push, demand]), invert, symmetric=True)
    return both[: tree.num_arcs], both[tree.num_arcs :]


def _invert(
    tree: SeparatorTree, root: _Arcs, cluster: Int32[Array, " nodes"], known: _Both
) -> _Both:
    root, (push, demand) = root.astype(float), jnp.split(known.astype(float), [tree.num_arcs])
    factor = factorise(tree, root**2, jnp.zeros_like(demand))
    demand = centred(cluster, demand)

    def mend(_: Array, state: tuple[_Arcs, _Nodes]) -> tuple[_Arcs, _Nodes]:
        response, rise = state
        more = sweep(tree, factor, demand - divergence(tree, root * response))
        return response + root * drop(tree, more), rise + more

    response, rise = lax.fori_loop(0, _SWEEPS, mend, (-push, jnp.zeros_like(demand)))
    return jnp.concatenate([response, centred(cluster, rise)]).astype(known.dtype)
