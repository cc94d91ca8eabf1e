"""Where results go: checked before the work, and written whole or not at all."""

import contextlib
import importlib.util
import os
import stat
import sys
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..formats import FormatError, atomic_output, check_output, keep_sheets
from ._process import unwinding_on_interrupt

_PICTURES = (".png", ".svg", ".pdf")


def check_outputs(
    inputs: Iterable[str | None],
    output: str | None,
    plot: str | None,
    potentials: str | None = None,
    force: bool = False,
) -> None:
    """Refuse now what would otherwise fail after the solve."""
    sources = [source for source in inputs if source is not None]
    if sources.count("-") > 1:
        raise ValueError("only one input can be standard input")
    if potentials == "-" and output in (None, "-"):
        raise ValueError("--potentials - needs standard output to itself; give --output a file")
    taken: dict[str, str] = {}
    for option, path in ("--output", output), ("--plot", plot), ("--potentials", potentials):
        if path is None or path == "-":
            continue
        check_output(path, sources)
        if "-" in sources and _is_standard_input(path):
            raise FormatError(path, None, "writing here would overwrite the input")
        if not force:
            keep_sheets(path)
        if (other := taken.setdefault(os.path.realpath(path), option)) != option:
            raise ValueError(f"{other} and {option} name the same file")
    if plot is not None:
        if Path(plot).suffix.lower() not in _PICTURES:
            raise FormatError(plot, None, f"a picture's name ends in {', '.join(_PICTURES)}")
        if importlib.util.find_spec("matplotlib") is None:
            raise ValueError("--plot needs Matplotlib: python -m pip install matplotlib")


def _is_standard_input(path: str) -> bool:
    try:
        source = os.fstat(sys.stdin.fileno())
        return stat.S_ISREG(source.st_mode) and os.path.samestat(source, os.stat(path))
    except OSError:
        return False


@contextlib.contextmanager
def destination(path: str | None) -> Iterator[IO[bytes]]:
    """A file that has passed `check_outputs`, or standard output."""
    if path is not None and path != "-":
        with unwinding_on_interrupt(), atomic_output(path) as stream:
            yield stream
        return
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError as error:
        # Python would otherwise fail again on the same bytes as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise FormatError("standard output", None, f"cannot be written: {error.strerror}") from None


def print_number(number: int | float) -> None:
    with destination(None) as stream:
        stream.write(f"{number}\n".encode())


def plain_number(value: Any) -> int | float:
    """A scalar as Python's own number: an `int` if it is a whole one that floats hold exactly."""
    number = np.asarray(value).item()
    return int(number) if abs(number) <= 2**53 and number == int(number) else number


def is_workbook(path: str) -> bool:
    """As far as can be told without using up a pipe."""
    named = path.lower().endswith((".xlsx", ".xlsm"))
    return named or (os.path.isfile(path) and zipfile.is_zipfile(path))
