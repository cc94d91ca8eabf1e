import jax
import numpy as np
import pytest

from experiments.paper import claims, dynamic_schur, whole_path
from experiments.paper.stretches import CentralPath
from jaxflow import Graph, Laplacian, RobustPath
from tests.support.families import grid


def test_fits_find_where_two_power_laws_cross():
    m = np.array([1e3, 1e4, 1e5])
    assert claims.exponent(m, 7 * m**1.25) == pytest.approx(1.25)
    assert claims.overtaking(m, 1000 * m, m**1.5) == "at about 10^6.0 arcs"
    assert "no larger size" in claims.overtaking(m, m**1.5, m)


@pytest.mark.slow
def test_the_gate_on_explicit_vectors_follows_the_path_of_a_sampler_that_misses_nothing():
    with jax.enable_x64(True):
        path = CentralPath(grid(15), RobustPath(samples=1e12))
        stretch = path.start, path.first * path.factor, path.length
        (implicit, work), explicit = path.implicit(*stretch), path.explicit(*stretch)
        assert work.changed > 0
        np.testing.assert_allclose(implicit, explicit, rtol=1e-9)


@pytest.mark.slow
def test_a_whole_path_agrees_with_lemon_past_int32():
    record = whole_path.solve_and_check(48, limit=3600)
    assert record["objective"] == record["lemon"] > 2**31


def test_the_memory_that_is_reported_is_that_of_a_laplacians_arrays():
    graph = Graph.grid((8, 8))
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(Laplacian(graph, 1.0)))
    assert dynamic_schur.megabytes(graph, 0.0) == pytest.approx(held / 1e6, rel=0.02)
