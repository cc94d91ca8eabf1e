"""Derivatives of a solution, from its conditions of optimality and never from its iterations.

The rules are ordinary JAX in the caller's precision around one symmetric linear solve, so JAX can
transpose them for reverse mode and differentiate them again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from .._optimum import Geometry, curved_optimum, exact_optimum
from .._results import Solution, Status
from ..cholesky import factorise, sweep
from ..methods import Curve, centred
from ..network import PaddedNetwork, divergence, drop, span
from ..runtime.arrays import add_at, take
from ..runtime.groups import group_sums
from ..runtime.packing import tangent_of, zero_tangent
from ..runtime.precision import call_in_float64, map_in_float64, own_settings
from ..runtime.stages import stage
from ..tree import Grounded, Layout, WithHub

_Arcs = Float[Array, " arcs"]
_Nodes = Float[Array, " nodes"]
_Both = Float[Array, " arcs+nodes"]
_Result = tuple[Solution, Geometry]
_Options = tuple[tuple[str, Any], ...]
# A solve is refined, for weights span many decades under a small barrier or beside a large part.
_SWEEPS = 6
# A linear arc between its bounds would have an infinite weight in the Laplacian. It gets this
# share of the typical curvature, which is also the relative error that it makes.
_FLAT = 1e-9
_AMOUNTS = "supply", "capacity", "lower"


class _Change(NamedTuple):
    """Tangents of the data: zero where they can have no effect."""

    cost: _Arcs
    supply: _Nodes
    capacity: _Arcs
    lower: _Arcs


class _Bend(NamedTuple):
    """A convex cost at the optimum, and its tangents while the flow stands still."""

    slope: _Arcs
    curvature: _Arcs
    value_change: _Arcs
    slope_change: _Arcs


class _Base(NamedTuple):
    """A result on the network that was solved, hub included. A failure's NaN, which would spread
    to shared parameters, is zero."""

    tables: Any
    hub: bool
    network: PaddedNetwork
    solved: Bool[Array, ""]
    flow: _Arcs
    potential: _Nodes
    at: Geometry


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def exact(options: _Options, tables: Any, data: Any, start: Any) -> _Result:
    """The optimum, in floats. Its geometry is computed only under a derivative.

    The option `program` stands in for `exact_optimum`, and is given `start` as it is.
    """
    settings = dict(options)
    program = settings.pop("program", exact_optimum)
    return call_in_float64(program, tables, data, start, **settings)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def curved(
    options: _Options, tables: Any, data: Any, start: Any, t: Any, wide: Any, curve: Curve | None
) -> _Result:
    """The optimum under a barrier `t`, a convex cost, or both.

    `wide` is that cost for the solver, and `curve` the same in the caller's precision, for the
    derivatives. The option `barrier` is false if `t` is known to be zero.
    """
    settings = {name: option for name, option in options if name != "barrier"}
    return call_in_float64(curved_optimum, tables, data, start, t, wide, **settings)


@functools.partial(exact.defjvp, symbolic_zeros=True)
@own_settings()
def _exact_jvp(options: _Options, primals: Any, tangents: Any) -> Any:
    """Arcs at a bound move with it. The others reroute the rest, and stay tight."""
    result = exact(tuple((dict(options) | {"geometry": True}).items()), *primals)
    base, data = _base(primals[0], result), tangents[1]
    *_, flow, potential, at = base
    change = _change(base, data)
    carried = _carried(at, change)
    objective = (flow * change.cost + at.reduced * carried).sum() + (
        potential * change.supply
    ).sum()

    root = ((at.down > 0) & (at.up > 0)).astype(flow.dtype)
    moved, rise = none, nowhere = jnp.zeros_like(flow), jnp.zeros_like(potential)
    if _varies(*(getattr(data, x) for x in _AMOUNTS)):
        demand = change.supply - _outflow(base, carried)
        moved = carried + _respond(base, lambda: _basis(base, at.reduced), none, demand)[0]
    if _varies(data.cost, data.penalty):
        rise = _respond(base, lambda: root, root * change.cost, nowhere)[1]
    slacks = moved - change.lower, change.capacity - moved
    tangent = _tangent(base, result, change, moved, objective, rise, slacks, None)
    return (
        (result, tangent) if dict(options)["geometry"] else ((result[0], None), (tangent[0], None))
    )


@functools.partial(curved.defjvp, symbolic_zeros=True)
@own_settings()
def _curved_jvp(options: _Options, primals: Any, tangents: Any) -> Any:
    """Differentiate `cost + slope - B potential - t/down + t/up = 0` and `Bᵀ flow = supply`."""
    result = curved(options, *primals)
    base = _base(primals[0], result)
    *_, solved, flow, potential, at = base
    change, bend = _change(base, tangents[1]), _bend(base, primals[5], tangents[5])
    smooth = at.barrier > 0
    t, dt = jnp.where(smooth, at.barrier, 1), _dense(tangents[3], smooth, at.barrier)

    # All is put in terms of the nearer bound, for the farther may be infinite. The stiffness of
    # an arc, times the square of `near`, is the barrier's two terms and the curvature's.
    free, low = (at.down > 0) & (at.up > 0), at.down <= at.up
    near, far = jnp.where(low, at.down, at.up), jnp.where(low, at.up, at.down)
    repelled, limited = (smooth & free & jnp.isfinite(slack) for slack in (near, far))
    near = jnp.where(repelled, near, 1)
    ratio = jnp.where(limited, near / jnp.where(limited, far, 1), 0)
    nearer, farther = jnp.where(repelled, t, 0), t * ratio**2
    stiffness = nearer + farther
    if primals[5] is not None:
        floored = _not_flat(base, bend, free)
        stiffness += near**2 * jnp.where(repelled, bend.curvature, floored)
    scale = lax.rsqrt(jnp.where(free, stiffness, 1))
    root = jnp.where(free, near * scale, 0)
    nearer, farther = nearer * scale**2, farther * scale**2
    follows_lower, follows_upper = jnp.where(low, nearer, farther), jnp.where(low, farther, nearer)

    reduced = at.reduced + bend.slope
    held = _carried(at._replace(reduced=reduced), change)
    carried = jnp.where(free, follows_lower * change.lower + follows_upper * change.capacity, held)
    repulsion = jnp.where(repelled, jnp.where(low, scale, -scale) * (1 - ratio), 0)
    push = root * (change.cost + bend.slope_change) - repulsion * dt
    if primals[5] is not None and _varies(*(getattr(tangents[1], x) for x in _AMOUNTS)):
        # Such an arc is a bridge, so its weight sets no flow.
        bridge = ~smooth & ~free & (_basis(base, reduced) > 0)
        root = jnp.where(
            bridge, lax.stop_gradient(jnp.where(free.any(), root.mean(where=free), 1)), root
        )
    faint = at.faint is not None and smooth & at.faint
    # Where faint arcs alone join two sets of nodes, rounding would drive the potentials wild.
    coupled, demand = jnp.where(faint, 0, root), change.supply - _outflow(base, carried)
    response, rise = _respond(base, lambda: coupled, push, demand)
    rerouted, widened = root * response, change.capacity - change.lower
    moved = carried + rerouted

    # With no barrier the flow is optimal for the objective, so its motion need not be known.
    indirect = (reduced * held).sum() + (potential * change.supply).sum()
    if dict(options)["barrier"]:
        marginal = jnp.where(jnp.isinf(at.cost), 0, at.cost) + bend.slope
        indirect = jnp.where(smooth, (marginal * moved).sum(), indirect)
    objective = (flow * change.cost + bend.value_change).sum() + indirect
    slacks = follows_upper * widened + rerouted, follows_lower * widened - rerouted
    if primals[5] is not None:
        stays = jnp.where(free, bend.curvature * root**2, 0)
        slacks = slacks[0] - stays * change.lower, slacks[1] + stays * change.capacity
    return result, _tangent(base, result, change, moved, objective, rise, slacks, dt)


def _bend(base: _Base, curve: Curve | None, tangent: Any) -> _Bend:
    zero = jnp.zeros_like(base.flow)
    if curve is None:
        return _Bend(zero, zero, zero, zero)
    matters = base.solved & (jnp.arange(zero.size) < base.tables.counts[1])
    flow = curve.defined_near(base.flow, base.at.down <= base.at.up)
    changes = {i: x for i, x in enumerate(map(tangent_of, tangent.arrays)) if x is not None}

    def terms(varied: dict[int, Array]) -> Any:
        arrays = [varied.get(i, x) for i, x in enumerate(curve.arrays)]
        return dataclasses.replace(curve, arrays=list(map(jnp.asarray, arrays)))(flow)

    # Masked on the way in too, so that a failure sends no NaN back to shared parameters.
    changes = {i: jnp.where(base.solved, x, 0) for i, x in changes.items()}
    here, moved = jax.jvp(terms, ({i: curve.arrays[i] for i in changes},), (changes,))
    parts = here.slope, jnp.maximum(here.curvature, 0), moved.value, moved.slope
    return _Bend._make(jnp.where(matters, part, 0) for part in parts)


def _not_flat(base: _Base, bend: _Bend, free: Bool[Array, " arcs"]) -> _Arcs:
    """The curvature, with a floor from the arc's component, or less where its ends pay less.

    Arcs count by their flow, for on an idle one a power's curvature is huge, or next to none.
    """
    curvature, flow, price = lax.stop_gradient(
        (bend.curvature, base.flow, jnp.abs(base.at.cost) + jnp.abs(bend.slope))
    )
    tail, head, nodes = base.network.tail, base.network.head, base.potential.size
    part, size = take(base.tables.network.component, tail), jnp.where(free, jnp.abs(flow), 0)
    bent = free & (curvature > 0)
    weight = jnp.where(bent, size + jnp.finfo(size.dtype).tiny, 0)
    logs = jnp.stack([weight * jnp.log(jnp.where(bent, curvature, 1)), weight], 1)
    logs, weight = take(group_sums(part, logs, nodes), part).T
    typical = jnp.exp(logs / jnp.where(weight > 0, weight, 1))
    steep = jnp.where(size > 0, price / size, 0)
    steep = group_sums(jnp.append(tail, head), jnp.tile(steep, 2), nodes)
    steep = jnp.where(steep > 0, steep, jnp.inf)
    typical = jnp.minimum(typical, jnp.minimum(take(steep, tail), take(steep, head)))
    return jnp.maximum(bend.curvature, _FLAT * typical)


def _base(tables: Any, result: _Result) -> _Base:
    solution, at = result
    solved, hub = solution.status == Status.OPTIMAL, at.side.size > 0
    flow, potential = solution.flow, solution.potential
    if hub:
        flow, potential = jnp.append(flow, solution.unmet), jnp.pad(potential, (0, 1))
    flow, potential, at = jax.tree.map(
        lambda part: jnp.where(solved, part, 0), (flow, potential, at)
    )
    network = (WithHub(tables) if hub else tables).network
    return _Base(tables, hub, network, solved, flow, potential, at)


def _varies(*tangents: Any) -> bool:
    return any(tangent_of(tangent) is not None for tangent in tangents)


def _dense(tangent: Any, matters: Array, like: Array) -> Array:
    if (tangent := tangent_of(tangent)) is None:
        return jnp.zeros_like(like)
    return jnp.where(matters, tangent.astype(like.dtype), jnp.zeros_like(like))


def _is_node(base: _Base) -> Bool[Array, " nodes"]:
    """Without the hub."""
    return jnp.arange(base.potential.size - base.hub) < base.tables.counts[0]


def _change(base: _Base, data: Any) -> _Change:
    at, arcs = base.at, base.flow.size - base.at.side.size
    is_open, is_node = base.solved & jnp.isfinite(at.cost), _is_node(base)
    like, own = at.cost[:arcs], is_open[:arcs]
    cost = _dense(data.cost, own, like)
    lower = _dense(data.lower, own & jnp.isfinite(at.down[:arcs]), like)
    capacity = _dense(data.capacity, own & jnp.isfinite(at.up[:arcs]), like)
    supply = _dense(data.supply, base.solved & is_node, base.potential[: is_node.size])
    if not base.hub:
        return _Change(cost, supply, capacity, lower)
    # One bound of a node's arc to the hub is its supply, and the other is zero.
    allowed = is_open[arcs:]
    return _Change(
        jnp.append(cost, at.side * _dense(data.penalty, allowed, at.side)),
        jnp.append(supply, -supply.sum()),
        jnp.append(capacity, jnp.where(allowed & (at.side > 0), supply, 0)),
        jnp.append(lower, jnp.where(allowed & (at.side < 0), supply, 0)),
    )


def _carried(at: Geometry, change: _Change) -> _Arcs:
    """The motion of the arcs at a bound. Between equal bounds, the reduced cost picks one."""
    full = (at.up == 0) & ((at.down > 0) | (at.reduced < 0))
    return jnp.where(full, change.capacity, jnp.where(at.down == 0, change.lower, 0))


def _outflow(base: _Base, flow: _Arcs) -> _Nodes:
    """`divergence`, summed into zeros that `vmap` batches: an explicit mesh axis needs that."""
    zeros = (0 * base.at.cluster).astype(flow.dtype)
    return add_at(add_at(zeros, base.network.tail, flow), base.network.head, -flow)


def _tangent(
    base: _Base,
    result: _Result,
    change: _Change,
    flow: _Arcs,
    objective: Float[Array, ""],
    rise: _Nodes,
    slacks: tuple[_Arcs, _Arcs],
    barrier: Float[Array, ""] | None,
) -> _Result:
    """The result's tangent. Transposed, the masks stop the NaN that a failure sends back."""
    solution, at = zero_tangent(result)
    flow, objective, rise = (jnp.where(base.solved, part, 0) for part in (flow, objective, rise))
    arcs = result[0].flow.size
    potential = jnp.where(_is_node(base), rise[:-1] - rise[-1] if base.hub else rise, 0)
    unmet = flow[arcs:] if base.hub else solution.unmet
    return (
        dataclasses.replace(
            solution, flow=flow[:arcs], objective=objective, potential=potential, unmet=unmet
        ),
        at._replace(
            cost=change.cost,
            reduced=change.cost - drop(base.network, rise),
            down=slacks[0],
            up=slacks[1],
            barrier=at.barrier if barrier is None else barrier,
        ),
    )


def _basis(base: _Base, reduced: _Arcs) -> _Arcs:
    """One on the arcs between their bounds, and on enough others to join what those leave apart.

    At a degenerate optimum a change of supply needs some of the others. The tightest are taken, as
    the simplex method's basis would hold them.
    """
    down, up, reduced = map(lax.stop_gradient, (base.at.down, base.at.up, reduced))
    return map_in_float64(_spanning, base.network, down, up, reduced)


@stage()
def _spanning(network: PaddedNetwork, down: _Arcs, up: _Arcs, reduced: _Arcs) -> _Arcs:
    free = (down > 0) & (up > 0)
    size = jnp.clip(jnp.abs(reduced.astype(float)), 1e-300, 1e300)
    forest = span(network, down + up > 0, jnp.where(free, jnp.inf, 1 / size), jnp.zeros_like(size))
    chosen = jnp.where(forest.arc >= 0, forest.arc, free.size)
    return jnp.minimum(
        add_at(free.astype(reduced.dtype), chosen, jnp.ones(chosen.size, reduced.dtype)), 1
    )


def _respond(
    base: _Base, roots: Callable[[], _Arcs], push: _Arcs, demand: _Nodes
) -> tuple[_Arcs, _Nodes]:
    """Solve `R B rise - response = push` and `Bᵀ R response = demand`, with `R = diag(roots())`.

    `R²` holds the Laplacian's weights. Scaled so, the system is symmetric, allows weights of zero,
    and leaves every subtraction of near equals to float64. The roots are asked for only in a
    solve that is run, which that of a gradient of the objective is not.
    """

    # One vector, because JAX cannot transpose a solve whose right side is constant in part.
    def apply(unknown: _Both) -> _Both:
        root, (response, rise) = roots(), jnp.split(unknown, [push.size])
        return jnp.append(
            root * drop(base.network, rise) - response, _outflow(base, root * response)
        )

    def invert(_: Any, known: _Both) -> _Both:
        layout = base.tables.only(["layout"])
        return map_in_float64(_invert, layout, roots(), base.at.cluster, known)

    # JAX 0.12.1 cannot join a sharded batch to a constant unless a mesh is set, but can add them.
    known = jnp.pad(push, (0, demand.size)) + jnp.pad(demand, (push.size, 0))
    both = lax.custom_linear_solve(apply, known, invert, symmetric=True)
    return both[: push.size], both[push.size :]


def _invert(tables: Any, root: _Arcs, cluster: Int32[Array, " nodes"], known: _Both) -> _Both:
    tables = WithHub(tables) if cluster.size > tables.network.num_nodes else tables
    return _solve_system(tables.network, tables.layout, root, cluster, known)


@stage()
def _solve_system(
    network: PaddedNetwork,
    layout: Layout | Grounded,
    root: _Arcs,
    cluster: Int32[Array, " nodes"],
    known: _Both,
) -> _Both:
    root, (push, demand) = root.astype(float), jnp.split(known.astype(float), [network.num_arcs])
    factor = factorise(layout, root**2, jnp.zeros_like(demand))
    demand = centred(cluster, demand)

    def refine(_: Array, state: tuple[_Arcs, _Nodes]) -> tuple[_Arcs, _Nodes]:
        response, rise = state
        more = sweep(layout, factor, demand - divergence(network, root * response))
        return response + root * drop(network, more), rise + more

    response, rise = lax.fori_loop(0, _SWEEPS, refine, (-push, jnp.zeros_like(demand)))
    return jnp.concatenate([response, centred(cluster, rise)]).astype(known.dtype)
