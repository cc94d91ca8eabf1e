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
