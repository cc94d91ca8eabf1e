"""Settings for the command's whole process: signals, precision and the compilation cache."""

import atexit
import contextlib
import os
import re
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

# A program takes a few megabytes at most, so this keeps those of some hundreds of problems.
_CACHE_BYTES = 512 << 20
# JAX's own threshold of a second would leave out most of a solve's stages.
_WORTH_CACHING = "0.05"


def prepare_process() -> None:
    """Call before JAX is imported, which reads the environment once."""
    # Python's own handler would wait for METIS or XLA to return.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.platform != "win32":
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.environ["JAX_ENABLE_X64"] = "1"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _writable_cache()):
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


def _writable_cache() -> Path | None:
    try:
        base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        folder = Path(base or Path.home() / usual, "jaxflow")
        # The cache holds code that will be run, so it is for this user alone.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except (OSError, RuntimeError):
        return None
