"""A nested-dissection order of the vertices, with hubs last."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse import csgraph

from ..network import Grid
from ..runtime.limits import available_memory, require_memory
from . import _metis
from ._grid_order import grid_order

# A dense front needs its panel, its targets and a few temporaries of the same size.
_BYTES_PER_FRONT_ENTRY = 40
# Most nodes of a road network can be peeled off before METIS, in a fraction of its time. A round
# pays if it removes more than this share. Smaller graphs are left whole, for like ones then have
# trees of one shape, and share a compiled program.
_PEELED_NODES = 2**14
_LEAST_PEEL = 0.08


def dissection_order(adjacency: sparse.csr_array) -> Int[np.ndarray, " nodes"]:
    """The vertices in order of elimination: each separator follows the parts that it splits."""
    adjacency, rest, hubs = without_hubs(adjacency)
    if (width := _lattice_width(adjacency)) is not None:
        order = grid_order(Grid((-(-rest.size // width), width), 4, (False, False)))
        return np.concatenate([rest[order[order < rest.size]], hubs])
    parts = []
    while rest.size > _PEELED_NODES and (peeled := _low_degree_set(adjacency)).mean() > _LEAST_PEEL:
        parts.append(rest[peeled])
        rest, adjacency = rest[~peeled], _eliminated(adjacency, peeled)
    return np.concatenate([*parts, rest[_metis_order(adjacency)], hubs])


def _metis_order(adjacency: sparse.csr_array) -> Int[np.ndarray, " nodes"]:
    # METIS is slow on isolated vertices, which need no order.
    linked = np.diff(adjacency.indptr) > 0
    if not linked.all():
        adjacency = adjacency[linked][:, linked]
    order = np.zeros(0, int)
    if adjacency.nnz:
        _refuse_wide_separator(adjacency)
        # METIS waits on memory unless neighbours have nearby numbers.
        local = csgraph.reverse_cuthill_mckee(adjacency, symmetric_mode=True)
        order = local[np.asarray(_metis.dissection_order(*_rows(adjacency[local][:, local])))]
    return np.append(np.flatnonzero(~linked), np.flatnonzero(linked)[order])


def _low_degree_set(adjacency: sparse.csr_array) -> Bool[np.ndarray, " nodes"]:
    """Vertices of degree three at most, no two of them joined. Eliminating one adds no edges."""
    degree = np.diff(adjacency.indptr)
    chosen = degree <= 3
    if chosen.mean() > _LEAST_PEEL:
        priority = degree + np.random.default_rng(0).random(degree.size)
        edges = adjacency.tocoo(copy=False)
        chosen[edges.row[priority[edges.row] >= priority[edges.col]]] = False
    return chosen


def _eliminated(adjacency: sparse.csr_array, gone: Bool[np.ndarray, " nodes"]) -> sparse.csr_array:
    """The graph that is left, with the neighbours of each vertex that has gone joined."""
    rows = adjacency[~gone]
    spokes = rows[:, gone]
    joined = rows[:, ~gone] + spokes @ spokes.T
    return joined > sparse.eye_array(joined.shape[0], dtype=bool, format="csr")


def _lattice_width(adjacency: sparse.csr_array) -> int | None:
    """The row length, if the graph is most of a plane lattice numbered row by row."""
    if adjacency.nnz < 3.5 * adjacency.shape[0]:
        return None
    edges = adjacency.tocoo(copy=False)
    step = edges.col - edges.row
    width = int(step.max())
    if ((step > 1) & (step < width)).any():
        return None
    return width if width == 1 or (edges.col[step == 1] % width).all() else None


def _rows(adjacency: sparse.csr_array) -> tuple[bytes, bytes]:
    return adjacency.indptr.astype(np.int64).tobytes(), adjacency.indices.astype(np.int64).tobytes()


def without_hubs(
    adjacency: sparse.csr_array,
) -> tuple[sparse.csr_array, Int[np.ndarray, " rest"], Int[np.ndarray, " hubs"]]:
    """The graph on the rest of the vertices, those vertices, and the hubs.

    A *hub*, such as a super-source, would otherwise hide the graph's geometry.
    """
    degree = np.diff(adjacency.indptr)
    side = int(np.sqrt(degree.size))
    hubs = np.flatnonzero(degree >= max(32, side / 2, 8 * degree.mean()))
    # Each hub widens every front that it touches, so only a separator's worth is lifted.
    hubs = hubs[np.argsort(degree[hubs], kind="stable")][-side:]
    rest = np.delete(np.arange(degree.size), hubs)
    return adjacency[rest][:, rest] if hubs.size else adjacency, rest, hubs


class Layers(NamedTuple):
    """A breadth-first search of the largest component."""

    reached: Int[np.ndarray, " reached"]
    widths: Int[np.ndarray, " layers"]


def layers_of(adjacency: sparse.csr_array) -> Layers:
    component = csgraph.connected_components(adjacency, directed=False)[1]
    start = int(np.argmax(component == np.bincount(component).argmax()))
    reached, before = csgraph.breadth_first_order(adjacency, start)
    depth = np.ones(adjacency.shape[0], np.int64)
    depth[before < 0] = 0
    before = np.where(before < 0, start, before)
    while (before != start).any():
        depth, before = depth + depth[before], before[before]
    return Layers(reached, np.bincount(depth[reached]))


def large_separator(
    adjacency: sparse.csr_array, size: float, layers: Layers | None = None
) -> int | None:
    """How many vertices halving the largest component cuts at least, if that is more than `size`.

    Dissecting an expander takes minutes, so this looks at one cut, and of no more than it must.
    """
    if adjacency.shape[0] <= size:
        return None
    reached, widths = layers or layers_of(adjacency)
    # Each layer of a search is a separator, so narrow layers settle the matter.
    if widths.max() <= size:
        return None
    # A search visits a ball, whose separator is no larger than the whole graph's.
    count = 16 * int(size + 1)
    while (cut := _bisection(adjacency, np.sort(reached[:count]))) <= size:
        if count >= reached.size:
            return None
        count *= 4
    return cut


def _bisection(adjacency: sparse.csr_array, part: Int[np.ndarray, " part"]) -> int:
    """The fewest vertices that cover the edges between two halves, by König's theorem."""
    adjacency = adjacency[part][:, part]
    adjacency.sum_duplicates()
    side = np.asarray(_metis.halves(*_rows(adjacency))) == 1
    return int((csgraph.maximum_bipartite_matching(adjacency[side][:, ~side]) >= 0).sum())


def _refuse_wide_separator(adjacency: sparse.csr_array) -> None:
    affordable = np.sqrt(available_memory() / _BYTES_PER_FRONT_ENTRY)
    if (size := large_separator(adjacency, affordable)) is not None:
        require_memory(
            _BYTES_PER_FRONT_ENTRY * size**2,
            f"a graph with no small separators (halving it cuts {size:,} nodes or more)",
        )
