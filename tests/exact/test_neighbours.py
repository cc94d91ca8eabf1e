"""A part of a problem gets its own answer, whatever lies beside it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow
from jaxflow import Status
from jaxflow._graph import tables_of
from jaxflow.cuts import CutProblem, audit
from jaxflow.exact import Data, standard_form, verify, widen
from tests.support import neighbours

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize("bits", [pytest.param(32, marks=pytest.mark.slow), 64])
def test_known_answers_survive_what_is_added(bits):
    outcomes = [neighbours.run(index, 1, bits) for index in range(3 * len(neighbours.CHANGES))]
    assert [x for x in outcomes if x.failure or x.status == "NOT_CONVERGED"] == []


def test_a_dear_and_small_flow_counts_beside_a_cheap_and_large_one():
    for power in range(0, 31, 3):
        small, graph = 0.7 / 10.0**power, jaxflow.Graph([0, 2], [1, 3])
        found = jaxflow.solve(graph, [1e-6, 10.0**power], [1e6, -1e6, small, -small])
        np.testing.assert_allclose(found.objective, 1.7, 1e-9)


@pytest.mark.parametrize("supply", [np.float32([1e6 + 0.5, 19.5 - 1e6]), [1e12 + 0.5, -1e12]])
def test_two_supplies_are_forgiven_the_rounding_of_two(supply):
    assert jaxflow.solve(jaxflow.Graph([0], [1]), 1.0, supply).status == Status.INFEASIBLE


def test_rounding_pays_no_penalty():
    found = jaxflow.solve(jaxflow.Graph([0, 1], [2, 2]), 1.0, [0.1, 0.2, -0.3], penalty=1e30)
    np.testing.assert_allclose(found.objective, 0.3, 1e-12)


# A large arc, and apart from it two small ones in parallel.
BESIDE = jaxflow.Graph([0, 2, 2], [1, 3, 3])


def padded(values, like):
    return jnp.pad(jnp.array(values), (0, like.size - len(values)))


@pytest.mark.parametrize(
    ("flow", "level", "optimal"),
    [
        ([0.5, 0], 1.25, True),
        ([0.5 - 1e-8, 0], 1.25, False),
        ([0.5 - 1e-8, 1e-8], 1.25, False),
        ([0.5, 0], 1.25 + 1e-8, False),
        ([0.5, 0], np.nan, False),
    ],
)
def test_the_verifier_rejects_a_claim_spoilt_in_a_small_part(flow, level, optimal):
    tables, large = tables_of(BESIDE, ()), 1e14 + 0.5
    arcs, nodes = tables.network.tail, tables.network.component
    cost, supply = padded([large, 1.25, 1.5], arcs), padded([large, -large, 0.5, -0.5], nodes)
    data = Data(cost, supply, jnp.array(np.inf), jnp.array(0))
    problem = standard_form(tables.network, tables.counts, data)
    claim = widen(padded([large, *flow], arcs)), widen(padded([large, 0, level, 0], nodes))
    assert verify(tables.network, problem, *claim).optimal == optimal


@pytest.mark.parametrize(
    ("flow", "inside", "sound"),
    [([0.25, 0.5], False, True), ([0.25, 0.5 - 1e-7], False, False), ([0.25, 0.5], True, False)],
)
def test_the_cut_verifier_rejects_a_claim_spoilt_in_a_small_part(flow, inside, sound):
    network, large = tables_of(BESIDE, ()).network, 1e14 + 0.5
    unary = padded([-2 * large, 2 * large, -1, 1], network.component)
    problem = CutProblem(network, padded([large, 0.25, 0.5], network.tail), unary, None)
    cut = padded([True, False, True, inside], network.component)
    found = audit(problem, padded([large, *flow], network.tail), cut)
    assert found.gap < 1e-12 * found.paid and found.sound == sound


@pytest.mark.parametrize("large", [1e8, 1e14, 1e20])
def test_a_small_cut_is_the_same_beside_a_large_one(large):
    rng, (tail, head) = (
        np.random.default_rng(0),
        np.random.default_rng(1).integers(12, size=(2, 50)),
    )
    graph = jaxflow.Graph(np.append(tail, tail + 12), np.append(head, head + 12), 24)
    unary, pairwise = rng.normal(size=12), rng.random(50) / 3
    every = (np.arange(2**12)[:, None] >> np.arange(12) & 1).astype(bool)
    best = every[(every @ unary + (every[:, tail] & ~every[:, head]) @ pairwise).argmin()]
    found = jaxflow.graph_cut(graph, *(np.append(x, large * x) for x in (unary, pairwise)))
    assert found.check().labels.tolist() == 2 * best.tolist()
