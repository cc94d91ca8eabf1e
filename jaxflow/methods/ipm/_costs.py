"""The convex costs that come ready made."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Num

from ...runtime.public_names import by_public_name
from ...runtime.values import Values, as_real, is_at_hand, refuse

_Arcs = Float[Array, " arcs"]

# An infinite curvature at zero is replaced by about that at this flow.
_NEAR_ZERO = 1e-16


class Quadratic(eqx.Module):
    """The cost `weight · flow² / 2`, for `solve(..., convex=)`.

    >>> import jaxflow
    >>> graph = jaxflow.Graph(tail=[0, 0], head=[1, 1])
    >>> solution = jaxflow.solve(graph, 0, [4, -4], convex=jaxflow.Quadratic([1, 3]))
    >>> [round(flow, 3) for flow in solution.flow.tolist()]
    [3.0, 1.0]

    Args:
        weight: A scalar, or one for each arc. Zero leaves an arc linear.
    """

    weight: Num[Array | np.ndarray, " #arcs"]

    __reduce_ex__ = by_public_name

    def __init__(self, weight: ArrayLike) -> None:
        self.weight = _weight(weight)

    def __call__(self, flow: _Arcs) -> _Arcs:
        return _per_arc("weight", self.weight, flow) * flow**2 / 2


class Power(eqx.Module):
    """The cost `weight · abs(flow)^exponent / exponent`, for `solve(..., convex=)`.

    >>> import jaxflow
    >>> graph = jaxflow.Graph(tail=[0, 0], head=[1, 1])
    >>> solution = jaxflow.solve(graph, 0, [3, -3], convex=jaxflow.Power([1, 4], 3))
    >>> [round(flow, 3) for flow in solution.flow.tolist()]
    [2.0, 1.0]

    Args:
        weight: A scalar, or one for each arc. Zero leaves an arc linear.
        exponent: A scalar, or one for each arc. It must be more than 1 where the weight is not
            zero.
    """

    weight: Num[Array | np.ndarray, " #arcs"]
    exponent: Num[Array | np.ndarray, " #arcs"]

    __reduce_ex__ = by_public_name

    def __init__(self, weight: ArrayLike, exponent: ArrayLike) -> None:
        self.weight = _weight(weight)
        self.exponent = _parameter("exponent", exponent)
        if is_at_hand(self.exponent):
            known = np.ravel(self.exponent)
            # The solve judges a weight that is traced, or that has the wrong shape.
            linear = np.ravel(self.weight) == 0 if is_at_hand(self.weight) else known.size > 1
            linear = linear if np.size(linear) == known.size else np.all(linear)
            bad = ~(((known > 1) | linear) & np.isfinite(known))
            refuse(
                "exponent",
                known,
                bad,
                "; it must be finite, and more than 1 where the weight is not zero",
            )

    def __call__(self, flow: _Arcs) -> _Arcs:
        return self._terms(flow)[0]

    def _terms(self, flow: _Arcs) -> tuple[_Arcs, _Arcs, _Arcs]:
        """The cost, its slope and its curvature, from one power where JAX would take three."""
        weight = _per_arc("weight", self.weight, flow)
        exponent = _per_arc("exponent", self.exponent, flow)
        size = jnp.abs(jnp.where(flow == 0, 1, flow))
        # A linear arc may carry so much that its power overflows, and 0 · inf is NaN.
        overflows = (
            exponent * jnp.frexp(lax.stop_gradient(size))[1] > jnp.finfo(size.dtype).maxexp - 8
        )
        linear = (weight == 0) & ((exponent <= 1) | overflows)
        exponent = jnp.where(linear, 2, jnp.where(exponent > 1, exponent, jnp.nan))
        # At zero the power's derivatives are 0 · inf. The parabola has the right ones for an
        # exponent of 2 or more, and the right slope for any. Under 2 it is very steep.
        size = jnp.where((flow == 0) & (exponent < 2), _NEAR_ZERO, size)
        chord = weight * jnp.where((flow == 0) & (exponent > 2), 0, size ** (exponent - 2))
        return chord * flow * flow / exponent, chord * flow, chord * (exponent - 1)


def at_bucket(convex: Any, arcs: int, bucket: int) -> tuple[Any, int]:
    """The function and the arcs that it takes. Ours are padded, so that graphs share programs."""
    if type(convex) not in (Quadratic, Power):
        return convex, arcs

    def pad(path: Any, values: Any) -> Values:
        values = _parameter(path[0].name, values)
        _require_shape(path[0].name, values, arcs)
        if values.ndim == 0:
            return values
        # Two is a sound weight and a sound exponent.
        module = np if isinstance(values, np.ndarray) else jnp
        return module.pad(values, (0, bucket - arcs), constant_values=2)

    return jax.tree.map_with_path(pad, convex), bucket


def _weight(values: Any) -> Values:
    weight = _parameter("weight", values)
    if is_at_hand(weight):
        known = np.ravel(weight)
        bad = ~((known >= 0) & np.isfinite(known))
        refuse("weight", known, bad, "; a convex cost needs a finite weight of zero or more")
    return weight


def _parameter(name: str, values: Any) -> Values:
    array = as_real(name, values)
    return array.astype(float) if isinstance(array, np.ndarray) else array


def _per_arc(name: str, values: Values, flow: _Arcs) -> Array:
    if np.ndim(flow):
        _require_shape(name, values, flow.shape[-1])
    return jnp.asarray(values, jnp.result_type(flow, float))


def _require_shape(name: str, values: Values, arcs: int) -> None:
    if np.shape(values) not in ((), (arcs,)):
        raise ValueError(f"{name} has shape {np.shape(values)}, but the graph has {arcs} arcs")
