"""Reports of each step, from a solve outside `jit` to whoever listens."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jaxtyping import Array

from ._compat import Tracer

Listener = Callable[[int, float], None]
_listener = contextvars.ContextVar[Listener | None]("listener", default=None)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Have solves outside `jit` call `listener(steps, barrier)` after each step, with its μ."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(steps: Array, barrier: Array) -> None:
    """Tell the listener, if there is one and the values are known."""
    if (listener := _listener.get()) is not None and _is_known(steps):
        listener(int(steps), float(barrier))


def is_watched() -> bool:
    return _listener.get() is not None


def _is_known(value: Any) -> bool:
    return not isinstance(value, Tracer | jax.ShapeDtypeStruct)
