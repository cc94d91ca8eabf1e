"""Settings for the command's whole process: signals, precision and the compilation cache."""

import contextlib
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path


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
