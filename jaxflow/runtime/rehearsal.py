"""Compiling a staged call's likely stages side by side, before it reaches them.

When a call meets a stage that is not compiled, it is run again on shapes alone: along the branches
that it has taken, and from there along the likely ones. Each stage on that way goes to a pool of
threads to be compiled, while Python traces the next.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from ._executables import Executable, is_placed
from .limits import TooLargeError, usable_cores

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Call:
    """One staged call, and the branches that it has taken."""

    def __init__(self, run: Callable[[], Any]) -> None:
        self.run = run
        self.queued: list[Executable] = []
        self.postponed: list[Executable] = []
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

    def foresee(self, executable: Executable, quick: bool) -> None:
        """Have the pool compile a new stage, and look for those that will follow it.

        Stages that are `quick` to compile come last, so that the slow ones begin sooner.
        """
        if quick:
            self.postponed.append(executable)
        else:
            self._queue(executable)
        if not self.rehearsing:
            self._rehearse()
            while self.postponed:
                self._queue(self.postponed.pop(0))

    def wait_for(self, executable: Executable) -> Callable[..., Any]:
        """While another thread compiles a stage, this one compiles those that are next."""
        while self.queued and executable.is_busy:
            self.queued.pop(0).compile_unless_busy()
        return executable.compiled()

    def _queue(self, executable: Executable) -> None:
        executable.lower()
        self.queued.append(executable)
        # The pool takes no work once the main thread has ended. `wait_for` then does it all.
        with contextlib.suppress(RuntimeError):
            _pool(os.getpid()).submit(executable.compile_unless_busy)

    def _rehearse(self) -> None:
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


def foresee(run: Callable[[], Any]) -> None:
    """In a rehearsal, have the likely stages of some later work compiled now."""
    if (call := current_call()) is None or (replayed := call.replayed) is None:
        return
    call.replayed = []
    try:
        run()
    finally:
        call.replayed = replayed


def rehearsed(function: _Function) -> _Function:
    """Mark a function that reads arrays only through stages, `either` and `repeat`."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        if current_call() is not None or is_placed(jax.tree.leaves((args, kwargs))):
            return function(*args, **kwargs)
        call = Call(lambda: function(*args, **kwargs))
        token = _call.set(call)
        try:
            return call.run()
        finally:
            _call.reset(token)

    return run  # type: ignore[return-value]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork. A core is left to the caller."""
    return ThreadPoolExecutor(min(max(usable_cores() - 1, 1), 8), "jaxflow-compile")
