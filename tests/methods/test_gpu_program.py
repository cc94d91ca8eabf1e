"""What the layout for a GPU promises of its compiled program. None of this needs a card."""

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow._graph import tables_of
from jaxflow.applications.transport import _emd
from jaxflow.cholesky import factorise, sweep
from jaxflow.runtime import precision
from tests.support import public
from tests.support.accelerator import (
    compile_for_a100,
    missing_compiler,
    most_collisions,
    waiting_loops,
)
from tests.support.families import FAMILIES

pytestmark = pytest.mark.thorough


def problem(family, side):
    instance = FAMILIES[family](side, 0)
    graph = jaxflow.Graph(instance.tail, instance.head, instance.num_nodes, platform="gpu")
    return graph, instance.cost, instance.supply, instance.capacity


@jax.jit
def potentials(levels, weights, ground):
    return sweep(levels, factorise(levels, weights, ground), ground)


@pytest.mark.parametrize("side", [8, 20, 50])
def test_factor_and_sweeps_have_counted_loops_and_one_scatter(side):
    tables = tables_of(problem("mesh", side)[0], ["layout"])
    weights = np.ones(tables.network.num_arcs, np.float32)
    traced = potentials.trace(tables.layout, weights, np.ones(tables.network.num_nodes))
    for_a_card = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "custom_call" not in for_a_card
    assert for_a_card.count('"stablehlo.scatter"') == 1
    text = traced.lower().compile().as_text()
    assert " while(" in text
    assert waiting_loops(text) == 0


@pytest.fixture
def beside_a_card(monkeypatch):
    """A process has one back end, so what is kept for it is not keyed by that."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    caches = precision._trace, _emd._lattice
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.mark.parametrize("name", public.CASES)
def test_no_public_function_holds_a_cpu_kernel_or_a_callback(name, beside_a_card):
    case = public.CASES[name]
    traced = public.transformed(case).trace(public.batch_of(case))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "xla_cpu" not in text and "callback" not in text


@pytest.mark.slow
@pytest.mark.parametrize("name", public.CASES)
def test_the_checks_for_a_card_pass_in_its_layout(name, monkeypatch):
    monkeypatch.setattr("jaxflow._graph.default_platform", lambda: "gpu")
    public.check(public.CASES[name])


def test_a_cpu_kernel_is_seen_in_a_program_for_a_card():
    case = public.CASES["solve"]
    with pytest.warns(RuntimeWarning, match="sequential CPU kernels"):
        lowered = (
            public.transformed(case)
            .trace(public.batch_of(case))
            .lower(lowering_platforms=("cuda",))
        )
    assert "xla_cpu" in lowered.as_text()


def test_a_loop_that_depends_on_data_is_seen_to_wait():
    halving = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x))
    assert waiting_loops(halving.lower(9.0).compile().as_text()) == 1


def test_few_updates_of_a_scatter_meet_in_one_slot():
    """Ties make the crossover take detours, and a cycle of negative cost is sought and found."""
    graph, cost, supply, _ = problem("emd", 16)
    cycle = np.where((graph.tail < 2) & (graph.head < 2), -1, cost)

    def both(costs):
        return jax.lax.map(lambda cost: jaxflow.solve(graph, cost, supply).status, costs)

    statuses, most = most_collisions(both, np.stack([cost, cycle]))
    assert statuses.tolist() == [jaxflow.Status.OPTIMAL, jaxflow.Status.UNBOUNDED]
    assert most <= 16


@pytest.mark.slow
@pytest.mark.skipif(bool(missing_compiler()), reason=str(missing_compiler()))
def test_the_program_for_an_a100_has_few_loops_that_wait():
    text = compile_for_a100(jaxflow.solve, *problem("mesh", 50)).as_text()
    assert 0 < waiting_loops(text) <= 15
