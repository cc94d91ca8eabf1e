"""Settings for the command's whole process: signals, precision and the compilation cache."""

import atexit
import contextlib
import io
import os
import re
import signal
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import platformdirs

# A program takes a few megabytes at most, so this keeps those of some hundreds of problems.
_CACHE_BYTES = 512 << 20
# JAX's own threshold of a second would leave out most of a solve's stages.
_WORTH_CACHING = "0.05"


def prepare_process() -> None:
    """Call before JAX is imported, which reads the environment once."""
    # Python's own handler would wait for XLA to return.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.platform != "win32":
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows has a legacy code page
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ["JAX_ENABLE_X64"] = "1"
    folder = platformdirs.user_cache_path("jaxflow", appauthor=False)
    if chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        if "://" not in chosen and not _make_private(Path(chosen)):
            del os.environ["JAX_COMPILATION_CACHE_DIR"]
    elif chosen is None and folder.is_absolute() and _make_private(folder):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", _WORTH_CACHING)
        # JAX's own limit needs a lock, which a second command would wait for, and it stops
        # writing to a cache that has entries from before it was set.
        wanted = os.environ.pop("JAX_COMPILATION_CACHE_MAX_SIZE", "")
        if wanted != "-1":
            limit = int(wanted) if wanted.isdecimal() else _CACHE_BYTES
            prune(folder, limit)  # a run that a signal ends has no chance afterwards
            atexit.register(prune, folder, limit)


def prune(folder: Path, limit: int) -> None:
    """Delete the programs that were used longest ago, until the rest fit in `limit` bytes."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another command may be pruning too
            facts = path.stat()
            entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def forget_unreadable(warning: str) -> None:
    """Delete the entries of a program that JAX says it could not read. It never rewrites one."""
    found = re.match(r"Error reading .* entry for '(\w+)'", warning)
    if found and (folder := os.environ.get("JAX_COMPILATION_CACHE_DIR")):
        for path in Path(folder).glob(f"{found[1]}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()


@contextlib.contextmanager
def unwinding_on_interrupt() -> Iterator[None]:
    """Let Ctrl-C raise for a while, so that a half-written file is removed."""
    abrupt = signal.getsignal(signal.SIGINT) is signal.SIG_DFL
    if not abrupt or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def _make_private(folder: Path) -> bool:
    """Make the folder, and say whether this user can put machine code there and nobody else can."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        above = [*folder.absolute().parents, *folder.resolve().parents]
        exposed = [path for path in (folder, *above) if _is_open(path, path is not folder)]
        # What another user left while it was open is theirs still.
        owner = folder.stat().st_uid
        exposed += [path for path in folder.glob("*-cache") if path.lstat().st_uid != owner]
    except OSError:
        return False
    if exposed:
        cause = f"others can write to {exposed[0]}, so compiled programs are not kept"
        print(f"jaxflow: warning: {cause}", file=sys.stderr)
    return not exposed


def _is_open(folder: Path, enclosing: bool) -> bool:
    """Whether others can write to the cache or, if this folder encloses it, replace it."""
    if sys.platform == "win32":  # modes say nothing there, and a profile is its user's alone
        return False
    facts, writers = folder.stat(), stat.S_IWGRP | stat.S_IWOTH
    if enclosing and facts.st_mode & stat.S_ISVTX:  # only an entry's owner may move it
        writers = 0
    elif enclosing and facts.st_gid == os.geteuid():  # a group of this user alone
        writers = stat.S_IWOTH
    return facts.st_uid not in (0, os.geteuid()) or bool(facts.st_mode & writers)
