"""What the readers say about a file that they cannot use, or that has parts which play no role."""

import contextlib
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..runtime.advice import AdviceError, Option
from ..runtime.limits import TooLargeError
from ..runtime.public_names import by_public_name


class FormatError(AdviceError):
    """A file cannot be read or written. The message gives the file, the line and the cause.

    If the file can be read in several ways, `options` holds the arguments that would settle it.
    """

    def __init__(self, file: str, line: int | None, cause: str, *options: Option) -> None:
        super().__init__(cause, *map(Option._make, options))
        self.args = file, line, cause
        self.file, self.line = file, None if line is None else int(line)

    def worded(self, spell: Callable[[Option], str]) -> str:
        place = self.file if self.line is None else f"{self.file}, line {self.line}"
        return f"{place}: {super().worded(spell)}"

    def __reduce_ex__(self, protocol: Any) -> Any:
        make, arguments, state = by_public_name(self, protocol)
        others = {name: value for name, value in state.items() if name != "options"}
        return make, (*arguments, *map(tuple, self.options)), others


class FormatWarning(UserWarning):
    """A part of a file plays no role in the problem."""

    __reduce_ex__ = by_public_name


def warn(file: str, line: int | None, cause: str) -> None:
    """Issue a `FormatWarning`, worded like a `FormatError`, from the line that called a reader."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(__package__):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(FormatError(file, line, cause)), FormatWarning, stacklevel=level)


@contextlib.contextmanager
def parsing(file: str, kind: str) -> Iterator[None]:
    """Round a library's parser, which passes on whatever its parts raise, and warns of trifles."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FormatError, TooLargeError):
        raise
    except Exception as error:
        reason = quote(re.sub(r"/vsimem/\w+/", "", str(error.__cause__ or error)), 200)
        cause = f"not a usable {kind} file: it is damaged or cut short ({reason})"
        raise FormatError(file, None, cause) from error


def quote(text: str | bytes, longest: int = 48) -> str:
    """A piece of a file, made short and safe to print on a terminal."""
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    return repr(text if len(text) <= longest else f"{text[: longest - 23]}...{text[-20:]}")


def listing(names: Iterable[str], most: int = 40) -> str:
    shown = [quote(name) for name in names if name]
    return ", ".join(shown[:most] + ["..."] * (len(shown) > most))
