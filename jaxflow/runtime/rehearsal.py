"""Compiling a staged call's likely stages side by side, before it reaches them.

When a call meets a stage that is not compiled, it is run again on shapes alone: along the branches
that it has taken, and from there along the likely ones. Each stage on that way goes to a pool of
threads to be compiled, while Python traces the next or analyses the graph.
"""

import contextvars
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from .limits import TooLargeError

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Executable:
    """A stage that is being compiled, or has been."""

    def __init__(self, traced: Any) -> None:
        lowered = traced.lower()
        self.results = jax.tree.map(shape_of, lowered.out_info)
        """Their shapes."""
        self._lowered, self._compiled = lowered, None
        self._future = _pool(os.getpid()).submit(lowered.compile)

    def __call__(self, arrays: dict[str, Any], queued: list["Executable"]) -> Any:
        """Run it. Until that can be, this thread compiles what the pool has not begun."""
        while queued and self._compiled is None and not self._future.done():
            if (other := queued.pop(0))._future.cancel():
                other._wait()
        return self._wait()(**arrays)

    def _wait(self) -> Callable[..., Any]:
        lowered = self._lowered
        if self._compiled is None:
            self._compiled = lowered.compile() if self._future.cancel() else self._future.result()
            self._lowered = None
        return self._compiled


class Call:
    """One staged call, and the branches that it has taken."""

    def __init__(self, run: Callable[[], Any]) -> None:
        self.run = run
        self.queued: list[Executable] = []
        self.taken: list[bool] = []
        self.replayed: list[bool] | None = None
        """During a rehearsal, the branches still to be taken again, the next one last."""

    @property
    def rehearsing(self) -> bool:
        return self.replayed is not None

    def branch(self, flag: Any, likely: bool) -> bool:
        if self.replayed is not None:
            return self.replayed.pop() if self.replayed else likely
        self.taken.append(bool(flag))
        return self.taken[-1]

    def rehearse(self) -> None:
        self.replayed = self.taken[::-1]
        try:
            self.run()
        except TooLargeError:
            pass  # the call itself will meet it, if it does come that way
        finally:
            self.replayed = None


_call: contextvars.ContextVar[Call | None] = contextvars.ContextVar("call", default=None)
current_call = _call.get


def rehearsing() -> bool:
    """Whether the caller is being run on shapes alone."""
    return (call := current_call()) is not None and call.rehearsing


def rehearsed(function: _Function) -> _Function:
    """Mark a function that reads arrays only through stages, `either` and `repeat`."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs))
        placed = any(
            isinstance(x, jax.core.Tracer) or getattr(x, "committed", False) for x in leaves
        )
        if current_call() is not None or placed or jax.default_device.value is not None:
            return function(*args, **kwargs)
        call = Call(lambda: function(*args, **kwargs))
        token = _call.set(call)
        try:
            return call.run()
        finally:
            _call.reset(token)

    return run  # type: ignore[return-value]


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork. A core is left to the caller."""
    return ThreadPoolExecutor(min(max((os.cpu_count() or 1) - 1, 1), 8), "jaxflow-compile")
