"""The caller's convex function, traced with its derivatives and apart from its arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...runtime.arrays import scramble
from ...runtime.formulas import Formula, formula_of
from ._costs import Power, Quadratic, at_bucket

_Arcs = Float[Array, " arcs"]

# A function that is undefined on a bound is read this share of the largest flow inside it.
_NUDGE = 1e-15
# Two derivatives of an elementwise function that should be equal may differ by this share of
# themselves, and by this share of the largest.
_SAME, _NOISE = 1e-4, 1e-9


class Terms(NamedTuple):
    """The function on each arc, and its first two derivatives."""

    value: _Arcs
    slope: _Arcs
    curvature: _Arcs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curve:
    """A convex function as a pytree. Functions that differ only in their arrays share programs."""

    formula: Formula = dataclasses.field(metadata={"static": True})
    arcs: int = dataclasses.field(metadata={"static": True})
    """How many it takes. It is zero on those that follow: padding, and the arcs to a hub."""
    arrays: list[Any]
    is_quadratic: bool = dataclasses.field(default=False, metadata={"static": True})

    def __call__(self, flow: _Arcs, along: _Arcs | None = None) -> Terms:
        """The derivatives are along a direction, which by default moves every flow alike."""
        along = jnp.ones_like(flow) if along is None else along
        terms = self.formula(*self.arrays, flow[: self.arcs], along[: self.arcs])
        return Terms._make(jnp.pad(term, (0, flow.size - self.arcs)) for term in terms)

    def defined_near(self, flow: _Arcs, low: Bool[Array, " arcs"]) -> _Arcs:
        """The flow, moved a hair from its nearer bound wherever it makes the function NaN."""
        curve, known = lax.stop_gradient((self, flow))
        size = jnp.abs(known)
        hair = jnp.maximum(
            2 * jnp.finfo(flow.dtype).eps * size, _NUDGE * jnp.where(size.any(), size.max(), 1)
        )
        return flow + jnp.where(jnp.isfinite(sum(curve(known))), 0, jnp.where(low, hair, -hair))

    def mixes(self, flow: _Arcs) -> Bool[Array, " arcs"]:
        """The arcs whose cost responds to the flow on others."""
        along = scramble(flow.size, 0)
        alone, found = self(flow).slope * along, self(flow, along).slope
        return jnp.abs(found - alone) > _SAME * jnp.abs(alone) + _NOISE * jnp.abs(alone).max()


def trace_curve(convex: Callable[[_Arcs], _Arcs], arcs: int, bucket: int) -> Curve:
    """Trace in the present precision. What the function closes over joins its own arrays."""
    if isinstance(convex, type) or not callable(convex):
        raise TypeError(
            f"convex must be a function of the flow, such as jaxflow.Quadratic(1.0), not {convex!r}"
        )
    convex, arcs = at_bucket(convex, arcs, bucket)
    arrays, rest = eqx.partition(convex, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    kinds = tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
    real = jax.dtypes.canonicalize_dtype(np.float64)
    # Any other function may read something that has changed since it was last traced.
    if type(convex) in (Quadratic, Power):
        formula, closed_over = _traced_once(None, structure, kinds, arcs, real)
    else:
        formula, closed_over = _traced(rest, structure, kinds, arcs, real)
    return Curve(formula, arcs, [*closed_over, *leaves], type(convex) is Quadratic)


def _traced(
    rest: Any, structure: Any, kinds: tuple[Any, ...], arcs: int, real: np.dtype
) -> tuple[Formula, list[Any]]:
    def terms(*arguments: Any) -> tuple[_Arcs, _Arcs, _Arcs]:
        *own, flow, along = arguments
        function = jax.tree.unflatten(structure, own)
        function = function if rest is None else eqx.combine(function, rest)
        if type(function) is Power:
            cost, slope, curvature = function._terms(flow)
            return cost, slope * along, curvature * along**2

        def value(flow: _Arcs) -> _Arcs:
            costs = jnp.asarray(function(flow))
            if costs.shape != flow.shape or jnp.iscomplexobj(costs):
                raise ValueError(
                    f"convex must give a real cost for each of the {arcs} arcs, but it gave "
                    f"{costs.dtype} of shape {costs.shape}"
                )
            return costs.astype(flow.dtype)

        first, second = jax.jvp(lambda x: jax.jvp(value, (x,), (along,)), (flow,), (along,))
        return *first, second[1]

    arguments = *kinds, ((arcs,), real), ((arcs,), real)
    return formula_of(terms, *(jax.ShapeDtypeStruct(*kind) for kind in arguments))


_traced_once = functools.lru_cache(maxsize=32)(_traced)
