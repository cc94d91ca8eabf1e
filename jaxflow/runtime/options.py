"""XLA's options for our own programs, which trade time to compile against time to run."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import jax

from . import _compat

Options = tuple[tuple[str, Any], ...]

# Up to this many entries a program runs in a millisecond or so even without LLVM's optimisations,
# which would double its compilation. A light stage does so on larger arrays.
_TINY, _SMALL = 512, 8192
# Up to this many, neither threads for the compiler nor wider vectors repay what they cost it.
_MIDDLING = 2**16
_UNOPTIMISED = _compat.OPTIMISATION_LEVEL, 0
# These compile in half the time, but make a scatter of rows a loop of several calls for each.
_OLDER_EMITTERS = _compat.FUSION_EMITTERS, False
# Splitting a small program among threads adds a third to the work, and stages share them anyway.
_ONE_MODULE = _compat.CODEGEN_MODULES, 1
# XLA asks for 256 bits by default. Where a processor has more, dense products nearly double.
_WIDE_VECTORS = _compat.VECTOR_WIDTH, 512
_quickly = contextvars.ContextVar("quickly", default=False)
is_compiling_quickly = _quickly.get


@contextlib.contextmanager
def compiling_quickly(wanted: bool = True) -> Iterator[None]:
    """Have stages of any size compile as tiny ones do: for a call that is seldom repeated."""
    token = _quickly.set(wanted)
    try:
        yield
    finally:
        _quickly.reset(token)


def compiler_options(arrays: Any, light: bool = False, scatters_rows: bool = False) -> Options:
    """XLA's options for a program of our own on these arguments."""
    if jax.default_backend() != "cpu":
        return ()
    size = _size(arrays)
    wanted = {
        _OLDER_EMITTERS: size <= _SMALL or not scatters_rows,
        _UNOPTIMISED: is_unoptimised(arrays, light),
        _ONE_MODULE: light or size <= _MIDDLING,
        _WIDE_VECTORS: not light and size > _MIDDLING,
    }
    return _supported(tuple(option for option, want in wanted.items() if want))


def is_unoptimised(arrays: Any, light: bool) -> bool:
    return _size(arrays) <= (_SMALL if light else _TINY)


def _size(arrays: Any) -> int:
    """The arcs' arrays set the work. A layout's are larger, but mostly padding on a small graph."""
    sizes = [leaf.shape[-1] for leaf in jax.tree.leaves(arrays) if _is_real_vector(leaf)]
    size = max(sizes or [getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arrays)], default=1)
    return 0 if _quickly.get() else size


def _is_real_vector(leaf: Any) -> bool:
    return getattr(leaf, "ndim", 0) == 1 and leaf.dtype.kind in "fc"


@functools.cache
def _supported(options: Options) -> Options:
    """XLA's options come and go between releases, and one that it rejects fails the whole set."""
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return sum((_supported((option,)) for option in options), ()) if options[1:] else ()
    return options
