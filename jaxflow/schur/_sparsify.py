"""Spectral sparsification of a batch of dense Laplacians, by sampling on effective resistance.

An edge's leverage is its conductance times the effective resistance between its ends. The edges
of largest leverage are kept as they are, and so is a spanning forest, which keeps the connected
components whatever the draw. The rest are laid on a line, each as long as its leverage, and one
is drawn from each of as many equal stretches as there is room for. The draws are independent and
the result is unbiased, as matrix Chernoff bounds ask, and its size is known beforehand.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from ..cholesky import eliminate, product
from ..runtime.arrays import add_at
from ..tree import PIVOT_BLOCK

OVERSAMPLING = 0.005
"""The default constant of `budgets`, measured by `experiments/paper/dynamic_schur.py`."""

_FEWEST_LEVELS = 16


def sampling_density(epsilon: float, height: int, oversampling: float) -> float:
    """`oversampling / δ²`, where δ = ε / (η + 1) is one level's share of the error.

    The default constant is small because errors do not in fact add up level by level. A shallow
    tree has no such slack, so it is split as a deeper one would be.
    """
    return oversampling * (max(height + 1, _FEWEST_LEVELS) / epsilon) ** 2


def budgets(largest: int, density: float) -> Int32[np.ndarray, " largest+1"]:
    """The edges kept for each size b of boundary: `density · b ln b`, or all if that is fewer."""
    b = np.arange(largest + 1.0)
    wanted = np.maximum(np.ceil(density * b * np.log(np.maximum(b, 1))), 2 * b)
    return np.minimum(wanted, b * (b - 1) // 2).astype(np.int32)


def sparsify(
    conductance: Float[Array, "width pairs"],
    pairs: Int32[Array, " pairs"],
    b: int,
    budget: Int32[Array, " width"],
    uniform: Float[Array, "width capacity"],
) -> tuple[Int32[Array, "width capacity"], Float[Array, "width capacity"]]:
    """Edge lists, as pairs and conductances, that are zero from each one's `budget` on."""
    lower = dense(conductance, pairs[None], b)
    present = conductance > 0
    leverage = jnp.minimum(conductance * _resistances(lower).reshape(-1, b * b)[:, pairs], 1)
    later, earlier = jnp.divmod(pairs, b)
    tied = _spanning_forest(lower + lower.mT)
    forest = (tied[:, later] == earlier) | (tied[:, earlier] == later)
    quota = budget[:, None].astype(conductance.dtype)

    def chances(sure: Array) -> Array:
        rest = jnp.where(sure, 0, leverage)
        total = rest.sum(1, keepdims=True)
        left = quota - sure.sum(1, keepdims=True, dtype=quota.dtype)
        return rest / jnp.where(total > 0, total, 1) * left

    # Keeping an edge for sure frees room, which raises the chances of the others.
    fits = present.sum(1, keepdims=True) <= quota
    sure: Bool[Array, "width pairs"] = lax.fori_loop(
        0, 6, lambda _, sure: sure | (chances(sure) > 1), present & (forest | fits)
    )
    line = jnp.concatenate([sure.astype(quota.dtype), chances(sure)], 1)
    stretch = lax.iota(quota.dtype, uniform.shape[1])
    points = stretch + jnp.where(stretch < sure.sum(1, keepdims=True), 0.5, uniform)
    drawn = jax.vmap(lambda ends, at: jnp.searchsorted(ends, at, "right"))(line.cumsum(1), points)
    chance = jnp.take_along_axis(line, drawn, 1, mode="fill", fill_value=0)
    edge = drawn % pairs.size
    kept = (chance > 0) & (stretch < quota)
    weight = jnp.take_along_axis(conductance, edge, 1) / jnp.where(kept, chance, 1)
    return pairs[edge], jnp.where(kept, weight, 0)


def dense(
    conductance: Float[Array, "width edges"], pairs: Int32[Array, "#width edges"], b: int
) -> Float[Array, "width b b"]:
    """Edge lists as lower triangular blocks of conductances."""
    width = conductance.shape[0]
    index = lax.iota(jnp.int32, width)[:, None] * (b * b) + pairs
    empty = jnp.zeros_like(conductance, shape=width * b * b)
    return add_at(empty, index, conductance).reshape(width, b, b)


def _resistances(lower: Float[Array, "width b b"]) -> Float[Array, "width b b"]:
    """Effective resistances within each component. Rounding makes them larger, never smaller."""
    b = lower.shape[1]
    spare = -b % PIVOT_BLOCK
    lower = jnp.pad(lower, ((0, 0), (0, spare), (0, spare)))
    points = eliminate(lower, jnp.zeros_like(lower[:, :1]))[0].mT[:, :b]
    square = (points**2).sum(2)
    scale = square[:, :, None] + square[:, None, :]
    rounding = 4 * jnp.finfo(lower.dtype).eps
    return jnp.maximum(scale - 2 * product(points, points, 2, 2), 0) + rounding * scale


def _spanning_forest(conductance: Float[Array, "width b b"]) -> Int32[Array, "width b"]:
    """Prim's heaviest forest, as the vertex that each one is tied to, or -1."""
    b = conductance.shape[1]
    vertex = lax.iota(jnp.int32, b)

    def grow(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        best, tied = state
        joined = lax.argmax(best, 1, jnp.int32)[:, None]
        row = jnp.take_along_axis(conductance, joined[:, None], 1, mode="promise_in_bounds")[:, 0]
        best = jnp.where(vertex == joined, -1, best)
        closer = (best >= 0) & (row > best)
        return jnp.where(closer, row, best), jnp.where(closer, joined, tied)

    start = jnp.zeros_like(conductance[:, 0])
    return lax.fori_loop(0, b, grow, (start, jnp.full_like(start, -1, jnp.int32)))[1]
