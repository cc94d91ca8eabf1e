"""Which arcs each strip has, and the pairs of opposite arcs that count as one edge."""

import numpy as np
from jaxtyping import Int

from ..network import Indices, PaddedNetwork
from ._strip_rows import WIDTH, group

# Paired arcs are listed in runs of this many, each followed by the run of their opposites.
RUN = 128
# Fewer arcs gain too little to be given compiled programs of a second kind.
_PAIRED_ARCS = 2**17


def list_arcs(
    network: PaddedNetwork, vertex: Indices, may_pair: bool
) -> tuple[Indices, Indices, Indices]:
    """Where each strip's edges begin, the arcs in their order, and each edge's entry."""
    tail, head = vertex[network.tail], vertex[network.head]
    may_pair &= tail.size >= _PAIRED_ARCS and tail.size % (2 * RUN) == 0
    pairs = _opposites(network) if may_pair else None
    if pairs is not None:
        tail, head = tail[pairs[0]], head[pairs[0]]
    low, high, count = np.minimum(tail, head), np.maximum(tail, head), vertex.size // WIDTH
    first, order = group(np.where(low == high, count, low // WIDTH), count + 1)
    entry = high.astype(np.uint32) * WIDTH + low.astype(np.uint32) % WIDTH
    arc = order if pairs is None else np.hstack([x[order].reshape(-1, RUN) for x in pairs]).ravel()
    return first[:-1], arc, entry[order]


def _opposites(network: PaddedNetwork) -> Int[np.ndarray, "2 edges"] | None:
    """All the arcs in opposite pairs, if they pair off. Any two loops are a pair."""
    tail, head = np.asarray(network.tail), np.asarray(network.head)
    rising, falling = np.flatnonzero(tail < head), np.flatnonzero(tail > head)
    if rising.size != falling.size:
        return None
    keys = (
        (tail[rising].astype(int) << 32 | head[rising]),
        (head[falling].astype(int) << 32 | tail[falling]),
    )
    if not np.array_equal(*keys):
        one, other = map(np.argsort, keys)
        if not np.array_equal(keys[0][one], keys[1][other]):
            return None
        rising, falling = rising[one], falling[other]
    return np.hstack([np.stack([rising, falling]), np.flatnonzero(tail == head).reshape(2, -1)])
