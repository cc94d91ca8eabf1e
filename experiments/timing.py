"""The timing harness: a job runs in a fresh process, with no compilation cache and a time limit.

def sorting(size):                 # a function of any module under experiments/
    data = np.random.rand(size)    # set-up is not timed
    return Job(lambda: np.sort(data), lambda result: {"least": float(result[0])})

measure(sorting, 10**6, warm=3)    # {"status": "done", "first_call": ..., "least": ...}
"""

import importlib
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from experiments import machine

ROOT = Path(__file__).resolve().parents[1]
Record = dict[str, Any]


class Job(NamedTuple):
    run: Callable[[], Any]
    """What is timed: once as the first call, and again for each warm one."""
    read: Callable[[Any], Record] = lambda result: {}
    """Checks the last result, off the clock, and gives JSON fields to add to the record."""


def measure(
    prepare: Callable[..., Job],
    *arguments: Any,
    warm: int = 1,
    limit: float = 600.0,
    checkout: Path | str = ROOT,
    environment: Mapping[str, str] | None = None,
    total: float | None = None,
) -> Record:
    """Time `prepare(*arguments)`, allowing `limit` seconds for each call, and `total` for all.

    Only `jaxflow` comes from `checkout`. The record's `status` is `done`, `timeout` or `failed`.
    One that is done has `first_call`, the list `warm`, `seconds` (their median, or else the first
    call), `cpu` (each call's processor time) and `peak_bytes`. A timeout's `seconds` is the limit.
    """
    checkout = Path(checkout).resolve()
    if not (checkout / "jaxflow" / "__init__.py").is_file():
        raise FileNotFoundError(f"{checkout} is not a checkout of jaxflow")
    # By its file, because a script knows its own module only as `__main__`.
    source = Path(sys.modules[prepare.__module__].__file__).resolve()
    module = ".".join(source.relative_to(ROOT).with_suffix("").parts)
    with tempfile.TemporaryDirectory() as folder:
        order = module, prepare.__name__, arguments, warm, limit
        Path(folder, "order").write_bytes(pickle.dumps(order))
        try:
            child = subprocess.run(
                [sys.executable, "-m", "experiments.timing", folder, str(checkout)],
                cwd=ROOT,
                env={**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0", **(environment or {})},
                capture_output=True,
                text=True,
                timeout=total,
            )
        except subprocess.TimeoutExpired:
            return {"status": "timeout", "seconds": total}
        if child.returncode == -signal.SIGALRM:
            return {"status": "timeout", "seconds": limit}
        if child.returncode:
            print(child.stderr, end="", file=sys.stderr)
            lines = child.stderr.strip().splitlines() or [f"exit status {child.returncode}"]
            return {"status": "failed", "error": lines[-1]}
        return json.loads(Path(folder, "record").read_text())


def number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


class _Checkout(NamedTuple):
    """An import hook. On `sys.path`, the other checkout's experiments and tests would hide ours."""

    folder: str

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [self.folder]) if name == "jaxflow" else None


def _timed(run: Callable[[], Any], limit: float) -> tuple[Any, float, float]:
    # With no handler the alarm ends the process, even in the middle of native code.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, limit)
    start, cpu = time.perf_counter(), time.process_time()
    result = run()
    if jax := sys.modules.get("jax"):  # never imported here: it would count in a peer's memory
        jax.block_until_ready(result)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    signal.setitimer(signal.ITIMER_REAL, 0)
    return result, seconds, cpu


def _serve(folder: str, checkout: str) -> None:
    sys.meta_path.insert(0, _Checkout(checkout))
    module, name, arguments, warm, limit = pickle.loads(Path(folder, "order").read_bytes())
    run, read = getattr(importlib.import_module(module), name)(*arguments)
    times, cpu = [], []
    for _ in range(1 + warm):
        result = None  # or the last answer would count in this call's memory
        result, seconds, used = _timed(run, limit)
        times.append(seconds)
        cpu.append(used)
    record = {
        "status": "done",
        "first_call": times[0],
        "warm": times[1:],
        "seconds": median(times[1:] or times),
        "cpu": cpu,
        "peak_bytes": machine.peak_memory(),
    }
    Path(folder, "record").write_text(json.dumps(record | read(result)))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
