"""Standard error: stages, warnings and refusals."""

import contextlib
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from ..runtime.advice import AdviceError, Option
from ._process import forget_unreadable

NO_OPTIMUM = 1
UNUSABLE = 2
WORDS = {
    "max_steps": "--max-steps",
    "penalty": "--penalty",
    "cut": "",
    "cycle": "",
    "or_penalty": "",
}
"""For a result's message. The command lists a cut or a cycle itself, and names the right option."""
# The flags that take KEY=VALUE, by their arguments' names, and what their values are.
_PAIRS = {"columns": "column {}=HEADING", "sheets": "sheet {}=NAME", "scale": "scale {}=FACTOR"}
_CONTROLS = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f]")


class _Console(Console):
    def show_cursor(self, show: bool = True) -> bool:
        """Never hide the cursor: Ctrl-C ends the process with no chance to restore it."""
        return False


def printable(text: str) -> str:
    """With an escape such as `\\x1b` for each character that a terminal would obey."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def as_flag(option: Option) -> str:
    """An argument of the library's, as it is given to the command."""
    name, value = option.name.replace("_", "-"), option.value
    if isinstance(value, dict):
        start, _, blank = f"--{_PAIRS[name]}".partition("=")
        texts = (blank if x is ... else shlex.quote(x) if x else "" for x in value.values())
        return " ".join(f"{start.format(k)}={text}" for k, text in zip(value, texts, strict=True))
    if value is ... or isinstance(value, bool):
        return f"--no-{name}" if value is False else f"--{name}"
    return f"--{name} {str(value[0] if isinstance(value, list) else value).removesuffix('.0')}"


@contextlib.contextmanager
def flags_for(file: str, *names: str) -> Iterator[None]:
    """Within it, these options are a second file's: `--band` is `--weight-band`."""
    try:
        yield
    except AdviceError as error:
        error.options = tuple(
            each._replace(name=f"{file}_{each.name}") if each.name in names else each
            for each in error.options
        )
        raise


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
    """A stage that also shows the method and its advance."""
    from ..runtime.progress import listening

    with stage(description) as show, listening(show):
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
        say(f"jaxflow: {error.worded(as_flag) if isinstance(error, AdviceError) else error}")
        raise typer.Exit(UNUSABLE) from None
    except (MemoryError, RuntimeError) as error:
        code = getattr(error, "error_code_string", None)  # of an error from XLA
        if isinstance(error, MemoryError) or code == "RESOURCE_EXHAUSTED":
            say("jaxflow: out of memory: the problem is too large for what this process may use")
            raise typer.Exit(UNUSABLE) from None
        from .._results import SolveError

        if not isinstance(error, SolveError):
            raise
        say(str(error))
        raise typer.Exit(NO_OPTIMUM) from None


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    # A cache that is full or damaged costs a compilation and nothing else.
    if "persistent compilation cache" in str(message):
        forget_unreadable(str(message))
    else:
        say(f"jaxflow: warning: {message}")
