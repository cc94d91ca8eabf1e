"""Phase unwrapping, as a flow between the residues on the dual grid."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int32, Num

from .._graph import Graph
from .._inputs import Values, is_at_hand, is_traced
from .._precision import call_in_float64
from .._solution import SolveError, Status
from .._solve import solve
from ._images import as_image, frozen, refuse_pixel, variation

_TURN = 2 * np.pi


def unwrap(phase: ArrayLike, weight: ArrayLike | None = None) -> Float[Array, "height width"]:
    """Add multiples of 2π to an image's pixels, leaving the least weighted number of jumps.

    A jump is each whole turn by which the difference of two neighbours departs from its wrapped
    value. The first pixel that is not masked keeps its phase. It works under `jit` and `vmap`.

    >>> import jaxflow, numpy as np
    >>> ramp = np.add.outer(2.0 * np.arange(3), np.arange(4))
    >>> bool(np.allclose(jaxflow.unwrap(np.exp(1j * ramp)), ramp, atol=1e-5))
    True

    Args:
        phase: Radians, or complex values whose angle is meant. NaN masks a pixel, which stays NaN.
        weight: How far to trust each pixel, not negative. A jump costs the lesser weight of its
            two pixels.

    Returns:
        The unwrapped image: all NaN where traced values would have raised.

    Raises:
        ValueError: A shape is wrong, a phase is infinite, or a weight is negative or not finite.
    """
    angle = as_image("phase", _angle(phase))
    if angle.ndim != 2 or angle.size == 0:
        hint = "; use jax.vmap for a batch" if angle.ndim > 2 else ""
        raise ValueError(f"phase must be an image of rows and columns, not {angle.shape}{hint}")
    trust = as_image("weight", np.int8(1) if weight is None else weight)
    if trust.shape not in ((), angle.shape):
        raise ValueError(f"weight has shape {trust.shape}, but phase has shape {angle.shape}")
    if is_at_hand(angle):
        pixels = np.asarray(angle)
        refuse_pixel("phase", pixels, np.isinf(pixels), "write NaN to mask a pixel")
        if is_at_hand(trust):
            weights = np.broadcast_to(trust, angle.shape)
            bad = ~(np.isnan(pixels) | (np.isfinite(weights) & (weights >= 0)))
            refuse_pixel("weight", weights, bad, "a weight must be finite and not negative")

    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    graph = _dual_grid(*angle.shape)
    image, status = call_in_float64(_unwrap, graph, frozen(angle), frozen(trust), dtype=dtype)
    if not is_traced(status) and int(status) != Status.OPTIMAL:
        raise SolveError(f"No unwrapping was verified: it ended as {Status(int(status)).name}.")
    return image + variation(angle) if is_traced(angle) else image


def _angle(phase: Any) -> Values:
    if not np.iscomplexobj(phase):
        return np.ma.filled(phase.astype(float), np.nan) if np.ma.isMaskedArray(phase) else phase
    if isinstance(phase, jax.Array):
        return jnp.angle(phase)
    return np.angle(np.ma.filled(np.ma.asarray(phase, np.complex128), np.nan))


@functools.lru_cache(maxsize=8)
def _dual_grid(height: int, width: int) -> Graph:
    """A node in each square of four pixels and one outside, with arcs across each pixel pair."""
    outside = (height - 1) * (width - 1)
    faces = np.full((height + 1, width + 1), outside)
    faces[1:-1, 1:-1] = np.arange(outside).reshape(height - 1, width - 1)
    tail = np.concatenate([faces[1:, 1:-1].ravel(), faces[1:-1, :-1].ravel()])
    head = np.concatenate([faces[:-1, 1:-1].ravel(), faces[1:-1, 1:].ravel()])
    return Graph(np.concatenate([tail, head]), np.concatenate([head, tail]), outside + 1)


def _unwrap(
    graph: Graph, phase: Num[Array, "height width"], weight: Num[Array, "..."], dtype: Any
) -> tuple[Float[Array, "height width"], Int32[Array, ""]]:
    # A masked pixel has any phase and no weight, so a hole passes its net residue on for free.
    masked = jnp.isnan(phase)
    phase = jnp.where(masked, 0, phase.astype(jnp.float64))
    weight = jnp.where(masked, 0, weight)
    valid = (jnp.isfinite(phase) & jnp.isfinite(weight) & (weight >= 0)).all()
    phase, weight = jnp.where(valid, phase, 0), jnp.where(valid, weight, 1)
    given = jnp.round(phase / _TURN)
    wrapped = phase - _TURN * given

    across, down = (-jnp.round(jnp.diff(wrapped, axis=axis) / _TURN).astype(int) for axis in (1, 0))
    residue = (across[:-1] + down[:, 1:] - across[1:] - down[:, :-1]).ravel()
    pairs = (weight[:, :-1], weight[:, 1:]), (weight[:-1], weight[1:])
    cost = jnp.concatenate([jnp.minimum(*pair).ravel() for pair in 2 * pairs])
    solution = solve(graph, cost, jnp.append(-residue, residue.sum()))

    forward, backward = solution.flow.astype(int).reshape(2, graph.num_arcs // 2)
    jumps = forward - backward
    down = down + jumps[across.size :].reshape(down.shape)
    across = across + jumps[: across.size].reshape(across.shape)
    # No residue is left, so any path gives the same turns: down the first column, then across.
    column = jnp.pad(jnp.cumsum(down[:, :1], 0), ((1, 0), (0, 0)))
    turns = jnp.cumsum(jnp.concatenate([column, across], 1), 1)
    turns += (given - turns).ravel()[jnp.argmin(masked)]
    status = jnp.where(valid, solution.status, jnp.int32(Status.INVALID_INPUT))
    image = jnp.where(masked | (status != Status.OPTIMAL), jnp.nan, phase + _TURN * (turns - given))
    return image.astype(dtype), status
