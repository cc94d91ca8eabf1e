"""Pictures of results. Figures are made without pyplot, so no display is needed."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Real
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

import jaxflow

from ..formats import MinCostArrays
from ._console import printable
from ._files import destination

_MOST_LABELLED = 40
_ARROWS_A_SIDE = 24
_SOURCE, _SINK = "#d1495b", "#30343f"


def draw_flow(
    path: str,
    arrays: MinCostArrays,
    places: Float[np.ndarray, "nodes 2"],
    flow: Real[np.ndarray, " arcs"],
    names: list[str] | None,
) -> None:
    """The flow, with its sources and sinks, and on a small graph the nodes' names."""
    figure = Figure((8, 5), layout="constrained")
    graph = jaxflow.Graph(arrays.tail, arrays.head, arrays.num_nodes)
    axes = jaxflow.plot_flow(graph, flow, places, ax=figure.subplots())
    dot = float(np.clip(40 / np.sqrt(max(arrays.num_nodes, 1)), 0.2, 1))
    few = arrays.num_nodes <= _MOST_LABELLED
    (x, y), source, sink = places.T, arrays.supply > 0, arrays.supply < 0
    size = 70 if source.sum() <= _MOST_LABELLED else 4 * dot
    axes.scatter(
        x[source], y[source], s=size, c=_SOURCE, ec="white", lw=size / 70, zorder=4, label="supply"
    )
    axes.scatter(x[sink], y[sink], s=30 if few else dot, c=_SINK, lw=0, zorder=3, label="demand")
    if few:
        label: dict[str, Any] = {
            "parse_math": False,
            "path_effects": [withStroke(linewidth=3, foreground="white")],
        }
        for node, place in enumerate(places):
            name = printable(names[node]) if names else str(node + 1)
            axes.annotate(name, tuple(place), (6, 6), "data", "offset points", **label)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    _save(figure, path)


def draw_transport(
    path: str,
    a: Real[np.ndarray, "*shape"],
    b: Real[np.ndarray, "*shape"],
    flow: list[Real[np.ndarray, "..."]],
    cost: Real[np.ndarray, "*shape"] | None,
) -> None:
    """Both masses, and the way that the first moves to become the second."""
    figure = Figure((11, 4), layout="constrained")
    if a.ndim == 1 or 1 in a.shape:
        above, below = figure.subplots(2, sharex=True)
        for name, masses in ("A", a), ("B", b):
            above.stairs(masses.ravel(), np.arange(a.size + 1) - 0.5, label=name)
        above.set(ylabel="mass")
        above.legend()
        below.stairs(np.concatenate([part.ravel() for part in flow]), np.arange(a.size), fill=True)
        below.set(xlabel="cell", ylabel="mass moved right")
        return _save(figure, path)

    panels = figure.subplots(1, 3)
    for axes, title, masses in zip(panels, "AB", (a, b), strict=False):
        axes.imshow(masses, cmap="gray", vmin=0, vmax=max(a.max(), b.max()))
        axes.set(title=title)
    excess = a.astype(float) - b
    reach = np.abs(excess).max() or 1
    panels[2].imshow(excess, cmap="RdBu_r", vmin=-reach, vmax=reach)
    if cost is not None:
        walls = np.where(np.isinf(cost), 0.8, np.nan)
        panels[2].imshow(walls, cmap="Greys", vmin=0, vmax=1, interpolation="nearest")
    panels[2].set(title="Transport, from red to blue")
    height, width = a.shape
    down = np.pad(flow[0].astype(float), ((1, 1), (0, 0)))
    right = np.pad(flow[1].astype(float), ((0, 0), (1, 1)))
    # One arrow stands for the mean flow of a block of pixels.
    step = -(-max(a.shape) // _ARROWS_A_SIDE)
    rows, columns = np.arange(0, height, step), np.arange(0, width, step)

    def pooled(field: Real[np.ndarray, "height width"]) -> Real[np.ndarray, "rows columns"]:
        return np.add.reduceat(np.add.reduceat(field, rows, 0), columns, 1)

    fields = *np.indices(a.shape)[::-1], right[:, :-1] + right[:, 1:], down[:-1] + down[1:]
    x, y, u, v = (pooled(field) / pooled(np.ones(a.shape)) for field in fields)
    if longest := np.hypot(u, v).max():
        scale = longest / (1.5 * step)
        panels[2].quiver(x, y, u, v, angles="xy", scale_units="xy", scale=scale, pivot="middle")
    _save(figure, path)


def draw_phase(path: str, unwrapped: Float[np.ndarray, "*shape"], period: float | None) -> None:
    """The phase before and after."""
    figure = Figure((11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.set(title="Wrapped")
    right.set(title="Unwrapped")
    half, unit = (period / 2, f"{period:g} a turn") if period else (np.pi, "radians")
    unwrapped = np.atleast_1d(unwrapped.squeeze())
    wrapped = (unwrapped + half) % (2 * half) - half
    if unwrapped.ndim == 1:
        for axes, signal in (left, wrapped), (right, unwrapped):
            axes.plot(signal)
            axes.set(xlabel="sample", ylabel=unit)
        return _save(figure, path)
    before = left.imshow(wrapped, cmap="twilight", vmin=-half, vmax=half, interpolation="nearest")
    for image in before, right.imshow(unwrapped, cmap="viridis"):
        figure.colorbar(image, label=unit)
    _save(figure, path)


def _save(figure: Figure, path: str) -> None:
    with destination(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=120)
