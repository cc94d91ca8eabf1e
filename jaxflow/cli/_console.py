"""Standard error: stages, warnings and refusals."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

NO_OPTIMUM = 1
UNUSABLE = 2


class _Console(Console):
    def show_cursor(self, show: bool = True) -> bool:
        """Never hide the cursor: Ctrl-C ends the process with no chance to restore it."""
        return False


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextlib.contextmanager
def stage(description: str) -> Iterator[None]:
    """On a terminal, show what is being done and for how long, until it is done."""
    if not sys.stderr.isatty():
        yield
        return
    columns = SpinnerColumn("line"), TextColumn("{task.description}", markup=False)
    with Progress(
        *columns,
        TimeElapsedColumn(),
        console=_Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as progress:
        progress.add_task(description, total=None)
        yield


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Turn warnings and expected failures into one message each, with the exit status."""
    from ..formats import FormatWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FormatWarning)
            # A cache that is full or damaged costs a compilation and nothing else.
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
            warnings.showwarning = _show_warning
            yield
    except (ValueError, OSError) as error:
        say(f"jaxflow: {error}")
        raise typer.Exit(UNUSABLE) from None
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            say("jaxflow: out of memory: the problem is too large for what this process may use")
            raise typer.Exit(UNUSABLE) from None
        from .._solution import SolveError

        if not isinstance(error, SolveError):
            raise
        say(str(error))
        raise typer.Exit(NO_OPTIMUM) from None


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    say(f"jaxflow: warning: {message}")
