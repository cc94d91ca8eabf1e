"""A made-up road map, of any size."""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

import jaxflow

from ..formats import MinCostArrays
from ..runtime.limits import require_memory


def road_map(towns: int) -> tuple[MinCostArrays, Float[np.ndarray, "towns 2"]]:
    """A feasible problem in which a few depots serve every town, and where the towns are."""
    require_memory(5000 * towns, f"a map of {towns:,} towns")
    rng = np.random.default_rng(0)
    # A sunflower's spiral spreads the towns evenly, and noise hides its pattern.
    index = np.arange(towns)
    spiral = np.sqrt(index + 0.5) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * index)
    places = np.stack([1.4 * spiral.real, spiral.imag], 1) + rng.normal(0, 0.35, (towns, 2))
    graph = jaxflow.Graph.mesh(Delaunay(places).simplices, towns)
    tail, head = np.asarray(graph.tail, np.int64), np.asarray(graph.head, np.int64)
    low, high = np.split(tail, 2)
    length = np.linalg.norm(places[low] - places[high], axis=1)
    cost = np.tile(np.ceil(10 * length**1.5 * rng.uniform(1, 3, low.size)), 2).astype(np.int64)

    # Each depot stocks what its nearest towns need, and the roads to them are wide enough, so
    # there is a feasible flow. Nearest by length is not cheapest, so there is a better one.
    depots = rng.choice(towns, min(2 + towns // 300, 7), replace=False)
    roads = sparse.csr_array((np.tile(length, 2), (tail, head)), shape=(towns, towns))
    distance, before, _ = csgraph.dijkstra(
        roads, indices=depots, min_only=True, return_predecessors=True
    )
    need = rng.integers(1, 10, towns)
    need[depots] = 0
    load = need.copy()
    for town in np.argsort(-distance)[: -len(depots)]:
        load[before[town]] += load[town]
    usual = rng.integers(1, 4 + towns // 4, tail.size)
    capacity = np.maximum(usual, np.where(before[head] == tail, load[head], 0))
    supply = np.where(before < 0, load, -need)
    return MinCostArrays(tail, head, towns, cost, supply, capacity, np.zeros_like(cost)), places
