"""A part of a convex problem gets the same answer, whatever lies beside it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

import jaxflow
from jaxflow import Power
from jaxflow.exact import Claim, ConvexProblem, check_stationary, exact_excess
from jaxflow.network import PaddedNetwork
from tests.support.convex import Convex, check_conditions, town
from tests.support.convex_scales import CHANGES, draw, judge

pytestmark = pytest.mark.thorough

INF = np.inf


def test_values_and_gradients_beside_far_larger_values():
    cases = [draw(seed) for seed in (*range(57), 20328, 21921, 50943)]
    assert {name for case in cases for name in case.changes} == set(CHANGES)
    assert [judge(case)[0] for case in cases] == len(cases) * ["right"]


def test_smoothing_beside_a_huge_cost_that_is_not_paid():
    cases = [draw(seed) for seed in (459, 489, 714, 804, 894, 1074, 1164, 1779, 6909)]
    assert all(case.smoothing and {"penalty", "dear arcs"} & {*case.changes} for case in cases)
    assert [judge(case)[0] for case in cases] == len(cases) * ["right"]


@pytest.mark.parametrize("penalty", [1e13, 1e20])
def test_smoothing_pays_a_huge_penalty_where_it_must(penalty):
    """The sink takes 3 units, and `cost + flow - t / flow` is equal on the arcs at 2 and 1."""
    graph, options = jaxflow.Graph([0, 0], [1, 1]), {"convex": Power(1, 2), "smoothing": 2.0}
    found = jaxflow.solve(graph, [1.0, 3], [5.0, -3], penalty=[penalty, INF], **options).check()
    np.testing.assert_allclose([*found.flow, found.unmet[0]], [2, 1, 2], 1e-9)


@pytest.mark.parametrize("large", [1e6, 1e10, 1e14])
@pytest.mark.parametrize(("weight", "right"), [(1, [2, 1, 0]), (0, [3, 0, 0])])
def test_a_small_flow_between_two_large_nodes(large, weight, right):
    graph = jaxflow.Graph([1, 1, 1, 0, 2], [2, 2, 2, 1, 3])
    supply, convex = [large + 3, -large, large, -large - 3], Power([*3 * [weight], 0, 0], [2] * 5)
    solution = jaxflow.solve(graph, [1.0, 2, 9, 0, 0], supply, convex=convex)
    np.testing.assert_allclose(solution.check().flow[:3], right, 1e-8)


def test_an_unpaid_penalty_leaves_the_potentials_their_digits():
    graph = jaxflow.Graph([0, 0, 0], [1, 1, 1])
    for penalty in [1e3, INF], [1e12, 1e9], [1e30, INF]:
        found = jaxflow.solve(graph, [1.0, 2, 9], [3.0, -3], convex=Power(1, 2), penalty=penalty)
        np.testing.assert_allclose(found.check().potential, [1.5, -1.5], 1e-9)


@pytest.mark.parametrize("trips", [2e3, 2e4, 2e5, 1e6, 1e9])
def test_no_driver_has_a_quicker_route_in_a_town_with_free_connectors(trips):
    for seed in {1e6: (6, 13), 1e9: (0, 10, 11)}.get(trips, range(4)):
        problem = town(5, trips, seed)
        flow = np.asarray(problem.solve().check().flow)
        assert flow.min() >= 0
        np.testing.assert_allclose(problem.outflow(flow), problem.supply, 1e-8, 1e-12 * trips)
        time = problem.cost + problem.convex.weight * flow**4
        roads = sparse.csr_array((time + 1e-300, (problem.tail, problem.head)))
        quickest = csgraph.dijkstra(roads, indices=problem.supply.argmax())
        assert time @ flow == pytest.approx(-quickest @ problem.supply, rel=1e-8)


@pytest.mark.parametrize("exponent", [1.005, 1.02])
def test_pipes_whose_power_is_all_but_a_kink(exponent):
    """Most flows are far below the rounding of the others, and their slopes are not."""
    grid = jaxflow.Graph.grid((7, 7))
    for seed in range(6, 11):
        rng, supply, arcs = np.random.default_rng(seed), np.zeros(49), grid.num_arcs
        supply[rng.choice(49, 6, replace=False)] = np.repeat([0.04, -0.04], 3)
        capacity, cost = rng.uniform(0.5, 2, arcs), rng.uniform(0.1, 1, arcs)
        weight = 10 ** rng.uniform(-1, 1, arcs)
        convex = Power(weight, exponent)
        problem = Convex(grid.tail, grid.head, cost, supply, capacity, -capacity, convex)
        check_conditions(
            problem, problem.solve(), lambda x, w=weight: w * np.sign(x) * abs(x) ** (exponent - 1)
        )


def test_the_excess_is_exact_at_a_node_of_many_arcs():
    flow = np.random.default_rng(0).random(2**16)
    ends = np.zeros(flow.size), np.ones(flow.size), [0, 0]
    network = PaddedNetwork(*(np.array(x, np.uint32) for x in ends))
    excess = jax.jit(exact_excess)(network, flow.sum() * np.array([1, -1]), flow + 0j)
    assert excess[0] == pytest.approx(math.fsum([flow.sum(), *-flow]), abs=1e-18)


@jax.jit
def holds(flow, potential):
    """A trunk of 1e12 to node 1, three roads on to node 2, a toll of 1e12 to node 3, and two free
    connectors to node 4. The roads have a quadratic cost."""
    ends = [0, 1, 1, 1, 2, 3, 4], [1, 2, 2, 2, 3, 4, 3], [0] * 5
    network = PaddedNetwork(*(jnp.array(x, jnp.uint32) for x in ends))
    weight = jnp.array([0.0, 1, 1, 1, 0, 0, 0])
    problem = ConvexProblem(
        cost=jnp.array([0, 1, 2, 3.5, 1e12, 0, 0]),
        supply=jnp.array([1e12 + 3, -1e12, 0, 0, -3]),
        lower=jnp.zeros(7),
        upper=jnp.full(7, INF),
        movable=jnp.full(7, True),
        barrier=jnp.zeros(()),
        derivatives=lambda flow: (weight * flow, weight),
        part=network.component,
        least_amount=jnp.full(5, 3.0),
    )
    return check_stationary(network, problem, Claim(flow + 0j, potential + 0j)).holds


FLOW, POTENTIAL = np.array([1e12 + 3, 2, 1, 0, 3, 4, 1]), np.array([3, 3, 0, -1e12, -1e12])
SPOILT = {
    "two roads trade a little": ([0, 1e-7, -1e-7, 0, 0, 0, 0], 0),
    "an idle road is just off its bound": ([0, -1e-12, 0, 1e-12, 0, 0, 0], 0),
    "an idle road is just beyond it": ([0, 1e-12, 0, -1e-12, 0, 0, 0], 0),
    "a small node loses a little": ([0, 0, 0, 0, 0, 1e-7, 0], 0),
    "it does so beside a circulation": ([0, 0, 0, 0, 0, 1e5 + 1e-7, 1e5], 0),
    "a circulation hides what arrives": ([0, 0, 0, 0, 0, 1e13, 1e13], 0),
    "a large node loses a small flow": ([-0.5, 0, 0, 0, 0, 0, 0], 0),
    "the drop across the roads is off": (0, [1e-7, 1e-7, 0, 0, 0]),
    "the drop across a connector is off": (0, [0, 0, 0, 0, 2.0**-13]),
    "a flow is NaN": ([0, 0, 0, np.nan, 0, 0, 0], 0),
}


@pytest.mark.parametrize("fault", SPOILT)
def test_the_verifier_rejects_a_small_fault_beside_large_values(fault):
    flow, potential = SPOILT[fault]
    assert holds(FLOW, POTENTIAL)
    assert not holds(FLOW + flow, POTENTIAL + potential)
