"""All that opens the pickles of earlier releases. Importing it loads neither JAX nor NumPy.

They name a class by the private module that it was in. Those of jaxflow 0.1 also have no version,
and hold the object's attributes as they then were.
"""

import pkgutil
import sys
from types import ModuleType
from typing import Any

from .public_names import public_name

State = dict[str, Any]

_GONE = [
    *("_limits", "_methods", "_solution", "applications._emd", "applications._unwrap"),
    *("formats._arrays", "formats._dimacs", "formats._dimacs_writer"),
    *("formats._table_writer", "formats._tables"),
    *("ipm", "ipm._predictor_corrector", "robust", "robust._method"),
    *("laplacian._cells", "laplacian._dynamic", "laplacian._links"),
    *("methods.local", "methods.local._shortest_paths"),
]


class Relic(tuple):
    """Stands for any private class of 0.1, whether that was a named tuple or had attributes."""

    def __new__(cls, *fields: Any) -> "Relic":
        return super().__new__(cls, fields)


def keep_old_modules() -> None:
    """Stand a module in for each that is gone, since `pickle` finds a class by importing it."""
    for old in _GONE:
        module = sys.modules[f"jaxflow.{old}"] = ModuleType(f"jaxflow.{old}")
        vars(module)["__getattr__"] = _find


def _find(name: str) -> Any:
    if name in ("DynamicSchur", "Layout", "Links", "Numbers"):
        return Relic
    if name == "PaperConstants":
        return pkgutil.resolve_name("jaxflow.methods.robust._method:PaperConstants")
    if name[0] == "_" or (path := public_name(name)) is None:
        raise AttributeError(f"no release of jaxflow has pickled {name!r}")
    return pkgutil.resolve_name(path)


def upgraded(state: State) -> State:
    """Today's state of any class, from that of an earlier version."""
    if "_tree" in state:
        return _graph(state)
    if "_structure" in state:
        return _laplacian(state)
    state = {name.lstrip("_"): value for name, value in state.items()}
    return _solution(state) if "shortfall" in state else state


def _solution(state: State) -> State:
    """Up to 0.3 the shortfall held the cause, unless the status was `INFEASIBLE`."""
    import numpy as np

    from .packing import from_bits

    short, potential = from_bits(np.asarray(state["shortfall"])), np.asarray(state["potential"])
    cause = np.where(np.asarray(state["status"]) == 1, 0, np.abs(short)).astype(np.int32)
    return {"unmet": np.where(np.isnan(potential), potential, 0), **state, "cause": cause}


def _graph(attributes: State) -> State:
    import numpy as np

    nodes, arcs, tree = (attributes[name] for name in ("num_nodes", "num_arcs", "_tree"))
    ends = (np.asarray(end)[:arcs].astype(np.int32) for end in (tree.tail, tree.head))
    unknown = dict.fromkeys(["platform", "counts", "ranks"])
    return {"graphs": [(*ends, nodes)], "stacked": False, **unknown}


def _laplacian(attributes: State) -> State:
    """Version 0.1 kept neither its first seed, for which the next serves, nor its oversampling."""
    import numpy as np

    (tree, links, layout), (weights, numbers, stray) = (
        attributes["_structure"],
        attributes["_state"],
    )
    arcs, epsilon, oversampling = attributes["num_arcs"], attributes["epsilon"], 1.0
    if epsilon:
        size, kept = (np.asarray(x, float) for x in (links.boundary_size, layout.length))
        sampled = kept < size * (size - 1) / 2
        # A boundary of b kept density · b ln b edges, so a density of b keeps them all.
        entries = size * np.log(np.maximum(size, 1))
        density = np.min(kept[sampled] / entries[sampled], initial=size.max())
        oversampling = float(density * (epsilon / max(tree.height + 1, 16)) ** 2)
    arrays = {"tail": tree.tail, "head": tree.head, "weights": weights}
    return {name: np.asarray(values)[..., :arcs] for name, values in arrays.items()} | {
        "num_nodes": attributes["num_nodes"],
        "epsilon": epsilon,
        "oversampling": oversampling,
        "seed": np.asarray(numbers[-1]),
        "stray": np.asarray(stray),
    }
