"""Outside `jit`, a long search comes back to Python between slices, where Ctrl-C takes effect."""

import signal
from functools import partial

import numpy as np
import pytest

import jaxflow
from jaxflow.cuts import _excess
from jaxflow.methods.paths import _lattice_paths, _limits, _shortest_paths
from jaxflow.methods.simplex import _method as simplex
from tests.support import families

pytestmark = pytest.mark.thorough


def least_cost(method):
    _, tail, head, cost, capacity, supply = families.grid(32)
    graph = jaxflow.Graph(tail, head)
    return jaxflow.solve(graph, cost, supply, capacity, method=method).check().objective


def maximum_flow():
    _, tail, head, *problem = families.channel(30, 0)
    return jaxflow.max_flow(jaxflow.Graph(tail, head), *problem).check().value


def unwrapping():
    image = np.asarray(jaxflow.unwrap(np.random.default_rng(0).uniform(-3, 3, (40, 40))))
    return sum(np.abs(np.round(np.diff(image, axis=k) / (2 * np.pi))).sum() for k in (0, 1))


@pytest.mark.parametrize(
    ("job", "module", "name"),
    [
        (lambda: least_cost(jaxflow.ShortestPaths()), _shortest_paths, "_search"),
        (lambda: least_cost(jaxflow.NetworkSimplex()), simplex, "_pivots"),
        (maximum_flow, _excess, "_push"),
        (unwrapping, _lattice_paths, "_balance"),
    ],
    ids=["shortest paths", "simplex", "maximum flow", "unwrapping"],
)
def test_ctrl_c_ends_a_search_between_two_slices(job, module, name, monkeypatch):
    expected, one_slice, slices = job(), getattr(module, name), []

    def counted(*args, **kwargs):
        slices.append(name)
        if len(slices) == pressed_at:
            signal.default_int_handler(signal.SIGINT, None)
        return one_slice(*args, **kwargs)

    monkeypatch.setattr(module, name, counted)
    # In shorter slices the simplex would spend its time on beginning each.
    monkeypatch.setattr(_limits, "_SLICE", 2000 if module is simplex else 200)
    monkeypatch.setattr(_limits, "_SLICE_PER_ARC", 0)
    # The simplex's first slice has its length compiled in, and a new function is traced afresh.
    monkeypatch.setattr(simplex, "_afresh", partial(simplex._afresh))
    pressed_at = 10
    with pytest.raises(KeyboardInterrupt):
        job()
    assert job() == expected
