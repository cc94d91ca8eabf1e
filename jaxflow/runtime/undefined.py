"""Derivatives that do not exist: NaN, unless a cotangent of exactly zero has masked the result.

Multiplying by NaN cannot do that, for its transpose turns a zero into NaN too. So this is a
primitive, which is linear in name and has a transpose of its own.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from . import _compat
from .precision import own_settings
from .values import is_at_hand, is_traced

_Tree = TypeVar("_Tree")


def undefined_unless(status: Int32[Array, ""], results: _Tree, inputs: Any) -> _Tree:
    """The results, whose derivatives in the inputs are NaN unless the status is zero."""
    varied = [x for x in jax.tree.leaves(inputs) if is_traced(x) and _is_float(x)]
    if not varied or (is_at_hand(status) and np.asarray(status) == 0):
        return results
    leaves, structure = jax.tree.flatten(results)
    guarded = iter(_guard(status == 0, [x for x in leaves if _is_float(x)], varied))
    return jax.tree.unflatten(structure, [next(guarded) if _is_float(x) else x for x in leaves])


def _is_float(values: Any) -> bool:
    return bool(jnp.issubdtype(values.dtype, jnp.inexact))


@jax.custom_jvp
def _guard(defined: Array, results: list[Array], inputs: list[Array]) -> list[Array]:
    return results


@_guard.defjvp
@own_settings()
def _guard_jvp(primals: Any, tangents: Any) -> Any:
    defined, results = primals[0], _guard(*primals)
    # Through this sum the transpose reaches every input. Its value is not used.
    link: Any = sum(x.real.sum().astype(float) for x in tangents[2])

    def spoilt(result: Array, tangent: Array) -> Array:
        failed = jnp.broadcast_to(~defined, result.shape)
        seed = jnp.where(failed, link.astype(result.dtype), tangent)
        return jnp.where(failed, _nan_p.bind(seed, result + jnp.nan)[0], tangent)

    return results, [*map(spoilt, results, tangents[1])]


def _nan(seed: Float[Array, "..."], nan: Float[Array, "..."]) -> list[Array]:
    """`nan` is an argument so that its own derivative, which is NaN, gives the higher orders."""
    with own_settings():
        return [nan + jnp.zeros_like(seed)]


def _transpose(cotangents: Sequence[Any], seed: Any, nan: Array) -> list[Any]:
    with own_settings():
        return [jnp.where(_compat.instantiate_zeros(cotangents[0]) == 0, 0, nan), None]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    seed = jnp.add(*map(_compat.instantiate_zeros, tangents))
    return _nan_p.bind(*primals), _nan_p.bind(seed, primals[1])


def _batch(args: Sequence[Array], axes: Sequence[int | None]) -> Any:
    pairs = zip(args, axes, strict=True)
    seed, nan = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return _nan_p.bind(*jnp.broadcast_arrays(seed, nan)), [0]


_nan_p = _compat.primitive(
    "jaxflow_undefined",
    run=_nan,
    abstract_eval=lambda seed, nan: [seed],
    lower=_compat.lower_fun(_nan),
    batch=_batch,
)
_compat.differentiable(_nan_p, jvp=_jvp, transpose=_transpose)
