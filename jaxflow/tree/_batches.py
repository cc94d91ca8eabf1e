"""Cutting one size class into equal batches, with every child before its parent."""

import heapq
from collections.abc import Sequence

import numpy as np

from ..network import Indices
from ._fronts import Fronts
from ._tuning import Tuning


def parents_within(fronts: Fronts, member: np.ndarray) -> Indices:
    """Each member's parent as an index into the members, or their number if it is not one."""
    count = np.count_nonzero(member)
    return np.append(np.where(member, np.cumsum(member) - 1, count), count)[fronts.parent[member]]


def _depths(parent: Indices) -> Indices:
    above, depth = parent.tolist(), [-1] * (parent.size + 1)
    for front in reversed(range(parent.size)):
        depth[front] = depth[above[front]] + 1
    return np.array(depth[:-1], int)


def _batches_needed(parent: Indices, widths: Indices) -> Indices:
    """The length of Hu's schedule for each width, which no other schedule of a forest beats."""
    as_deep = np.bincount(_depths(parent))[::-1].cumsum()[::-1]
    return (-(-as_deep // widths[:, None]) + np.arange(as_deep.size)).max(1, initial=0)


def best_batches(
    f: int, b: int, nodes: int, whole: float, parents: Sequence[Indices], tuning: Tuning
) -> tuple[int, int]:
    """The number and width of batches that best trade padding against kernels in sequence."""
    fronts = max(parent.size for parent in parents)
    if fronts == 0:
        return 0, 0
    widest = max(1, tuning.batch_entries(nodes) // (f + b) ** 2)
    widths = -(-fronts // np.arange(1, min(fronts, 256) + 1))
    widths = np.unique(np.minimum(widths, widest))
    batches = np.max([_batches_needed(parent, widths) for parent in parents], 0)
    best = np.argmin(batches * (widths * tuning.front(f, b) + tuning.batch(f, nodes, whole)))
    return int(batches[best]), int(widths[best])


def fill_batches(parent: Indices, width: int) -> Indices:
    """Each front's batch by Hu's rule: a batch takes the deepest fronts whose children are done."""
    count, above, depth = parent.size, parent.tolist(), _depths(parent).tolist()
    waiting = np.bincount(parent, minlength=count + 1).tolist()
    ready = sorted((-depth[front], front) for front in range(count) if not waiting[front])
    batches, number = np.zeros(count, int), 0
    while ready:
        batch = [heapq.heappop(ready)[1] for _ in range(min(width, len(ready)))]
        batches[batch] = number
        number += 1
        for up in (above[front] for front in batch):
            waiting[up] -= 1
            if up < count and not waiting[up]:
                heapq.heappush(ready, (-depth[up], up))
    return batches
