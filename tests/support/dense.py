"""Graphs for the tests of `Laplacian`, and dense linear algebra to compare with."""

import functools

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

import jaxflow
from tests.support.families import FAMILIES

SAMPLING_ERROR = 0.1
"""What a solve at ε = 0.8 must meet in the energy norm. Zero would meet the promised e^ε - 1."""


@functools.cache
def family(name, side=32):
    """One arc for each edge of a benchmark graph. Those of one side mostly share executables."""
    instance = FAMILIES[name](side, 0)
    half = instance.tail.size // 2
    return jaxflow.Graph(instance.tail[:half], instance.head[:half], instance.num_nodes)


@functools.cache
def untidy():
    """Parallel and opposite arcs, a loop (arc 5), a bridge (arc 6), and node 7 alone."""
    return jaxflow.Graph([0, 0, 1, 1, 2, 2, 2, 3, 5], [1, 1, 0, 2, 0, 2, 3, 4, 6], 8)


def updatable(*arguments):
    """A `Laplacian` that has its structure for updates."""
    return jaxflow.Laplacian(*arguments).reweight([-1], 0.0, donate=True)


def eight_decades(rng, size):
    return 10 ** rng.uniform(-4, 4, size)


def incidence(graph):
    nodes = sparse.eye_array(graph.num_nodes, format="csr")
    return nodes[np.asarray(graph.tail)] - nodes[np.asarray(graph.head)]


def matrix(graph, weights):
    b = incidence(graph)
    return (b.T @ sparse.diags_array(np.asarray(weights, float)) @ b).toarray()


def pseudo_inverse(laplacian):
    """By grounding a node of each component, since no cut-off suits such a range of weights."""
    label, free = _grounding(laplacian)
    inverse = np.zeros_like(laplacian)
    inverse[np.ix_(free, free)] = np.linalg.inv(laplacian[np.ix_(free, free)])
    same = label[:, None] == label
    centre = np.eye(label.size) - same / same.sum(1)
    return centre @ inverse @ centre


def energy_error(laplacian, x, exact):
    error = np.asarray(x, float) - exact
    return np.sqrt(error @ laplacian @ error / (exact @ laplacian @ exact))


def operator_error(laplacian, inverse):
    """The largest |log| of the generalised eigenvalues, for a connected graph."""
    grounded = inverse[:-1, :-1] - inverse[:-1, -1:] - inverse[-1:, :-1] + inverse[-1, -1]
    root = np.linalg.cholesky(laplacian[:-1, :-1])
    return np.abs(np.log(np.linalg.eigvalsh(root.T @ grounded @ root))).max()


def conductance_error(approximate, exact):
    """The same for two blocks of conductances, which must have the same components."""
    label, free = _grounding(exact)
    np.testing.assert_array_equal(_grounding(approximate)[0], label)
    if not free.any():
        return 0.0
    pair = [(np.diag(c.sum(1)) - c)[np.ix_(free, free)] for c in (approximate, exact)]
    return np.abs(np.log(linalg.eigh(*pair, eigvals_only=True))).max()


def region_complement(laplacian, interior, boundary):
    """The conductances that paths through the interior make between the boundary's nodes."""
    coupling = laplacian[np.ix_(interior, boundary)]
    inner = linalg.cho_factor(laplacian[np.ix_(interior, interior)])
    conductance = coupling.T @ linalg.cho_solve(inner, coupling)
    np.fill_diagonal(conductance, 0)
    return conductance


def _grounding(block):
    label = csgraph.connected_components(block != 0, directed=False)[1]
    free = np.ones(label.size, bool)
    free[np.unique(label, return_index=True)[1]] = False
    return label, free
