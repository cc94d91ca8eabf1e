"""The sampler on its own, on many copies of one small graph."""

import jax
import numpy as np
from scipy.sparse import csgraph

from jaxflow.schur._sparsify import dense as as_blocks
from jaxflow.schur._sparsify import sparsify
from tests.support import dense

B, COPIES, CAPACITY = 20, 2000, 64
LATER, EARLIER = np.tril_indices(B, -1)
PAIRS = (LATER * B + EARLIER).astype(np.int32)


@jax.jit
def _sampled(conductance, budget, uniform):
    pairs, weights = sparsify(conductance, jax.numpy.asarray(PAIRS), B, budget, uniform)
    return as_blocks(weights, pairs, B), weights


def sample(conductance, budget):
    uniform = np.random.default_rng(0).random((COPIES, CAPACITY), np.float32)
    copies = np.tile(conductance, (COPIES, 1))
    blocks, weights = jax.device_get(_sampled(copies, np.full(COPIES, budget, np.int32), uniform))
    assert not weights[:, budget:].any()
    return blocks


def test_it_is_unbiased_and_draws_by_effective_resistance():
    conductance = np.random.default_rng(1).uniform(0.5, 2, PAIRS.size)
    # Light edges to a weakly tied vertex matter as much as the heavy ones elsewhere.
    conductance[LATER == B - 1] *= 1e-6
    drawn = sample(conductance, 60)[:, LATER, EARLIER]
    np.testing.assert_allclose(drawn.mean(0), conductance, rtol=0.3)

    block = np.zeros((B, B))
    block[LATER, EARLIER] = block[EARLIER, LATER] = conductance
    inverse = dense.pseudo_inverse(np.diag(block.sum(1)) - block)
    resistance = inverse[LATER, LATER] + inverse[EARLIER, EARLIER] - 2 * inverse[LATER, EARLIER]
    sure = (drawn == conductance).all(0)
    assert sure.sum() == B - 1
    leverage = (conductance * resistance)[~sure]
    # Each draw of an edge adds its conductance over its chance.
    once = np.where(drawn > 0, drawn, np.inf).min(0)[~sure]
    chance = leverage / leverage.sum() * (60 - sure.sum())
    np.testing.assert_allclose(conductance[~sure] / once, chance, rtol=1e-6)


def test_every_draw_keeps_the_components():
    group = np.arange(B) % 3 * (np.arange(B) > 0) + (np.arange(B) == 0) * 5
    conductance = dense.eight_decades(np.random.default_rng(2), PAIRS.size) ** 4
    for block in sample(conductance * (group[LATER] == group[EARLIER]), B + 2)[:200]:
        label = csgraph.connected_components(block > 0, directed=False)[1]
        np.testing.assert_array_equal(label[:, None] == label, group[:, None] == group)


def test_a_graph_within_its_budget_is_kept_whole():
    rng = np.random.default_rng(3)
    conductance = dense.eight_decades(rng, PAIRS.size) * (rng.permutation(PAIRS.size) < 60)
    assert (sample(conductance, 60)[:, LATER, EARLIER] == conductance).all()
