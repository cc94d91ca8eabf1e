"""Jobs that are minimum-cost flow underneath."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._emd import Transport, emd, transport
    from ._graph_cut import GraphCut, graph_cut
    from ._matching import Assignment, Coupling, assignment, coupling
    from ._max_flow import MaxFlow, max_flow
    from ._plot_flow import plot_flow
    from ._unwrap import unwrap

__all__ = [
    "Assignment",
    "Coupling",
    "GraphCut",
    "MaxFlow",
    "Transport",
    "assignment",
    "coupling",
    "emd",
    "graph_cut",
    "max_flow",
    "plot_flow",
    "transport",
    "unwrap",
]
_HOMES = {
    "Assignment": "._matching",
    "Coupling": "._matching",
    "GraphCut": "._graph_cut",
    "MaxFlow": "._max_flow",
    "Transport": "._emd",
    "assignment": "._matching",
    "coupling": "._matching",
    "transport": "._emd",
}


def __getattr__(name: str) -> Any:
    # Lazy, because every `import networkx` loads `networkx._info` through this package.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES.get(name, f"._{name}"), __name__), name)
