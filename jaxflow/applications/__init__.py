"""Jobs that are minimum-cost flow underneath."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._emd import Transport, emd, transport
    from ._max_flow import max_flow
    from ._plot_flow import plot_flow
    from ._unwrap import unwrap

__all__ = ["Transport", "emd", "max_flow", "plot_flow", "transport", "unwrap"]


def __getattr__(name: str) -> Any:
    # Lazy, because every `import networkx` loads `networkx._info` through this package.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "._emd" if name in ("Transport", "transport") else f"._{name}"
    return getattr(importlib.import_module(home, __name__), name)
