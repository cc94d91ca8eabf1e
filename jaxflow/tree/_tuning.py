"""Every layout choice that depends on XLA's back end. None of them affects a result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_Sizes = Int[np.ndarray, "*shape"] | int
_Cost = Float[np.ndarray, "*shape"]

PIVOT_BLOCK = 16
"""Pivots taken one at a time. Larger fronts go block by block, through matrix products."""

SHARED_NODES = 2048
"""Up to here shapes depend on the bucket alone, so that like graphs share an executable."""

# A GPU takes pivots in turn. The share of padding that is accepted to save √nodes of them.
_PIVOT_SHARE = 0.1


def front_cost(eliminated: _Sizes, boundary: _Sizes) -> _Cost:
    """Rough nanoseconds that a CPU spends on a front: one factorisation and its sweeps."""
    f, b = np.asarray(eliminated, float), np.asarray(boundary, float)
    rows, square = f + b, b * b
    products, pivots = 0.06 * (f * (3 * f + b) + square), 0.7 * np.minimum(f, PIVOT_BLOCK) ** 2
    return 300 + 12 * rows + 3 * square + f * (9 * rows + products + pivots)


class Tuning(NamedTuple):
    """What a platform asks of the planner. Costs are in any one unit."""

    gathers: bool
    """Whether each front gathers from a few children, as a step on this tree does."""
    dense_nodes: int
    """Up to here a graph is a single front, which fits every graph and compiles fastest."""
    front: Callable[[_Sizes, _Sizes], _Cost]
    """The cost of a padded front."""
    least_saving: float
    """A size class is compiled on its own, so it must save this much."""
    shares: tuple[float, ...]
    """It must save the first share of the whole too, or a later one if there is much padding."""
    crown_saving: float
    """What a narrower class for the highest fronts must save. Every update passes through those."""
    batch: Callable[[int, int, float], float]
    """The cost of a batch however narrow, given its pivots, the nodes and the tree's cost."""
    batch_entries: Callable[[int], int]
    """The most entries in a batch, given the nodes. Its temporaries grow with them."""


TUNINGS = {
    # The step runs on strips here, and the tree serves updates. A batch should stay in the cache.
    "cpu": Tuning(
        gathers=False,
        dense_nodes=64,
        front=front_cost,
        least_saving=4e6,
        shares=(0.03,),
        crown_saving=1e6,
        batch=lambda pivots, nodes, whole: 3e5,
        batch_entries=lambda nodes: 2**18,
    ),
    # A card wants few, large kernels, whose cost is the entries that they move.
    "gpu": Tuning(
        gathers=True,
        dense_nodes=256,
        front=lambda f, b: np.square(np.add(f, b), dtype=float),
        least_saving=3e5,
        shares=(0.12, 0.06, 0.03),
        crown_saving=np.inf,
        batch=lambda pivots, nodes, whole: (
            _PIVOT_SHARE * whole * (pivots + PIVOT_BLOCK) / nodes**0.5
        ),
        batch_entries=lambda nodes: max(2**22, 16 * nodes),
    ),
}
