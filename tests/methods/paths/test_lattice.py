import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from jaxflow.methods import Lattice, is_optimal, lattice_paths
from jaxflow.methods.paths import _lattice_paths
from jaxflow.methods.paths._lattice_paths import _balance, _first_attempt
from jaxflow.runtime._compat import kernels_given_up
from jaxflow.runtime.kernels import kernels_work
from tests.support.compiled import copies_in_loops

SIDE = 96
NODES = SIDE * SIDE


def instance(costs):
    """Residues of random jumps, with the costs that a smooth field gives."""
    rng = np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=(SIDE, SIDE)), 6).repeat(2)
    lattice = Lattice(costs(field / field.std()), np.int32(SIDE))
    jumps = rng.choice([-1, 0, 1], 2 * NODES, p=[0.05, 0.9, 0.05]).astype(np.int32)
    return lattice, lattice.divergence(jumps)


@pytest.mark.parametrize(
    "costs",
    [lambda f: 1.0 * (f > 0), lambda f: np.where(f > 0, 1, 1e-6), lambda f: np.exp(3 * f)],
    ids=["free", "cheap", "wide"],
)
def test_cheap_regions_are_not_flooded(costs):
    lattice, supply = instance(costs)
    flow, potential, finished = lattice_paths(lattice, supply, np.float64(20 * NODES))
    assert finished and is_optimal(lattice, supply, flow, potential)
    assert lattice.cost @ np.abs(flow) == pytest.approx(supply @ potential)
    assert not lattice_paths(lattice, supply, np.float64(NODES / 10))[2]


@pytest.mark.parametrize(
    "costs", [lambda f: 1.0 * (f > 0), lambda f: np.exp(12 * f)], ids=["free", "two scales"]
)
def test_a_search_may_pause_anywhere(costs, monkeypatch):
    lattice, supply = instance(costs)
    best = lattice.cost @ np.abs(lattice_paths(lattice, supply, np.float64(np.inf)).flow)
    monkeypatch.setattr(_lattice_paths, "slice_for", lambda _: np.float64(500))
    flow, potential, finished = lattice_paths(lattice, supply, np.float64(np.inf))
    assert finished and is_optimal(lattice, supply, flow, potential)
    assert lattice.cost @ np.abs(flow) == pytest.approx(best)


def test_the_check_refuses_each_kind_of_fault():
    lattice, supply = instance(np.ones_like)
    flow, potential, _ = map(np.array, lattice_paths(lattice, supply, np.float64(np.inf)))
    assert is_optimal(lattice, supply, flow, potential)
    cycle, node = np.zeros_like(flow), np.arange(NODES) == np.flatnonzero(supply == 0)[0]
    cycle[0 : 2 * SIDE : 2], cycle[1] = 1, -1
    assert not lattice.divergence(cycle).any()
    assert not is_optimal(lattice, supply, flow + cycle, potential)
    assert not is_optimal(lattice, np.roll(supply, 1), flow, potential)
    for change in 3, -3:
        assert not is_optimal(lattice, supply, flow, potential + change * node)


@pytest.mark.skipif(not kernels_work(), reason="this JAX compiles no loop whole")
def test_no_loop_copies_a_large_array():
    (lattice, supply), one = instance(np.ones_like), np.float64(1)
    start = _first_attempt(lattice, supply, one).round
    compiled = jax.jit(_balance).lower(lattice, one, one, start).compile()
    assert copies_in_loops(compiled.as_text()) == []
    assert kernels_given_up(compiled) == []
