"""Running float64 code inside a caller's program, whatever the caller's precision.

`jax.enable_x64` around a call is not enough, for JAX batches and lowers a traced function after
the context has closed. So such code is one opaque primitive, whose rules enter it again.
"""

import abc
import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from . import _compat
from ._compat import NO_MESH, ClosedJaxpr, LoweringRuleContext, has_kernel, jaxpr_as_fun, tracing
from ._executables import collector_paused
from .options import compiler_options
from .packing import pack, unpack
from .progress import plain_call
from .values import is_traced

_WITHOUT_FLOAT64 = ("tpu", "metal")


class Deferred(abc.ABC):
    """An argument with no leaves, whose arrays are made only if a trace needs them."""

    @abc.abstractmethod
    def build(self) -> Any:
        """The same thing as a pytree of arrays."""


def call_in_float64(function: Callable[..., Any], *args: Any, **static: Hashable) -> Any:
    """`function(*args, **static)` with 64-bit types on: stage by stage, unless it is traced.

    The arguments are pytrees of arrays; 64-bit NumPy ones arrive whole. The results must be of
    dtypes that the caller's mode has. The call works under `jit`, `vmap` and `shard_map`, and
    has no derivative: wrap it in `jax.custom_jvp`.
    """
    if _is_plain(jax.tree.leaves(args)):
        return _in_stages(function, args, static)
    leaves, structure = jax.tree.flatten(pack(_built(args)))
    program = _Opaque(function, tuple(sorted(static.items())), structure)
    _, results = _trace(program, _signature(map(jax.typeof, leaves)))
    return jax.tree.unflatten(results, _float64_p.bind(*leaves, program=program))


def map_in_float64(function: Callable[..., Array], *args: Any) -> Array:
    """`call_in_float64`, for a result like the last argument. Nothing is traced or analysed
    until it is run or lowered, which a derivative's unused parts never are."""
    leaves, structure = jax.tree.flatten(args)
    like = leaves[-1].shape, leaves[-1].dtype
    return _float64_p.bind(*leaves, program=_Opaque(function, (), structure, like))[0]


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Set aside JAX's switches for strictness and debugging, which concern the caller's code."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def may_widen(*args: Any) -> bool:
    """Whether this is a plain call in 32-bit mode, which can return what needs 64 bits."""
    return not jax.enable_x64.value and _is_plain(jax.tree.leaves(args))


def _is_plain(leaves: Sequence[Any]) -> bool:
    """Whether a call is outside every trace and mesh, on one device."""
    if tracing() or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    return not any(is_traced(x) or len(x.devices()) > 1 for x in arrays)


def _in_stages(function: Callable[..., Any], args: Any, static: dict[str, Hashable]) -> Any:
    with jax.enable_x64(True), own_settings(), plain_call():
        placed = [x for x in jax.tree.leaves(args) if isinstance(x, jax.Array) and x.committed]
        device = next(iter(placed[0].devices())) if placed else jax.default_device.value
        _require_float64([getattr(device, "platform", device) or jax.default_backend()])
        return function(*unpack(args), **static)


def has_float64(platform: str) -> bool:
    return platform.lower() not in _WITHOUT_FLOAT64


def _require_float64(platforms: Iterable[str]) -> None:
    for platform in platforms:
        if not has_float64(platform):
            raise NotImplementedError(
                f"jaxflow needs float64, which a {platform} device does not have. Run it on the "
                'CPU, with `jax.default_device(jax.devices("cpu")[0])` and `platform="cpu"`.'
            )


def _built(args: Any) -> Any:
    def is_deferred(node: Any) -> bool:
        return isinstance(node, Deferred)

    return jax.tree.map(lambda x: x.build() if is_deferred(x) else x, args, is_leaf=is_deferred)


_Signature = tuple[tuple[tuple[int, ...], np.dtype], ...]


@dataclasses.dataclass(frozen=True)
class _Opaque:
    """A function of flat arrays, hashable so that tracing and compiling are cached."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...]
    structure: Any
    result: tuple[tuple[int, ...], np.dtype] | None = None
    """The shape and dtype of one instance's only result, where that is known without a trace."""
    batched: tuple[tuple[int | None, ...], ...] = ()
    """The input axes of each `vmap`, innermost first."""

    def __call__(self, *leaves: Array) -> Any:
        if self.batched:
            inner = dataclasses.replace(self, batched=self.batched[:-1])
            return _over_batch(inner, leaves, self.batched[-1])
        # Without the barrier XLA would spend its time folding a closed-over graph.
        args = jax.tree.map(
            lax.optimization_barrier, _built(jax.tree.unflatten(self.structure, leaves))
        )
        return self.function(*unpack(args), **dict(self.static))

    def __repr__(self) -> str:
        return self.function.__name__


def _over_batch(program: _Opaque, leaves: Sequence[Array], axes: Sequence[int | None]) -> Any:
    """`vmap`, or one instance after another where that is faster.

    On a CPU each instance then stays in cache and stops when it is done. A batched kernel would
    copy whole arrays at every turn of its loops.
    """
    pairs = list(zip(leaves, axes, strict=True))
    count = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    single = tuple((_without(leaf.shape, axis), leaf.dtype) for leaf, axis in pairs)
    jaxpr, results = _trace(program, single)
    if count == 0:
        empty = [np.zeros((0, *aval.shape), aval.dtype) for aval in jaxpr.out_avals]
        return jax.tree.unflatten(results, empty)
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    if not (alone or has_kernel(jaxpr)):
        return jax.vmap(program, in_axes=tuple(axes))(*leaves)

    def one(index: Array) -> Any:
        picked = (
            x if axis is None else lax.dynamic_index_in_dim(x, index, axis, False)
            for x, axis in pairs
        )
        return jaxpr_as_fun(jaxpr)(*picked)

    return jax.tree.unflatten(results, lax.map(one, np.arange(count, dtype=np.int32)))


def _without(shape: Sequence[Any], axis: int | None) -> tuple[Any, ...]:
    return tuple(size for index, size in enumerate(shape) if index != axis)


def _signature(avals: Any) -> _Signature:
    return tuple((aval.shape, aval.dtype) for aval in avals)


@contextlib.contextmanager
def _apart() -> Iterator[None]:
    """For tracing and lowering: apart from the caller's mesh and settings."""
    mesh = jax.sharding.use_abstract_mesh(NO_MESH)
    with jax.enable_x64(True), own_settings(), mesh, collector_paused():
        yield


@functools.lru_cache(maxsize=64)
def _trace(program: _Opaque, signature: _Signature) -> tuple[ClosedJaxpr, Any]:
    with _apart():
        shapes = [jax.ShapeDtypeStruct(*part) for part in signature]
        jaxpr, results = jax.make_jaxpr(program, return_shape=True)(*shapes)
    return jaxpr, jax.tree.structure(results)


def _batch_axes(avals: Sequence[Any], program: _Opaque) -> list[tuple[int, Any]]:
    """The length of each batch axis, outermost first, and the mesh axis that it is sharded over."""
    found = []
    remaining = [list(zip(aval.shape, aval.sharding.spec, strict=False)) for aval in avals]
    for axes in reversed(program.batched):
        taken = [
            dims.pop(axis) for dims, axis in zip(remaining, axes, strict=True) if axis is not None
        ]
        found.append((taken[0][0], next((name for _, name in taken if name), None)))
    return found


def _abstract_eval(*avals: Any, program: _Opaque) -> list[Any]:
    """Results vary over the devices that any argument does, and are sharded like its batch."""
    batch = _batch_axes(avals, program)
    if program.result is None:
        results = _trace(program, _signature(avals))[0].out_avals
    else:
        shape, dtype = program.result
        results = [_compat.ShapedArray((*(size for size, _ in batch), *shape), dtype)]
    spec = jax.P(*(name for _, name in batch))
    return [_compat.result_type(aval, avals, spec) for aval in results]


def _lower(context: LoweringRuleContext, *args: Any, program: _Opaque) -> Any:
    platforms = _compat.platforms_of(context)
    _require_float64(platforms)
    if any(name for _, name in _batch_axes(context.avals_in, program)):
        return _compat.lower_fun(_on_each_device(context, program))(context, *args)
    jaxpr, _ = _trace(program, _signature(context.avals_in))
    if set(platforms) != {"cpu"} and has_kernel(jaxpr):
        warnings.warn(
            "jaxflow is compiling its sequential CPU kernels for an accelerator, where they are "
            'right but very slow. Use a Graph with platform="gpu", and the default method.',
            RuntimeWarning,
            stacklevel=2,
        )
    with _apart():
        return _compat.lower_traced(context, jaxpr, args)


def _on_each_device(context: LoweringRuleContext, program: _Opaque) -> Callable[..., Any]:
    """Split a sharded batch by hand: XLA would repeat a loop over instances on every device."""
    avals_in: Any = context.avals_in
    avals_out: Any = context.avals_out
    return jax.shard_map(
        functools.partial(_float64_p.bind, program=program),
        mesh=avals_out[0].sharding.mesh,
        in_specs=tuple(aval.sharding.spec for aval in avals_in),
        out_specs=[aval.sharding.spec for aval in avals_out],
        check_vma=False,
    )


def _batch(args: Sequence[Array], axes: Sequence[int | None], *, program: _Opaque) -> Any:
    program = dataclasses.replace(program, batched=(*program.batched, tuple(axes)))
    results = _float64_p.bind(*args, program=program)
    return results, [0] * len(results)


def _run(*args: Array, program: _Opaque) -> Any:
    """Outside `jit` the program is ours alone, so the compiler's options are ours to choose."""
    if not program.batched and _is_plain(args):
        arguments = jax.tree.unflatten(program.structure, args)
        return jax.tree.leaves(_in_stages(program.function, arguments, dict(program.static)))
    with own_settings():
        return _compiled(program, compiler_options([max(args, key=lambda x: x.size)]))(*args)


@functools.lru_cache(maxsize=64)
def _compiled(program: _Opaque, options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    def jaxflow(*args: Array) -> Any:
        return _float64_p.bind(*args, program=program)

    return jax.jit(jaxflow, compiler_options=dict(options))


_float64_p = _compat.primitive(
    "jaxflow_float64", run=_run, abstract_eval=_abstract_eval, lower=_lower, batch=_batch
)
_compat.clear_with_jax(_trace)
_compat.clear_with_jax(_compiled)
