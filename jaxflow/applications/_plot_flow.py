"""A picture of a flow. Matplotlib is optional, so it is imported only to draw."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._graph import Graph, as_vector, platform_of
from ..runtime.precision import own_settings
from ..runtime.values import as_real, is_traced, refuse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this many nodes, arrowheads would hide the picture.
_MOST_WITH_ARROWS = 40


def plot_flow(
    graph: Graph, flow: ArrayLike, positions: ArrayLike, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw a graph in grey, under arcs whose width and colour show their flow.

    On a small graph, arrowheads show which way it goes. It needs Matplotlib.

    >>> import jaxflow
    >>> from matplotlib.figure import Figure
    >>> graph, figure = jaxflow.Graph([0, 0, 1], [1, 2, 2]), Figure()
    >>> ax = jaxflow.plot_flow(graph, [3, 1, 3], [[0, 0], [1, 1], [2, 0]], ax=figure.subplots())

    Args:
        graph: The arcs.
        flow: The amount on each arc. A negative one runs against its arc.
        positions: The `x` and `y` of each node, in an array of shape `(nodes, 2)`.
        ax: Where to draw; by default, pyplot's current axes.

    Returns:
        The axes that were drawn on.
    """
    with own_settings():
        places, ends, amount = _segments(graph, flow, positions)
    try:
        from matplotlib import colormaps
        from matplotlib.collections import LineCollection
        from matplotlib.colors import ListedColormap, PowerNorm
    except ImportError as error:
        raise ImportError("plot_flow needs Matplotlib: python -m pip install matplotlib") from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()

    pen = float(np.clip(40 / np.sqrt(max(graph.num_nodes, 1)), 0.2, 1))
    ax.add_collection(LineCollection(list(ends), colors="#e2e4e8", linewidths=0.6 * pen))
    used = np.argsort(amount)[np.count_nonzero(amount == 0) :]
    norm = PowerNorm(0.4, 0, amount.max(initial=0) or 1)
    lines = LineCollection(
        list(ends[used]),
        array=amount[used],
        norm=norm,
        cmap=ListedColormap(colormaps["YlGnBu"](np.linspace(0.35, 1, 256))),
        linewidths=pen * (0.3 + 4.5 * np.asarray(norm(amount[used]))),
        capstyle="round",
    )
    ax.add_collection(lines)
    ax.figure.colorbar(lines, ax=ax, label="flow", shrink=0.6, aspect=30)
    if graph.num_nodes <= _MOST_WITH_ARROWS:
        style = {"arrowstyle": "-|>", "fc": "white", "ec": "#30343f", "lw": 0.8}
        style |= {"mutation_scale": 18, "shrinkA": 0, "shrinkB": 0}
        for start, end in ends[used]:
            base, tip = (tuple(start + part * (end - start)) for part in (0.59, 0.6))
            ax.annotate("", tip, base, arrowprops=style)
    ax.update_datalim(places)
    ax.autoscale_view()
    ax.set(aspect="equal")
    ax.set_axis_off()
    return ax


def _segments(
    graph: Graph, flow: Any, positions: Any
) -> tuple[Float[np.ndarray, "nodes 2"], Float[np.ndarray, "arcs 2 2"], Float[np.ndarray, " arcs"]]:
    """The nodes' places, each arc's two ends in the direction of its flow, and the amounts."""
    platform_of(graph)
    flow, positions = (
        as_vector("flow", flow, graph.num_arcs, "arcs"),
        as_real("positions", positions),
    )
    if any(map(is_traced, (flow, positions, graph.tail))):
        raise ValueError("a traced flow cannot be drawn: return it from jit, vmap or grad first")
    if positions.shape != (graph.num_nodes, 2):
        raise ValueError(
            f"positions has shape {positions.shape}, but must hold x and y for each of the "
            f"graph's {graph.num_nodes} nodes"
        )
    signed, places = np.asarray(flow, float), np.asarray(positions, float)
    refuse("flow", signed, ~np.isfinite(signed), "; `check()` tells why a solve has no flow")
    refuse("positions", places, ~np.isfinite(places).all(1), "; every node needs a place")
    ends = np.stack([places[np.asarray(graph.tail)], places[np.asarray(graph.head)]], 1)
    return places, np.where((signed < 0)[:, None, None], ends[:, ::-1], ends), np.abs(signed)
