"""What this process may use. Work that cannot fit in memory is refused before it is begun."""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# Not on first use, for loky cannot be imported once the main thread has ended.
from loky import cpu_count

from .public_names import by_public_name

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_STATUS = Path("/proc/self/status")
# What compiling a solve's stages takes, with the stacks of XLA's threads.
_COMPILER_BYTES = 250 * 10**6


class TooLargeError(ValueError):
    """The problem needs more memory than this process may use."""

    __reduce_ex__ = by_public_name


def available_memory() -> int:
    """The most bytes this process may use: the least of the machine's memory and its caps.

    What is in use just now is not subtracted, so a refusal does not depend on other programs.
    """
    caps = (cap for _, cap in _resource_limits())
    return min([sys.maxsize, *_physical_memory(), *_cgroup_limits(), *caps])


def require_memory(num_bytes: int, cause: str) -> None:
    """Raise `TooLargeError` unless `num_bytes` fit. `cause` says what needs them."""
    available = available_memory()
    if num_bytes > available:
        raise TooLargeError(
            f"{cause}: this needs about {_spell(num_bytes)} of memory, "
            f"but only {_spell(available)} is available"
        )


def require_memory_to_run(num_bytes: int, cause: str) -> None:
    """`require_memory`, for arrays of XLA's, which aborts the process where it meets a cap.

    So under a cap they must fit beside the compiler and all that the process holds already.
    """
    require_memory(num_bytes, cause)
    held = {
        name: int(size) * 1024 for name, size in re.findall(r"(Vm\w+):\s+(\d+)", _read(_STATUS))
    }
    for counted, cap in [*(("VmRSS", cap) for cap in _cgroup_limits()), *_resource_limits()]:
        if num_bytes + (taken := held.get(counted, 0) + _COMPILER_BYTES) > cap:
            raise TooLargeError(
                f"{cause}: this needs about {_spell(num_bytes)} of memory, but the process is "
                f"capped at {_spell(cap)}, and needs {_spell(taken)} for itself and its data"
            )


def _spell(num_bytes: int) -> str:
    for unit, size in (("PB", 10**15), ("TB", 10**12), ("GB", 10**9), ("MB", 10**6)):
        if num_bytes >= size:
            return f"{num_bytes / size:,.1f} {unit}"
    return f"{num_bytes:,} bytes"


def _physical_memory() -> Iterator[int]:
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes)):
            yield kibibytes.value * 1024
    else:
        try:
            pages = os.sysconf("SC_PHYS_PAGES")
        except (OSError, ValueError):
            return
        if pages > 0:
            yield pages * os.sysconf("SC_PAGE_SIZE")


def _cgroup_limits() -> Iterator[int]:
    for folder in _cgroups("memory"):
        for name in "memory.max", "memory.limit_in_bytes":
            if (limit := _read(folder / name).strip()).isdigit():
                yield int(limit)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group, and of those around it, which bind it too."""
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, relative = _CGROUP_ROOT / (controllers and controller), Path(group.lstrip("/"))
            yield from (root / folder for folder in (relative, *relative.parents))


def _resource_limits() -> Iterator[tuple[str, int]]:
    """Each limit, after the name that Linux gives to what it counts."""
    if sys.platform != "win32":
        import resource

        for counted, kind in ("VmSize", resource.RLIMIT_AS), ("VmData", resource.RLIMIT_DATA):
            soft, _ = resource.getrlimit(kind)
            if soft != resource.RLIM_INFINITY and soft > 0:
                yield counted, soft


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def usable_cores() -> int:
    """The cores that this process may use, by its affinity and its container's quota."""
    return cpu_count()
