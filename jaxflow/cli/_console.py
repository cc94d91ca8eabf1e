"""Standard error: stages, warnings and refusals."""

import contextlib
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from ._process import forget_unreadable

NO_OPTIMUM = 1
UNUSABLE = 2
# The library's messages speak of its arguments and fields.
_REWORDINGS = {
    r"the method's `max_steps`": "--max-steps",
    r" \(`(cut|cycle)`\)": "",
    r"divide each array by its sum": "use --normalize",
    r", or give its nodes a finite `penalty`": "",  # `_answers` names the right option
    r"a (finite )?`penalty`": "--penalty",
    r"use `?jax\.vmap`? for a batch": "give one at a time, or choose one with --band",
    r'metric="euclidean"': "--metric euclidean",
    r"^neighbours must": "--neighbours must",
    r"giving its neighbours": "giving --neighbours",
    r"Give the period": "Give --period",
    r" \(\w+=\w* in Python\)": "",
}


class _Console(Console):
    def show_cursor(self, show: bool = True) -> bool:
        """Never hide the cursor: Ctrl-C ends the process with no chance to restore it."""
        return False


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def reworded(message: object) -> str:
    """A message of the library's, in terms of the command's options."""
    text = str(message)
    for pattern, option in _REWORDINGS.items():
        text = re.sub(pattern, option, text)
    return text


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextlib.contextmanager
def stage(description: str) -> Iterator[Callable[[str], None]]:
    """On a terminal, show what is being done and for how long. It yields a way to say more."""
    if not sys.stderr.isatty():
        yield lambda detail: None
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
        task = progress.add_task(description, total=None)
        yield lambda detail: progress.update(task, description=f"{description}: {detail}")


@contextlib.contextmanager
def solving(description: str) -> Iterator[None]:
    """A stage that also shows the interior point method's steps and its barrier weight, μ."""
    with stage(description) as show, contextlib.ExitStack() as stack:
        # A listener makes each step wait for the device, so there is none without a terminal.
        if sys.stderr.isatty():
            from ..runtime.progress import listening

            def listener(steps: int, barrier: float) -> None:
                weight = f", barrier {barrier:.1e}" if math.isfinite(barrier) else ""
                show(f"step {steps:,}{weight}")

            stack.enter_context(listening(listener))
        yield


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Turn warnings and expected failures into one message each, with the exit status."""
    from ..formats import FormatWarning

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FormatWarning)
            warnings.filterwarnings("always", ".*persistent compilation cache")
            warnings.showwarning = _show_warning
            yield
    except (ValueError, OSError) as error:
        say(f"jaxflow: {reworded(error)}")
        raise typer.Exit(UNUSABLE) from None
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            say("jaxflow: out of memory: the problem is too large for what this process may use")
            raise typer.Exit(UNUSABLE) from None
        from .._solution import SolveError

        if not isinstance(error, SolveError):
            raise
        say(reworded(error))
        raise typer.Exit(NO_OPTIMUM) from None


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    # A cache that is full or damaged costs a compilation and nothing else.
    if "persistent compilation cache" in str(message):
        forget_unreadable(str(message))
    else:
        say(f"jaxflow: warning: {reworded(message)}")
