"""A dense reference that keeps its relative accuracy over any range of weights."""

import numpy as np


def spoilt(part):
    """Storage that nothing may read."""
    return part + (np.nan if part.dtype.kind == "f" else 5)


def conductances(network, weights):
    matrix = np.zeros((network.num_nodes,) * 2)
    np.add.at(matrix, (network.tail, network.head), weights.astype(float))
    np.fill_diagonal(matrix, 0)
    return matrix + matrix.T


def by_star_mesh(matrix, ground, demand):
    """A dense elimination with no subtraction, in the nodes' own order."""
    ground, result, pivots = ground.copy(), demand.copy(), np.zeros(len(matrix))
    for k in range(len(matrix)):
        later = k + 1 + np.flatnonzero(matrix[k, k + 1 :])
        star = matrix[k, later]
        pivots[k] = star.sum() + ground[k]
        matrix[np.ix_(later, later)] += np.outer(star, star / pivots[k])
        ground[later] += star * ground[k] / pivots[k]
        result[later] += star * result[k] / pivots[k]
    for k in reversed(range(len(matrix))):
        result[k] = (result[k] + matrix[k, k + 1 :] @ result[k + 1 :]) / pivots[k]
    return result


def resistances_by_star_mesh(tail, head, weights, ground, arcs):
    """For each of `arcs`, eliminate all nodes but its two ends. Halves share their work."""
    size = ground.size
    name = np.where(ground == np.inf, size, np.arange(size))
    matrix = np.zeros((size + 1, size + 1), weights.dtype)
    np.add.at(matrix, (name[tail], name[head]), weights)
    matrix[:size, size] += np.where(ground == np.inf, 0, ground)
    return np.array(_between(matrix + matrix.T, name[np.stack([tail[arcs], head[arcs]], 1)]))


def _between(matrix, pairs):
    kept, pairs = np.unique(pairs, return_inverse=True)
    matrix, pairs = _reduced(matrix, kept), pairs.reshape(-1, 2)
    if len(pairs) == 1:
        return [1 / matrix[0, 1] if kept.size == 2 else 0]
    return [x for half in np.array_split(pairs, 2) for x in _between(matrix, half)]


def _reduced(matrix, kept):
    matrix = matrix.copy()
    for k in np.setdiff1d(np.arange(len(matrix)), kept):
        matrix[:, k] = 0
        others = np.flatnonzero(matrix[k])
        star = matrix[k, others]
        matrix[np.ix_(others, others)] += np.outer(star, star / star.sum())
    return matrix[np.ix_(kept, kept)]
