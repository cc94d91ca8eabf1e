"""Jobs that are minimum-cost flow underneath."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._emd import emd, transport
    from ._graph_cut import GraphCut, graph_cut
    from ._max_flow import MaxFlow, max_flow
    from ._unwrap import unwrap

__all__ = ["GraphCut", "MaxFlow", "emd", "graph_cut", "max_flow", "transport", "unwrap"]
_HOMES = {"GraphCut": "._graph_cut", "MaxFlow": "._max_flow", "transport": "._emd"}


def __getattr__(name: str) -> Any:
    # Lazy, because every `import networkx` loads `networkx._info` through this package.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES.get(name, f"._{name}")
    return getattr(importlib.import_module(home, __name__), name)
