"""Reports from a solve outside `jit`: to a line on the screen, or to whoever listens."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator

import jax
from jaxtyping import Array

from ._compat import Tracer

_listener = contextvars.ContextVar[Callable[[str], None] | None]("listener", default=None)
_QUIET_SECONDS, _REDRAW_SECONDS = 1.0, 0.25


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Have solves outside `jit` tell the listener their method and its advance."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def progress() -> contextlib.AbstractContextManager[None]:
    """Within it, a plain call that takes more than a second shows its method and its advance.

    That is one line on standard error, in a terminal or a notebook, and is wiped at the end. A
    call under `jit` or `vmap` shows nothing.

    >>> import jaxflow
    >>> with jaxflow.progress():
    ...     solution = jaxflow.solve(jaxflow.Graph([0], [1]), cost=2, supply=[3, -3])
    """
    return listening(_Line())


class _Line:
    """A thread redraws it, so that its clock runs while a stage compiles or a kernel works."""

    def __init__(self) -> None:
        self.text, self._width = "", 0

    def __call__(self, text: str) -> None:
        self.text = text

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
    line = _listener.get()
    return line.showing() if isinstance(line, _Line) else contextlib.nullcontext()


def show(template: str, *numbers: Array) -> None:
    """Tell any listener the method and its advance, if the values are known."""
    known = not any(isinstance(x, Tracer | jax.ShapeDtypeStruct) for x in numbers)
    if (listener := _listener.get()) is not None and known:
        listener(template.format(*map(float, numbers)))
