"""Compiled stages, and the one bounded cache that holds them all."""

import collections
import contextlib
import gc
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax

from ._compat import Tracer, clear_with_jax

_Entry = TypeVar("_Entry")

# A solve reaches ten to forty stages. Each holds some megabytes and some tens of memory maps, of
# which Linux allows a process 65,530.
_MOST_STAGES = 256


class Executable:
    """One stage for one set of shapes. Any thread may lower or compile it, but only one does.

    A failure is not kept: whoever asks next tries again.
    """

    def __init__(self) -> None:
        self.is_traced = False
        self.results: Any = None
        """Their shapes, once it is traced."""
        self._program: Any = None
        self._lowering, self._compiling = threading.Lock(), threading.Lock()

    def trace(self, traced: Callable[[], jax.stages.Traced]) -> None:
        with self._lowering, collector_paused():
            if not self.is_traced:
                self._program = traced()
                self.results = jax.tree.map(shape_of, self._program.out_info)
                self.is_traced = True

    def lower(self) -> None:
        """Only a thread with the settings that it was traced under may be the first to ask."""
        if isinstance(self._program, jax.stages.Traced):
            with self._lowering, collector_paused():
                if isinstance(self._program, jax.stages.Traced):
                    self._program = self._program.lower()

    @property
    def is_busy(self) -> bool:
        """Whether some thread is compiling it."""
        return self._compiling.locked()

    def compile_unless_busy(self) -> None:
        if not self.is_busy:
            self.compiled()

    def compiled(self) -> Callable[..., Any]:
        self.lower()
        with self._compiling:
            if isinstance(self._program, jax.stages.Lowered):
                self._program = self._program.compile()
            return self._program


class _Cache:
    """Drops what was used longest ago. `jax.clear_caches` drops everything."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], _Entry]) -> _Entry:
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                entry = self._entries[key] = make()
                while len(self._entries) > self.size:
                    self._entries.popitem(last=False)
            else:
                self._entries.move_to_end(key)
            return entry

    def cache_clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def cache_info(self) -> int:
        return len(self._entries)


kept = _Cache(_MOST_STAGES)
clear_with_jax(kept)


def is_placed(leaves: Sequence[Any]) -> bool:
    """Whether a call on these arrays may have to run elsewhere than on the first device."""
    if jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty:
        return True
    return any(isinstance(x, Tracer) or getattr(x, "committed", False) for x in leaves)


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects that last, and Python would search its whole heap for them."""
    # Only the thread that found it on touches it, so no order of threads leaves it off.
    if enabled := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
