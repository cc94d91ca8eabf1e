"""All that we use of JAX and XLA which they do not promise to keep. No other file names any."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array

KNOWN_TO_WORK = "JAX 0.10.0 to 0.12.1 are known to work"

try:
    from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
    from jax.custom_derivatives import SymbolicZero, zero_from_primal
    from jax.extend.backend import register_backend_cache
    from jax.extend.core import (
        ClosedJaxpr,
        Jaxpr,
        Primitive,
        get_opaque_trace_state,
        jaxpr_as_fun,
        jaxprs_in_params,
    )
    from jax.interpreters.ad import instantiate_zeros, primitive_jvps, primitive_transposes
    from jax.interpreters.batching import primitive_batchers
    from jax.interpreters.mlir import LoweringRuleContext, lower_fun, register_lowering
    from jax.interpreters.partial_eval import dce_jaxpr
    from jax.sharding import ManualAxisType
except ImportError as error:
    raise ImportError(
        f"jaxflow needs something that JAX {jax.__version__} does not have ({error}). "
        f"{KNOWN_TO_WORK}: install one of those, or a later jaxflow."
    ) from error

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "LoweringRuleContext",
    "ShapedArray",
    "SymbolicZero",
    "Tracer",
    "eval_context",
    "eval_jaxpr",
    "instantiate_zeros",
    "jaxpr_as_fun",
    "jaxprs_in_params",
    "lower_fun",
    "zero_from_primal",
]

NO_MESH = jax.sharding.AbstractMesh((), ())

# XLA's options. A release that lacks one rejects it, and it is then left out.
OPTIMISATION_LEVEL = "xla_backend_optimization_level"
FUSION_EMITTERS = "xla_cpu_use_fusion_emitters"
CODEGEN_MODULES = "xla_cpu_parallel_codegen_split_count"
VECTOR_WIDTH = "xla_cpu_prefer_vector_width"
# What XLA puts on a call that it compiles whole.
_KERNEL_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}


def tracing() -> bool:
    """Whether some JAX transformation is tracing the caller."""
    return get_opaque_trace_state() != _untraced()


@functools.cache
def _untraced() -> Any:
    with eval_context():
        return get_opaque_trace_state()


def clear_with_jax(cache: Any) -> None:
    """Have `jax.clear_caches` empty a cache, which has the methods of a `functools.lru_cache`."""
    register_backend_cache(cache, "jaxflow")


def on_device(device: Any) -> jax.sharding.Sharding:
    newer = getattr(jax.sharding, "make_single_device_sharding", None)
    return (newer or jax.sharding.SingleDeviceSharding)(device)


def sparse_types() -> tuple[Any, Any]:
    """JAX's sparse arrays, `BCOO` and `BCSR`."""
    from jax.experimental.sparse import BCOO, BCSR  # slow to import, and seldom needed

    return BCOO, BCSR


def marked_as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    # Imported here, because without it there is still the layout that needs no kernels.
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(function, **_KERNEL_ATTRIBUTES)


def count_kernels(compiled_text: str) -> int:
    """The calls in a compiled program that XLA compiles whole."""
    return len(re.findall(r" call\(.*xla_cpu_small_call", compiled_text))


def kernels_given_up(compiled: jax.stages.Compiled) -> list[str]:
    """The calls that we marked, and for which XLA made no function of machine code.

    Where JAX 0.12.1 cannot compile a call whole, it runs each operation apart and leaves the mark.
    """
    marked = re.findall(r'%([\w.-]+) = .* call\(.*inlineable="false"', compiled.as_text() or "")
    executable: Any = compiled.runtime_executable()
    code = executable.serialize()
    return [name for name in marked if f"{name}_kernel".encode() not in code]


def has_kernel(traced: ClosedJaxpr) -> bool:
    """Whether a traced program holds a marked call."""

    def holds(jaxpr: Jaxpr) -> bool:
        return any(
            eqn.primitive.name == "xla_metadata_call"
            or any(map(holds, jaxprs_in_params(eqn.params)))
            for eqn in jaxpr.eqns
        )

    return holds(traced.jaxpr)


def without_unused(traced: ClosedJaxpr) -> tuple[Callable[..., Any], Sequence[bool]]:
    """A traced program as a function of only the arguments that it reads, and which those are."""
    jaxpr, used = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))
    return lambda *leaves: eval_jaxpr(jaxpr, traced.consts, *leaves), used


def primitive(
    name: str,
    *,
    run: Callable[..., Any],
    abstract_eval: Callable[..., Any],
    lower: Callable[..., Any],
    batch: Callable[..., Any],
) -> Primitive:
    """A new primitive with several results, and its rules."""
    new = Primitive(name)
    new.multiple_results = True
    new.def_impl(run)
    new.def_abstract_eval(abstract_eval)
    register_lowering(new, lower)
    primitive_batchers[new] = batch
    return new


def differentiable(
    new: Primitive, *, jvp: Callable[..., Any], transpose: Callable[..., Any]
) -> None:
    """Give a primitive its rules for both modes."""
    primitive_jvps[new], primitive_transposes[new] = jvp, transpose


def result_type(aval: Any, arguments: Sequence[Any], spec: jax.P) -> Any:
    """A result's abstract value. On its arguments' mesh, it varies wherever any of them does."""
    mesh = next((x.sharding.mesh for x in arguments if not x.sharding.mesh.empty), None)
    if mesh is None:
        return aval.update(weak_type=False)
    varying = frozenset().union(*(x.manual_axis_type.varying for x in arguments))
    return aval.update(
        weak_type=False,
        sharding=jax.sharding.NamedSharding(mesh, spec),
        manual_axis_type=ManualAxisType(varying=varying),
    )


def platforms_of(context: LoweringRuleContext) -> Sequence[str]:
    return context.platforms or context.module_context.platforms


def lower_traced(context: LoweringRuleContext, traced: ClosedJaxpr, args: Sequence[Array]) -> Any:
    """Lower a program with the types that it was traced for, which know of no mesh."""
    plain = context.replace(avals_in=traced.in_avals, avals_out=traced.out_avals)
    results = lower_fun(jaxpr_as_fun(traced))(plain, *args)
    context.tokens_out = plain.tokens_out
    return results
