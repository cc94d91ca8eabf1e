"""Which rows each strip has, and which earlier strips update it."""

import math

import numpy as np
from jaxtyping import Bool
from scipy import sparse

from ..network import Indices
from ._dissection import Dissection

# A row of float32 fills one AVX register.
WIDTH = 8
# A loop takes this many rows a turn, which spreads the cost of the turn itself.
GROUP = 4
# The strips of a panel. Each number that a dense update loads is then used this many times.
PANEL = 4
# A panel is dense if that multiplies its arithmetic by no more than this. The rows that an update
# costs before it has added any are counted too.
_DENSE_SPEEDUP, _UPDATE_ROWS = 2.3, 48

Marks = Bool[np.ndarray, " strips"]


def order_separators(dissection: Dissection) -> Indices:
    """New names for the vertices, which run along each separator.

    A subtree touches a stretch of a separator, and so updates few strips. Only the vertices of a
    supernode change places, which leaves the tree and the fill as they were.
    """
    _, parent, subtree, boundary, low, high = dissection
    vertex = np.arange(subtree.size, dtype=np.int32)
    joins = (parent[:-1] == vertex[1:]) & (np.diff(subtree) == 1) & (np.diff(boundary) == -1)
    supernode = np.append(0, np.cumsum(~joins))
    earliest = vertex.copy()
    np.minimum.at(earliest, high, low)
    vertex[np.argsort(supernode << 32 | earliest, kind="stable")] = np.arange(vertex.size)
    return vertex


def list_rows(parent: Indices, placed: Indices, low: Indices, high: Indices) -> Indices:
    """The rows that the fill calls for, as `strip << 32 | vertex` in rising order.

    The tree and the edges `low < high` are in postorder, and `placed` gives the final names. A
    vertex is a row of the strips on the paths from its earlier neighbours up to itself. Each path
    stops at the next neighbour, whose own path covers the rest.
    """
    vertex, strip = np.arange(parent.size), np.append(placed // WIDTH, np.int64(-1))
    # The first ancestor in another strip.
    last_inside = np.where(strip[parent] == strip[:-1], parent, vertex)
    for _ in range((WIDTH - 1).bit_length()):
        last_inside = last_inside[last_inside]
    onward = parent[last_inside].astype(np.int32)

    edges = np.sort(high.astype(np.int64) << 32 | low)
    at, row = edges.astype(np.int32), (edges >> 32).astype(np.int32)
    stop = row.copy()
    np.copyto(stop[:-1], at[1:], where=row[1:] == row[:-1])
    row, found = placed[row], [vertex // WIDTH << 32 | vertex]
    while (going := np.flatnonzero(at < stop)).size:
        at, row, stop = at[going], row[going], stop[going]
        found.append(strip[at] << 32 | row)
        at = onward[at]
    keys = np.concatenate(found)
    found.clear()
    keys.sort()
    return keys[_is_new(keys)]


def dense_strips(keys: Indices) -> Marks:
    """The strips of the panels whose rows fill their blocks well enough to be padded to them."""
    real = np.bincount(keys >> 32).astype(float)
    padded = WIDTH * np.bincount(keys[_is_new(keys // WIDTH)] >> 32).astype(float)
    gain = _DENSE_SPEEDUP * real**2 - padded * (padded + 2 * _UPDATE_ROWS)
    gain, rows = (each.reshape(-1, PANEL).sum(1) for each in (gain, padded + WIDTH))
    return np.repeat((gain > 0) & (rows <= most_panel_rows(keys.size)), PANEL)


def most_panel_rows(rows: int) -> int:
    """The most that a dense panel has. Within one clique, no strip exceeds `√(2 WIDTH rows)`."""
    return PANEL * (math.isqrt(2 * WIDTH * rows) + 2 * WIDTH)


def pad_rows(keys: Indices, dense: Marks) -> tuple[Indices, Indices]:
    """Each strip's first row and each row's vertex, with the padding and the ground."""
    count = dense.size
    is_dense = dense[keys >> 32]
    blocks, keys = keys[is_dense] // WIDTH, keys[~is_dense]
    blocks = blocks[_is_new(blocks)]
    heights = np.bincount(keys >> 32, minlength=count)
    last_rows = np.where(dense, WIDTH, GROUP - heights % GROUP)
    strip, lane = np.nonzero(np.arange(WIDTH) >= WIDTH - last_rows[:, None])
    whole = (WIDTH * blocks[:, None] + np.arange(WIDTH)).ravel()
    keys = np.concatenate([keys, whole, strip << 32 | WIDTH * count + lane])
    # Three sorted runs, which a stable sort only merges.
    keys.sort(kind="stable")
    return np.searchsorted(keys, np.arange(count + 1) << 32), keys.astype(np.int32)


def list_updates(
    first_row: Indices, row_vertex: Indices, dense: Marks
) -> list[tuple[Indices, Indices]]:
    """The sparse updates and the dense ones: where each strip's begin, and the rows of each."""
    target = row_vertex // WIDTH
    begins = np.append(False, target[1:] > target[:-1]) & (target < dense.size)
    start = np.flatnonzero(begins).astype(np.int32)
    source = np.repeat(np.arange(dense.size), np.diff(np.searchsorted(start, first_row)))
    rows, target = np.stack([start, first_row[source + 1].astype(np.int32)], 1), target[start]
    panel = target - target % PANEL
    is_dense = dense[source] & dense[target] & (source < panel)
    leads = is_dense & _is_new(source << 32 | panel)
    lists = []
    for kept, strip in (~is_dense, target), (leads, panel):
        first, order = group(strip[kept], dense.size)
        lists.append((first, rows[kept][order]))
    return lists


def group(strip: Indices, count: int) -> tuple[Indices, Indices]:
    """A counting sort: where each strip's items begin, and the items in that order."""
    items = np.arange(strip.size + 1, dtype=np.int32)
    lists = sparse.csc_array((np.ones(strip.size, bool), strip, items), (count, strip.size)).tocsr()
    return lists.indptr, lists.indices


def _is_new(keys: Indices) -> Bool[np.ndarray, " _"]:
    """Whether each key differs from the one before it."""
    new = np.ones(keys.size, bool)
    np.not_equal(keys[1:], keys[:-1], out=new[1:])
    return new
