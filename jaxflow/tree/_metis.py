"""METIS, in a process of its own.

While it works, METIS traps SIGTERM and jumps out of whatever it was doing. If that was `malloc`,
the heap is corrupt. So this file is also a script, which answers calls with the signal blocked.
"""

import atexit
import contextlib
import functools
import os
import pickle
import signal
import subprocess
import sys
import threading
from array import array
from collections.abc import Sequence

_turns: dict[int, threading.Lock] = {}


def dissection_order(first: bytes, neighbour: bytes) -> Sequence[int]:
    """A nested-dissection order of a graph, whose compressed rows are given as int64."""
    return _ask(False, first, neighbour)


def halves(first: bytes, neighbour: bytes) -> Sequence[int]:
    """0 or 1 for each vertex, with few edges between the two."""
    return _ask(True, first, neighbour)


def _ask(halve: bool, first: bytes, neighbour: bytes) -> Sequence[int]:
    with _turns.setdefault(os.getpid(), threading.Lock()):
        if _server(os.getpid()).poll() is not None:
            _server.cache_clear()
        server = _server(os.getpid())
        assert server.stdin and server.stdout
        try:
            pickle.dump((halve, first, neighbour), server.stdin)
            server.stdin.flush()
            return pickle.load(server.stdout)
        except BaseException as error:
            # After Ctrl-C too, or the next call would read this one's answer.
            _stop(server)
            if isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise ChildProcessError(
                    f"METIS ended early: it lacks memory, or {sys.executable} cannot run it"
                ) from error
            raise


@functools.cache
def _server(owner: int) -> subprocess.Popen[bytes]:
    """One for each process, since a fork must not share its parent's pipes."""
    if not sys.executable:
        raise ChildProcessError("METIS needs a process of its own, but sys.executable is not set")
    server = subprocess.Popen(
        [sys.executable, "-I", "-S", __file__, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    atexit.register(_stop, server)
    return server


def _stop(server: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError), server:  # closing a pipe flushes it, which may now fail
        server.kill()


def _serve() -> None:
    """Answer until the pipe closes, which it does when the owner ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    sys.path[:] = sys.argv[1:]
    import pymetis

    while True:
        halve, *rows = pickle.load(sys.stdin.buffer)
        graph = pymetis.CSRAdjacency(*(array("q", part) for part in rows))
        answer: object
        if halve:
            options = pymetis.Options(niter=1)
            answer = pymetis.part_graph(2, graph, recursive=True, options=options).vertex_part
        else:
            answer = pymetis.nested_dissection(graph)[0]
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        _serve()
