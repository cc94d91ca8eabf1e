"""Running float64 code inside a caller's program, whatever the caller's precision.

`jax.enable_x64` around a call is not enough, for JAX batches and lowers a traced function after
the context has closed. So such code is one opaque primitive, whose rules enter it again.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array, UInt32

from .tree._tuning import compiler_options, takes_turns


def call_in_float64(function: Callable[..., Any], *args: Any, **static: Hashable) -> Any:
    """`function(*args, **static)`, compiled, with 64-bit types on.

    The arguments are pytrees of arrays; 64-bit NumPy ones arrive whole. The results must be of
    dtypes that the caller's mode has. The call works under `jit`, `vmap` and `shard_map`, and
    has no derivative: wrap it in `jax.custom_jvp`.
    """
    leaves, structure = jax.tree.flatten(pack(args))
    kernel = _Kernel(function, tuple(sorted(static.items())), structure)
    _, results = _trace(kernel, _signature(map(jax.typeof, leaves)))
    return jax.tree.unflatten(results, _float64_p.bind(*leaves, kernel=kernel))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """The bits of a 64-bit array, which 32-bit mode leaves alone."""

    bits: UInt32[Array | np.ndarray, "*shape 2"]
    dtype: np.dtype = dataclasses.field(metadata={"static": True})


def pack(arrays: Any) -> Any:
    """Protect 64-bit NumPy arrays on their way to `call_in_float64` through a transformation."""

    def protect(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype != jax.dtypes.canonicalize_dtype(leaf.dtype):
            bits = np.ascontiguousarray(leaf).reshape(*leaf.shape, 1).view(np.uint32)
            return _Packed(bits, leaf.dtype)
        return leaf

    return jax.tree.map(protect, arrays)


def _unpack(arrays: Any) -> Any:
    def is_packed(node: Any) -> bool:
        return isinstance(node, _Packed)

    def restore(node: Any) -> Any:
        return lax.bitcast_convert_type(node.bits, node.dtype) if is_packed(node) else node

    return jax.tree.map(restore, arrays, is_leaf=is_packed)


@dataclasses.dataclass(frozen=True)
class _Kernel:
    """A function of flat arrays, hashable so that tracing and compiling are cached."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...]
    structure: Any
    batched: tuple[tuple[int | None, ...], ...] = ()
    """The input axes of each `vmap`, innermost first."""

    def __call__(self, *leaves: Array) -> Any:
        if self.batched:
            inner = dataclasses.replace(self, batched=self.batched[:-1])
            return _over_batch(inner, leaves, self.batched[-1])
        # Without the barrier XLA would spend its time folding a closed-over graph.
        args = jax.tree.unflatten(self.structure, map(lax.optimization_barrier, leaves))
        return self.function(*_unpack(args), **dict(self.static))

    def __repr__(self) -> str:
        return self.function.__name__


def _over_batch(function: _Kernel, leaves: Sequence[Array], axes: Sequence[int | None]) -> Any:
    """`vmap`, or one instance after another where that is faster."""
    pairs = list(zip(leaves, axes, strict=True))
    count = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    size = max(leaf.size // (1 if axis is None else max(count, 1)) for leaf, axis in pairs)
    if count == 0 or not takes_turns(jax.default_backend(), jax.device_count(), size):
        return jax.vmap(function, in_axes=tuple(axes))(*leaves)

    def one(index: Array) -> Any:
        return function(
            *(
                x if axis is None else lax.dynamic_index_in_dim(x, index, axis, False)
                for x, axis in pairs
            )
        )

    return lax.map(one, np.arange(count, dtype=np.int32))


_Signature = tuple[tuple[tuple[int, ...], np.dtype], ...]


def _signature(avals: Any) -> _Signature:
    return tuple((aval.shape, aval.dtype) for aval in avals)


@functools.lru_cache(maxsize=256)
def _trace(kernel: _Kernel, signature: _Signature) -> tuple[ClosedJaxpr, Any]:
    """Trace apart from the caller's mesh and strictness, which concern the caller's own code."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
    ):
        shapes = [jax.ShapeDtypeStruct(*part) for part in signature]
        jaxpr, results = jax.make_jaxpr(kernel, return_shape=True)(*shapes)
    return jaxpr, jax.tree.structure(results)


def _abstract_eval(*avals: Any, kernel: _Kernel) -> list[Any]:
    """Results vary over the devices that any argument does, and are sharded like its batch."""
    batch_spec, mesh, remaining = [], None, [list(aval.sharding.spec) for aval in avals]
    for axes in reversed(kernel.batched):
        names = [
            spec.pop(axis) for spec, axis in zip(remaining, axes, strict=True) if axis is not None
        ]
        batch_spec.append(next(filter(None, names), None))
    mesh = next((aval.sharding.mesh for aval in avals if not aval.sharding.mesh.empty), None)
    results = _trace(kernel, _signature(avals))[0].out_avals
    if mesh is None:
        return [aval.update(weak_type=False) for aval in results]
    varying = frozenset().union(*(aval.manual_axis_type.varying for aval in avals))
    return [
        aval.update(
            weak_type=False,
            sharding=jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec(*batch_spec)),
            manual_axis_type=jax.sharding.ManualAxisType(varying=varying),
        )
        for aval in results
    ]


def _lower(context: mlir.LoweringRuleContext, *args: Any, kernel: _Kernel) -> Any:
    jaxpr, _ = _trace(kernel, _signature(context.avals_in))
    plain = context.replace(avals_in=jaxpr.in_avals, avals_out=jaxpr.out_avals)
    with jax.enable_x64(True), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        results = mlir.lower_fun(jaxpr_as_fun(jaxpr))(plain, *args)
    context.tokens_out = plain.tokens_out
    return results


def _batch(args: Sequence[Array], axes: Sequence[int | None], *, kernel: _Kernel) -> Any:
    kernel = dataclasses.replace(kernel, batched=(*kernel.batched, tuple(axes)))
    results = _float64_p.bind(*args, kernel=kernel)
    return results, [0] * len(results)


def _run(*args: Array, kernel: _Kernel) -> Any:
    """Outside `jit` the program is ours alone, so the compiler's options are ours to choose."""
    size = max(math.prod(arg.shape) for arg in args)
    with jax.disable_jit(False):
        return _compiled(kernel, _supported(compiler_options(jax.default_backend(), size)))(*args)


_Options = tuple[tuple[str, Any], ...]


@functools.lru_cache(maxsize=256)
def _compiled(kernel: _Kernel, options: _Options) -> Callable[..., Any]:
    def jaxflow(*args: Array) -> Any:
        return _float64_p.bind(*args, kernel=kernel)

    return jax.jit(jaxflow, compiler_options=dict(options))


@functools.cache
def _supported(options: _Options) -> _Options:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return ()
    return options


_float64_p = Primitive("jaxflow_float64")
_float64_p.multiple_results = True
_float64_p.def_impl(_run)
_float64_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_float64_p, _lower)
batching.primitive_batchers[_float64_p] = _batch
