import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow
from jaxflow import Status
from jaxflow.cuts import _rounds
from jaxflow.runtime.stages import stage
from jaxflow.tree import _analysis

NODES, ARCS = 8, 20
ALL_LABELS = np.array(list(itertools.product([False, True], repeat=NODES)))
PATH = [0, 1, 1, 2], [1, 0, 2, 1]


def draw(kind, rng):
    unary, pairwise = rng.integers(-9, 10, NODES), rng.integers(0, 6, ARCS)
    if kind == "whole":
        return unary, pairwise
    if kind == "beyond 2**53":
        return unary * 2**56 + rng.integers(0, 3, NODES), pairwise * 2**56 + rng.integers(
            0, 3, ARCS
        )
    unary, pairwise = unary * rng.random(NODES), pairwise * rng.random(ARCS)
    if kind == "decades":
        return tuple(x * 10 ** rng.uniform(-40, 40, x.size) for x in (unary, pairwise))
    if kind == "rules":
        unary = np.where(rng.random(NODES) < 0.4, np.copysign(np.inf, unary), unary)
        pairwise = np.where(rng.random(ARCS) < 0.2, np.inf, pairwise)
    return unary, pairwise


def payments(labels, tail, head, unary, pairwise):
    """The energy above the least of each unary term, in Python's numbers."""
    against = np.where(np.where(labels, unary > 0, unary < 0), np.abs(unary).astype(object), 0)
    cut = np.where(labels[..., tail] & ~labels[..., head], pairwise.astype(object), 0)
    return against.sum(-1) + cut.sum(-1)


@pytest.mark.parametrize("kind", ["whole", "beyond 2**53", "real", "decades", "rules"])
def test_against_brute_force(kind, platform):
    infeasible = 0
    for seed in range(40 if platform == "cpu" else 12):
        rng = np.random.default_rng(seed)
        (tail, head), (unary, pairwise) = rng.integers(0, NODES, (2, ARCS)), draw(kind, rng)
        cut = jaxflow.graph_cut(jaxflow.Graph(tail, head, NODES), unary, pairwise)
        paid, labels = payments(ALL_LABELS, tail, head, unary, pairwise), np.asarray(cut.labels)
        if paid.min() == np.inf:
            assert cut.status == Status.INFEASIBLE and not labels.any() and np.isnan(cut.energy)
            infeasible += 1
            continue
        crossing = labels[tail] & ~labels[head]
        terms = unary[labels & np.isfinite(unary)].tolist() + pairwise[crossing].tolist()
        found = payments(labels, tail, head, unary, pairwise)
        assert cut.check().energy.dtype == unary.dtype
        if unary.dtype.kind == "f":
            assert found <= paid.min() * (1 + 1e-9)
            assert abs(float(cut.energy) - sum(terms)) <= 1e-12 * sum(map(abs, terms))
        else:
            assert found == paid.min() and int(cut.energy) == sum(terms)
            assert platform == "gpu" or (labels == ALL_LABELS[paid == found].any(axis=0)).all()
    assert (infeasible > 0) == (kind == "rules")


@pytest.mark.parametrize("unit", [1, 0.1])
@pytest.mark.parametrize("part", ["residual", "stuck"])
def test_a_wrong_answer_is_never_optimal(part, unit, monkeypatch):
    honest = _rounds.move_excess

    @stage()
    def spoil(routed):
        return routed._replace(**{part: jnp.zeros_like(getattr(routed, part))})

    monkeypatch.setattr(_rounds, "move_excess", lambda *given: spoil(honest(*given)))
    unary, pairwise = np.array([-5, 1, 4]) * unit, np.array([3, 3, 1, 1]) * unit
    cut = jaxflow.graph_cut(jaxflow.Graph(*PATH), unary, pairwise)
    with pytest.raises(jaxflow.SolveError, match="Not converged"):
        cut.check()


@pytest.mark.parametrize(
    ("unary", "pairwise", "cause"),
    [
        ([1, 2], 1, "has 3 nodes"),
        ([1, np.nan, 2], 1, r"unary\[1\] is nan"),
        (1, [1, 1, -2, 1], r"pairwise\[2\] is -2, which is negative"),
        (1, np.nan, "pairwise.* is nan"),
    ],
)
def test_refusals(unary, pairwise, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.graph_cut(jaxflow.Graph(*PATH), unary, pairwise)


def test_a_huge_seed_does_not_loosen_the_check_of_a_small_part():
    rng, half = np.random.default_rng(0), NODES // 2
    tail, head = rng.integers(0, half, (2, ARCS)) + half * (np.arange(ARCS) % 2)
    graph, small = jaxflow.Graph(tail, head, NODES), tail < half
    for _ in range(10):
        unary, pairwise = rng.normal(size=NODES), rng.random(ARCS) / 2
        unary[0], unary[half:] = 1e38, 1e18 * unary[half:]
        cut = jaxflow.graph_cut(graph, unary, np.where(small, 1, 1e18) * pairwise).check()
        alone = tail, head, unary * (np.arange(NODES) < half), pairwise * small
        least = payments(ALL_LABELS, *alone).min()
        assert payments(np.asarray(cut.labels), *alone) == pytest.approx(least)


def test_32_bit_mode_reads_wide_terms_and_gives_a_wide_energy():
    graph, pairwise = jaxflow.Graph(*PATH), np.full(4, 2**40)
    with jax.enable_x64(False):
        cut = jaxflow.graph_cut(graph, np.array([-(2**35) - 1, 0, 2**35]), pairwise)
        assert cut.energy == -1 and cut.energy.dtype == np.int32 and cut.labels.all()
        cut = jaxflow.graph_cut(graph, np.full(3, -(2**30)), pairwise)
        assert cut.check().energy.item() == -3 * 2**30


def test_needless_real_flow_stays_too_small_for_its_rounding_to_matter(monkeypatch):
    flows, audit = [], _rounds.audit
    monkeypatch.setattr(_rounds, "audit", lambda *x, **k: flows.append(x[1]) or audit(*x, **k))
    graph, rng = jaxflow.Graph.grid((128, 128)), np.random.default_rng(0)
    unary = np.append(-1 - rng.random(graph.num_nodes - 1), 1e-3)
    cut = jaxflow.graph_cut(graph, unary, 1 + rng.random(graph.num_arcs)).check()
    assert cut.labels.all() and np.finfo(float).eps * flows[-1].sum() < 1e-12 * unary[-1]


def test_scalar_terms_and_pickling():
    cut = pickle.loads(pickle.dumps(jaxflow.graph_cut(jaxflow.Graph(*PATH), -2, 1)))
    assert isinstance(cut, jaxflow.GraphCut) and cut.check().energy == -6


@pytest.mark.slow
def test_jit_vmap_and_grad(platform, monkeypatch):
    if platform == "cpu":
        monkeypatch.setattr(_analysis, "dissect", None)
    graph = jaxflow.Graph(*PATH)

    def total(shift, pairwise, unaries):
        cuts = jax.vmap(lambda unary: jaxflow.graph_cut(graph, unary + shift, pairwise))(unaries)
        return jnp.where(cuts.status == Status.OPTIMAL, cuts.energy, 0).sum(), cuts

    unaries = np.array([[-5, 1, 4], [np.inf, 0.5, -np.inf], [np.nan, -1, 1]])
    with jax.enable_x64(False):
        run = jax.jit(jax.value_and_grad(total, (0, 1), has_aux=True))
        (energy, cuts), slopes = run(np.zeros(3), np.array([3, 3, 1, 1.5]), unaries)
    assert cuts.status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.INVALID_INPUT]
    assert energy == -3 + 1.5 and "Instance 2: Invalid input" in cuts.message
    assert [slope.tolist() for slope in slopes] == [[1, 1, 0], [0, 0, 1, 1]]


@pytest.mark.slow
def test_a_stack_ignores_its_padding():
    graphs = jaxflow.Graph.stack([jaxflow.Graph(*PATH), jaxflow.Graph([0], [1])])
    unary, pairwise = np.array([[-5, 1, 4], [-2, 3, -7]]), np.array([[3, 3, 1, 1], [1, -1, 9, 9]])
    cuts = jax.vmap(jaxflow.graph_cut)(graphs, unary, pairwise).check()
    assert cuts.energy.tolist() == [-3, -1]
    assert cuts.labels.tolist() == [[True, True, False], [True, False, False]]


def test_an_energy_near_the_least_int64_fits():
    unary = np.array([1 - 2**63 + 2, -1, -1])
    cut = jaxflow.graph_cut(jaxflow.Graph([0, 1], [1, 2]), unary, 1).check()
    assert cut.energy.item() == sum(unary.tolist()) == 1 - 2**63
