"""The caller's problem in standard form."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Num

from .._arrays import add_at, take
from ..tree import SeparatorTree
from ._wide import Wide, choose, value, widen


class Problem(NamedTuple):
    """Exact data. A closed arc has both bounds at zero, and no limit is `inf`."""

    cost: Wide
    supply: Wide
    lower: Wide
    upper: Wide
    whole_costs: Bool[Array, ""]
    whole_amounts: Bool[Array, ""]
    slack: Float64[Array, ""]
    """A shortfall this small is put down to rounding. Zero for whole amounts."""
    valid: Bool[Array, ""]


def standard_form(
    tree: SeparatorTree,
    cost: Num[Array, " arcs"],
    supply: Num[Array, " nodes"],
    capacity: Num[Array, " arcs"],
    lower: Num[Array, " arcs"],
) -> Problem:
    """Read arrays of any real dtype. An invalid problem becomes an empty one."""
    unlimited = _unlimited(capacity)
    closed = cost == jnp.inf if _is_float(cost) else jnp.zeros(cost.shape, bool)
    cost, capacity = jnp.where(closed, 0, cost), jnp.where(unlimited, 0, capacity)
    whole_costs = _whole(cost, 2.0**63)
    # A float too large for a fraction is whole by accident, as in real data that was scaled up.
    # But beside whole supplies a huge capacity only stands for a generous limit.
    generous = (cost >= 0).all() | (supply.any() & _whole(capacity, 2.0**72))
    whole_amounts = _whole(supply) & _whole(lower)
    whole_amounts &= _whole(capacity) | (generous & _whole(capacity, jnp.inf))
    rounding = max(_epsilon(supply), _epsilon(lower), _epsilon(capacity))
    costs, supplies, uppers, lowers = map(_widen, (cost, supply, capacity, lower))
    uppers = choose(unlimited, jnp.array([jnp.inf, 0]), uppers)
    sound = jnp.isfinite(value(costs)) & jnp.isfinite(value(lowers)) & (value(uppers - lowers) >= 0)
    sound &= ~closed | ((value(lowers) <= 0) & (value(uppers) >= 0))
    valid = sound.all() & jnp.isfinite(value(supplies)).all()
    costs, supplies = choose(valid, costs, 0), choose(valid, supplies, 0)
    lowers, uppers = choose(valid & ~closed, lowers, 0), choose(valid & ~closed, uppers, 0)

    sizes = jnp.abs(value(supplies))
    forced = jnp.abs(jnp.clip(0, value(lowers), value(uppers)))
    slack = 2 * rounding * (sizes.sum() + forced.sum()) + 1e-11 * sizes.max()
    slack = jnp.where(whole_amounts, 0, slack)
    if rounding:
        supplies = choose(whole_amounts, supplies, widen(_balanced(tree, value(supplies), slack)))
    return Problem(costs, supplies, lowers, uppers, whole_costs, whole_amounts, slack, valid)


def _is_float(values: Array) -> bool:
    return bool(jnp.issubdtype(values.dtype, jnp.floating))


def _epsilon(values: Array) -> float:
    return float(jnp.finfo(values.dtype).eps) if _is_float(values) else 0.0


def _widen(values: Array) -> Wide:
    if values.dtype == jnp.uint64:
        return 2 * widen((values >> 1).astype(jnp.int64)) + widen((values & 1).astype(jnp.int64))
    return widen(values.astype(jnp.float64 if _is_float(values) else jnp.int64))


def _unlimited(capacity: Array) -> Bool[Array, " arcs"]:
    if _is_float(capacity):
        return capacity == jnp.inf
    return (capacity == jnp.iinfo(capacity.dtype).max) & (capacity.dtype.itemsize >= 4)


def _whole(values: Array, limit: float | None = None) -> Bool[Array, ""]:
    """Whether all are whole, and floats within a limit: by default, as far as they can count."""
    if not _is_float(values):
        return jnp.array(True)
    within = jnp.abs(values).astype(float) <= (limit or 2 / _epsilon(values))
    return ((values == jnp.round(values)) & within).all()


def _balanced(
    tree: SeparatorTree, supply: Float64[Array, " nodes"], slack: Float64[Array, ""]
) -> Float64[Array, " nodes"]:
    """Spread each component's rounding error over its supplies, in proportion."""
    both = jnp.stack([supply, jnp.abs(supply)], 1)
    net, gross = take(add_at(jnp.zeros_like(both), tree.component, both), tree.component).T
    mend = (jnp.abs(net) <= jnp.minimum(slack, 1e-2 * gross)) & (gross > 0)
    return supply - jnp.where(mend, net / gross, 0) * jnp.abs(supply)
