"""Each public function as a number that depends on one array, beside the same number from SciPy.

The cases need 64-bit mode. They make their graphs when they are called, in the default layout.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog

import jaxflow
from tests.support import families
from tests.support.reference import incidence

SIDE = 7
NODES, TAIL, HEAD, _, CAPACITY, SUPPLY = families.grid(SIDE)
OUTFLOW = incidence(NODES, TAIL, HEAD)
UNARY = np.random.default_rng(0).normal(0, 9, NODES)


class Case(NamedTuple):
    ours: Callable
    reference: Callable
    shape: tuple[int, ...]
    """Of the argument, whose entries lie between 1 and 6."""
    tolerance: float = 1e-8


def graph():
    return jaxflow.Graph(TAIL, HEAD, NODES)


def least_cost(cost, supply=SUPPLY, capacity=CAPACITY):
    bounds = [(0, limit) for limit in np.broadcast_to(capacity, cost.shape)]
    return linprog(cost, A_eq=OUTFLOW, b_eq=supply, bounds=bounds).fun


def made_in_the_trace(cost):
    tail = TAIL + (cost < 0)
    return jaxflow.solve(jaxflow.Graph(tail, HEAD, NODES), cost, SUPPLY, CAPACITY).objective


def power(conductance):
    """What the supplies dissipate as currents. The first node is grounded."""
    laplacian = (OUTFLOW * conductance @ OUTFLOW.T.toarray())[1:, 1:]
    return SUPPLY[1:] @ np.linalg.solve(laplacian, SUPPLY[1:])


def least_energy(pairwise, unary=UNARY):
    """The relaxation of a cut is exact."""
    rows = sparse.hstack([OUTFLOW.T, -sparse.eye_array(TAIL.size)])
    return linprog(np.append(unary, pairwise), rows, np.zeros(TAIL.size), bounds=(0, 1)).fun


def greatest_flow(capacity):
    ends = np.zeros(NODES)
    ends[[0, -1]] = -1e3, 1e3
    return least_energy(capacity, ends) + 1e3


def jumps(phase):
    unwrapped = jaxflow.unwrap(phase).ravel()
    return jnp.abs(jnp.round((unwrapped[TAIL] - unwrapped[HEAD]) / (2 * np.pi))).sum()


def fewest_jumps(phase):
    turns, eye = np.round(OUTFLOW.T @ phase.ravel() / (2 * np.pi)), sparse.eye_array(TAIL.size)
    return linprog(
        np.append(np.zeros(NODES), np.ones(2 * TAIL.size)),
        A_eq=sparse.hstack([OUTFLOW.T, eye, -eye]),
        b_eq=-turns,
        bounds=[(None, None)] * NODES + [(0, None)] * 2 * TAIL.size,
    ).fun


def matched(cost):
    return cost[linear_sum_assignment(cost)].sum()


ARCS, IMAGE = TAIL.shape, (SIDE, SIDE)
CASES = {
    "solve": Case(
        lambda x: jaxflow.solve(graph(), x, SUPPLY, CAPACITY).objective, least_cost, ARCS
    ),
    "traced arcs": Case(made_in_the_trace, least_cost, ARCS),
    "smoothing": Case(
        lambda x: jaxflow.solve(graph(), x, SUPPLY, CAPACITY, smoothing=1e-5).objective,
        least_cost,
        ARCS,
        1e-6,
    ),
    "convex": Case(
        lambda x: (
            jaxflow.solve(
                graph(), 0, SUPPLY, lower=-np.inf, convex=jaxflow.Quadratic(2 / x)
            ).objective
        ),
        power,
        ARCS,
    ),
    "coupling": Case(lambda x: SIDE * jaxflow.coupling(x).objective, matched, IMAGE),
    "assignment": Case(lambda x: jaxflow.assignment(x).objective, matched, (5, 9)),
    "emd": Case(
        lambda x: jaxflow.emd(x, x[::-1, ::-1]),
        lambda x: least_cost(np.ones(ARCS), (x - x[::-1, ::-1]).ravel(), None),
        IMAGE,
    ),
    "unwrap": Case(jumps, fewest_jumps, IMAGE),
    "graph_cut": Case(lambda x: jaxflow.graph_cut(graph(), UNARY, x).energy, least_energy, ARCS),
    "max_flow": Case(
        lambda x: jaxflow.max_flow(graph(), x, 0, NODES - 1).value, greatest_flow, ARCS
    ),
    "Laplacian": Case(lambda x: SUPPLY @ jaxflow.Laplacian(graph(), x).solve(SUPPLY), power, ARCS),
}


def batch_of(case):
    return np.random.default_rng(1).uniform(1, 6, (2, *case.shape))


def transformed(case):
    return jax.jit(jax.vmap(jax.value_and_grad(case.ours)))


def check(case):
    """A plain call, and then a batch with its gradients, which central differences must confirm."""
    batch = batch_of(case)
    expected = list(map(case.reference, batch))
    np.testing.assert_allclose(case.ours(batch[0]), expected[0], case.tolerance)
    values, slopes = transformed(case)(batch)
    np.testing.assert_allclose(values, expected, case.tolerance)
    move = 1e-5 * np.random.default_rng(2).normal(size=case.shape)
    change = (case.reference(batch[1] + move) - case.reference(batch[1] - move)) / 2
    np.testing.assert_allclose(np.vdot(slopes[1], move), change, 1e-3, 1e-10)
