"""Programs made of stages, which run in two ways.

Under a trace the stages are inlined and the control flow is `lax`'s, so the whole is one program.
Outside one, Python runs the control flow and each stage is compiled when it is first reached.
Code between stages must therefore only pass arrays along: each operation there would compile.
"""

import contextlib
import contextvars
import functools
import gc
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool

from .rehearsal import Executable, current_call, shape_of

_State = TypeVar("_State")
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Options = tuple[tuple[str, Any], ...]
Flag = Bool[Array, ""] | np.bool_ | bool
Listener = Callable[[int, float], None]

# Up to this many entries a program runs in a millisecond or so even without LLVM's optimisations,
# which would double its compilation. A light stage does so on larger arrays.
_TINY, _SMALL = 512, 8192
_UNOPTIMISED = "xla_backend_optimization_level", 0
# These compile in half the time, but make a scatter of rows a loop of several calls for each.
_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False
# Splitting a small program among threads adds a third to the work, and stages share them anyway.
_ONE_MODULE = "xla_cpu_parallel_codegen_split_count", 1
# The executables of each stage that are kept.
_KEPT = 256
_listener = contextvars.ContextVar[Listener | None]("listener", default=None)
_quickly = contextvars.ContextVar("quickly", default=False)


def tracing() -> bool:
    """Whether some JAX transformation is tracing the caller."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def stage(
    *,
    static: tuple[str, ...] = (),
    donate: tuple[str, ...] = (),
    light: bool = False,
    scatters_rows: bool = False,
) -> Callable[[_Function], _Function]:
    """Mark a pure function of array pytrees, and of the `static` arguments, as one stage.

    A `light` stage makes only a few passes over the arcs in a solve. One that `scatters_rows`
    spends its time on scatters of whole rows.
    """

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        executables: dict[Hashable, Executable] = {}
        options_for = functools.partial(compiler_options, light=light, scatters_rows=scatters_rows)

        @functools.cache
        def jitted(options: _Options) -> Any:
            return jax.jit(
                function,
                static_argnames=static,
                donate_argnames=donate,
                compiler_options=dict(options),
            )

        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            if tracing():
                return function(*args, **kwargs)
            if (call := current_call()) is None:
                return jitted(options_for(args))(*args, **kwargs)
            arrays = signature.bind(*args, **kwargs).arguments
            constants = {name: arrays.pop(name) for name in static if name in arrays}
            leaves, structure = jax.tree.flatten(arrays)
            key = structure, _quickly.get(), *constants.values(), *map(_type_of, leaves)
            if (executable := executables.get(key)) is None:
                if len(executables) >= _KEPT:
                    executables.pop(next(iter(executables)), None)
                shapes = jax.tree.map(shape_of, arrays)
                with collector_paused():
                    traced = jitted(options_for(shapes)).trace(**shapes, **constants)
                    executable = executables[key] = Executable(traced)
                call.queued.append(executable)
                if not call.rehearsing:
                    call.rehearse()
            return executable.results if call.rehearsing else executable(arrays, call.queued)

        return run  # type: ignore[return-value]

    return decorate


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects that last, and Python would search its whole heap for them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _type_of(leaf: Any) -> Hashable:
    return getattr(leaf, "shape", ()), leaf.dtype if hasattr(leaf, "dtype") else np.dtype(
        type(leaf)
    )


def repeat(
    running: Callable[[_State], Flag],
    body: Callable[[_State], _State],
    state: _State,
    likely: bool = True,
) -> _State:
    """`lax.while_loop`. `running` should only pick a flag out of the state.

    `likely` says whether the body usually runs at all.
    """
    if tracing():
        return lax.while_loop(running, body, state)
    while _holds(running(state), likely):
        state, likely = body(state), False
    return state


def either(
    flag: Flag, yes: Callable[[], _State], no: Callable[[], _State], likely: bool = False
) -> _State:
    """`lax.cond`, which reaches one branch alone where the flag is known."""
    if isinstance(flag, jax.core.Tracer):
        return lax.cond(flag, yes, no)
    return yes() if _holds(flag, likely) else no()


def _holds(flag: Flag, likely: bool) -> bool:
    call = current_call()
    if call is None or isinstance(flag, bool | np.bool_):
        return bool(flag)
    return call.branch(flag, likely)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Have solves outside `jit` call `listener(steps, relative_gap)` after each step."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(steps: Array, gap: Array) -> None:
    """Tell the listener, if there is one and the values are known."""
    if (listener := _listener.get()) is not None and _is_known(steps):
        listener(int(steps), float(gap))


def is_watched() -> bool:
    return _listener.get() is not None


def _is_known(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer | jax.ShapeDtypeStruct)


@contextlib.contextmanager
def compiling_quickly(wanted: bool = True) -> Iterator[None]:
    """Have stages of any size compile as tiny ones do: for a call that is seldom repeated."""
    token = _quickly.set(wanted)
    try:
        yield
    finally:
        _quickly.reset(token)


def compiler_options(arrays: Any, light: bool = False, scatters_rows: bool = False) -> _Options:
    """XLA's options for a program of our own on these arguments."""
    if jax.default_backend() != "cpu":
        return ()
    # The arcs' arrays set the work. A layout's are larger, but mostly padding on a small graph.
    sizes = [leaf.shape[-1] for leaf in jax.tree.leaves(arrays) if _is_real_vector(leaf)]
    size = max(sizes or [getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arrays)], default=1)
    size = 0 if _quickly.get() else size
    unoptimised = size <= (_SMALL if light else _TINY)
    wanted = {
        _OLDER_EMITTERS: size <= _SMALL or not scatters_rows,
        _UNOPTIMISED: unoptimised,
        _ONE_MODULE: light or unoptimised,
    }
    return _supported(tuple(option for option, want in wanted.items() if want))


def _is_real_vector(leaf: Any) -> bool:
    return getattr(leaf, "ndim", 0) == 1 and leaf.dtype.kind in "fc"


@functools.cache
def _supported(options: _Options) -> _Options:
    """XLA's options come and go between releases, and one that it rejects fails the whole set."""
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return sum((_supported((option,)) for option in options), ()) if options[1:] else ()
    return options
