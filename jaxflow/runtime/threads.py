"""Running stages on several cores.

Kernels never overlap within one program, nor do programs that one thread dispatches. Those of
different threads do. So outside a trace, each core's share of some work is given to its own thread.
"""

import contextvars
import functools
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from ._compat import tracing
from .precision import own_settings
from .rehearsal import rehearsing

_Result = TypeVar("_Result")


def side_by_side(work: Mapping[int, Callable[[], _Result]]) -> list[_Result]:
    """The results of functions that are made of stages, each run by the thread that it is under.

    The first is the caller. Where these calls nest, each must name threads later than its own, so
    that no two threads can wait for each other.
    """
    first, *others = work.items()
    if tracing() or rehearsing() or not others:
        return [function() for function in work.values()]
    futures = [_submit(*other) for other in others]
    try:
        result = first[1]()
    finally:
        wait(futures)
    return [result, *(future.result() for future in futures)]


def _submit(thread: int, function: Callable[[], _Result]) -> Future[_Result]:
    device, wide = jax.default_device.value, jax.enable_x64.value

    def run() -> _Result:
        # JAX's settings belong to a thread. Ours, such as the rehearsal, stay with the caller.
        with jax.default_device(device), jax.enable_x64(wide), own_settings():
            return contextvars.Context().run(function)

    try:
        return _thread(os.getpid(), thread).submit(run)
    except RuntimeError:  # no thread starts once the main one has ended
        done = Future[_Result]()
        done.set_result(function())
        return done


@functools.cache
def _thread(process: int, number: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(1, f"jaxflow-core-{number}")
