"""Each family of kernels on a middling problem, against an answer that is found without jaxflow.

`test_optimised.py` runs this in a process that has a user's flags.
"""

import functools
import sys
from unittest import mock

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

import jaxflow
from tests.support import families
from tests.support.certificates import Problem, check_optimal
from tests.support.reference import incidence

# Stages of up to 8,192 arcs may be compiled without optimisation. This side gives 16,128.
SIDE = 64


def least_cost(family, method, *, side=SIDE, platform="cpu", wrap=lambda solve: solve):
    n, tail, head, cost, capacity, supply = family(side)
    bounds = (0, None) if capacity is None else np.stack([0 * capacity, capacity], 1)
    best = linprog(cost, A_eq=incidence(n, tail, head), b_eq=supply, bounds=bounds).fun
    graph = jaxflow.Graph(tail, head, n, platform=platform)
    solution = wrap(lambda cost: jaxflow.solve(graph, cost, supply, capacity, method=method))(cost)
    assert solution.check().objective == round(best)
    return int(solution.steps)


def shortest_paths():
    assert least_cost(families.grid, jaxflow.ShortestPaths()) == 0


def network_simplex():
    assert least_cost(families.mesh, jaxflow.NetworkSimplex()) == 0


def strips_and_their_crossover():
    # Refinement would mend a wrong factor too, but only in many more steps.
    assert 0 < least_cost(families.mesh, jaxflow.PredictorCorrector()) < 40


def a_dense_top_on_two_cores_and_under_jit():
    n, tail, head, cost, capacity, supply = families.volume(256)
    with mock.patch("jaxflow.tree._analysis.usable_cores", lambda: 2):
        graph = jaxflow.Graph(tail, head, n)
    assert graph._source.sharing.root.cores == 2 and graph._source.layout.first[-1, 3] > 1000
    interior = functools.partial(jaxflow.solve, method=jaxflow.PredictorCorrector())
    for solve in interior, jax.jit(interior):
        found = solve(graph, cost, supply, capacity).check()
        problem = Problem(n, tail, head, cost, supply, capacity)
        check_optimal(problem, found.flow, found.potential, found.objective)
        assert 0 < found.steps < 25


def levels_and_their_crossover():
    assert 0 < least_cost(families.grid, jaxflow.PredictorCorrector(), platform="gpu") < 40


def the_default_as_one_program():
    assert 0 < least_cost(families.crossing, jaxflow.Automatic(), side=80, wrap=jax.jit) < 40


def the_papers_method():
    assert least_cost(families.grid, jaxflow.RobustPath(), side=12) > 0


def search_trees_and_pseudoflow():
    jaxflow.ShortestPaths.propose = lambda *_: sys.exit("it had to be refined")
    for family in families.segmentation, families.channel:
        n, tail, head, capacity, source, sink = family(SIDE)
        matrix = sparse.csr_array((capacity.astype(np.int32), (tail, head)), (n, n))
        result = jaxflow.max_flow(jaxflow.Graph(tail, head, n), capacity, source, sink).check()
        assert result.value == csgraph.maximum_flow(matrix, source, sink).flow_value


def lattice():
    rng, ids = np.random.default_rng(0), np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
    phase, weight = rng.uniform(-3, 3, ids.size), rng.random(ids.size)
    weight[: 8 * SIDE] = 0
    low, high = np.append(ids[:-1], ids[:, :-1]), np.append(ids[1:], ids[:, 1:])
    cost, difference = np.minimum(weight[low], weight[high]), incidence(ids.size, high, low).T
    eye = sparse.eye_array(low.size)
    best = linprog(
        np.concatenate([np.zeros(ids.size), cost, cost]),
        A_eq=sparse.hstack([difference, eye, -eye]),
        b_eq=-np.round(difference @ phase / (2 * np.pi)),
        bounds=[(None, None)] * ids.size + [(0, None)] * 2 * low.size,
    ).fun
    jaxflow.Automatic.propose = lambda *_: sys.exit("another solver took over")
    image = np.ravel(jaxflow.unwrap(phase.reshape(ids.shape), weight.reshape(ids.shape)))
    np.testing.assert_allclose(cost @ np.abs(np.round(difference @ image / (2 * np.pi))), best)


def updatable_laplacian():
    n, tail, head, *_ = families.grid(SIDE)
    rng, matrix = np.random.default_rng(0), incidence(n, tail, head)
    weights, demand = rng.uniform(1, 9, tail.size), matrix @ rng.normal(size=tail.size)
    laplacian = jaxflow.Laplacian(jaxflow.Graph(tail, head), weights).reweight(
        [7, 900], [20.0, 0.1], donate=True
    )
    weights[[7, 900]] = 20, 0.1
    grounded = sparse.csc_array(matrix @ sparse.diags_array(weights) @ matrix.T)[1:, 1:]
    found = np.asarray(laplacian.solve(demand))
    np.testing.assert_allclose(found[1:] - found[0], spsolve(grounded, demand[1:]), atol=1e-8)


FAMILIES = {
    check.__name__: check
    for check in (
        shortest_paths,
        network_simplex,
        strips_and_their_crossover,
        a_dense_top_on_two_cores_and_under_jit,
        levels_and_their_crossover,
        the_default_as_one_program,
        the_papers_method,
        search_trees_and_pseudoflow,
        lattice,
        updatable_laplacian,
    )
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FAMILIES[sys.argv[1]]()
