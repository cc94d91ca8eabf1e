"""The one place where output files are written."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from ._errors import FormatError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Raise `FormatError` if `path` cannot be an output. Worth calling before long work."""
    name = os.fspath(path)
    for source in inputs:
        if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            cause = f"writing here would overwrite the input {os.fspath(source)}; use another name"
            raise FormatError(name, None, cause)
    if os.path.isdir(path):
        raise FormatError(name, None, "this is a folder; give a file name")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise FormatError(name, None, "the file is read-only")
    if not os.path.exists(path) and not Path(os.path.realpath(path)).parent.is_dir():
        raise FormatError(name, None, "its folder does not exist")


@contextlib.contextmanager
def atomic_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[IO[bytes]]:
    """A binary file that appears at `path` whole, when the block ends, or not at all.

    `path` is refused if it is one of `inputs` under any name.
    """
    check_output(path, inputs)
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            # A pipe or a device must be written to, never replaced.
            with open(path, "wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".jaxflow-{secrets.token_hex(8)}.tmp")
        try:
            with open(draft, "xb") as stream:
                if target.exists():
                    shutil.copymode(target, draft)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        cause = f"cannot be written: {error.strerror or error}"
        raise FormatError(os.fspath(path), None, cause) from error
