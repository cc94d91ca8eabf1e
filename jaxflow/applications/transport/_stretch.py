"""How much longer than the straight line a path of a grid's steps can be."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ._ground import Ground


@functools.lru_cache(maxsize=64)
def stretch(ground: Ground) -> float:
    """A bound on the shortest path's length over the straight line's, between any two cells."""
    from scipy.spatial import ConvexHull  # slow to import, and a city-block distance needs none

    long = np.array(ground.grid.shape) > 1
    if long.sum() < 2:
        return 1.0
    steps = np.array(ground.grid.stencil)
    steps = (steps * ground.spacing / max(ground.spacing))[~steps[:, ~long].any(1)][:, long]
    units = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    # A unit of path reaches just the hull of the steps' directions, so its nearest facet is worst.
    far = -1 / ConvexHull(np.concatenate([units, -units])).equations[:, -1].max()
    return float(max(far, _worst_cell(ground)) if long.sum() == 3 else far)


def _worst_cell(ground: Ground) -> float:
    """In a volume, whole numbers of a facet's steps may miss a cell, which then needs a detour.

    With 18 neighbours, the cell at (1, 1, 1) is one.
    """
    grid = ground.grid
    places = np.indices(grid.shape).reshape(3, -1).T * ground.spacing / max(ground.spacing)
    tail, head = grid.pairs()
    lengths = np.linalg.norm(places[head] - places[tail], axis=1)
    links = sparse.csr_array((lengths, (tail, head)), shape=(grid.size, grid.size))
    paths = csgraph.dijkstra(links, directed=False, indices=0)
    return (paths[1:] / np.linalg.norm(places[1:], axis=1)).max()
