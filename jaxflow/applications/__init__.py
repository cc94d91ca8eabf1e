"""Jobs that are minimum-cost flow underneath."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._emd import emd
    from ._max_flow import max_flow
    from ._unwrap import unwrap

__all__ = ["emd", "max_flow", "unwrap"]


def __getattr__(name: str) -> Any:
    # Lazy, because every `import networkx` loads `_networkx_info` through this package.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"._{name}", __name__), name)
