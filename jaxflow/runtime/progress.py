"""Reports from a solve outside `jit`: to a line on the screen, or to whoever listens."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jaxtyping import Array

from ._compat import Tracer

Listener = Callable[[int, float], None]
_listener = contextvars.ContextVar[Listener | None]("listener", default=None)
_line = contextvars.ContextVar["_Line | None"]("line", default=None)
_QUIET_SECONDS, _REDRAW_SECONDS = 1.0, 0.25


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Have solves outside `jit` call `listener(steps, barrier)` after each step, with its μ."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def progress() -> Iterator[None]:
    """Within it, a plain call that takes more than a second shows its method and its advance.

    That is one line on standard error, in a terminal or a notebook, and is wiped at the end. A
    call under `jit` or `vmap` shows nothing.

    >>> import jaxflow
    >>> with jaxflow.progress():
    ...     solution = jaxflow.solve(jaxflow.Graph([0], [1]), cost=2, supply=[3, -3])
    """
    token = _line.set(_Line())
    try:
        yield
    finally:
        _line.reset(token)


class _Line:
    """A thread redraws it, so that its clock runs while a stage compiles or a kernel works."""

    def __init__(self) -> None:
        self.text, self._width = "", 0

    @contextlib.contextmanager
    def showing(self) -> Iterator[None]:
        self.text, ended, start = "preparing", threading.Event(), time.monotonic()

        def redraw() -> None:
            while not ended.wait(_REDRAW_SECONDS if self._width else _QUIET_SECONDS):
                self._write(f"jaxflow, {time.monotonic() - start:.0f} s: {self.text}")

        # With the caller's context, from which a notebook tells the cell that is writing.
        thread = threading.Thread(target=contextvars.copy_context().run, args=[redraw], daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            if self._width:
                self._write("", end="\r")

    def _write(self, text: str, end: str = "") -> None:
        print(f"\r{text:<{self._width}}", end=end, file=sys.stderr, flush=True)
        self._width = len(text)


def plain_call() -> contextlib.AbstractContextManager[None]:
    """The time for which the line may be shown."""
    return contextlib.nullcontext() if (line := _line.get()) is None else line.showing()


def report(steps: Array, barrier: Array) -> None:
    """After an interior point step, if the values are known."""
    if (listener := _listener.get()) is not None and _is_known(steps):
        listener(int(steps), float(barrier))
    show("interior point method, step {:.0f}, barrier {:.1e}", steps, barrier)


def show(template: str, *numbers: Array) -> None:
    """Put the method and its advance on the line, if there is one and the values are known."""
    if (line := _line.get()) is not None and all(map(_is_known, numbers)):
        line.text = template.format(*map(float, numbers))


def is_watched() -> bool:
    return _listener.get() is not None


def _is_known(value: Any) -> bool:
    return not isinstance(value, Tracer | jax.ShapeDtypeStruct)
