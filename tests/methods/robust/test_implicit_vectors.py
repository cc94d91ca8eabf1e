"""The implicit vectors, their sketches and the sampler, beside dense twins."""

import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxflow import RobustPath
from jaxflow.methods.robust import _implicit, _sampler, _state, _steps, _windows
from jaxflow.methods.robust._reduction import PathPoint
from jaxflow.schur._dynamic import complement
from jaxflow.schur._paths import chunk_of

pytestmark = pytest.mark.thorough

BUFFER, BARRIER = 64, 3.0
make_frame, initialise = _state.make_frame, jax.jit(_state.initialise)
exact, descend, examine = map(jax.jit, (_implicit.exact, _sampler.descend, _sampler.examine))
_renew, _move = jax.jit(_steps.renew), jax.jit(_windows.move)


@pytest.fixture(scope="module")
def build(network):
    """A structure at a random point, with weights over four decades."""

    @functools.cache
    def build(epsilon):
        rng, live = np.random.default_rng(1), network.live
        method = RobustPath(epsilon=epsilon, buffer=BUFFER, sharpness=1.0)
        frame = make_frame(network.tree, method, live, np.array([1, 2], np.uint32))
        down = 10 ** rng.uniform(-1, 1, live.size)
        up = down * rng.uniform(0.5, 2, live.size)
        slack = BARRIER * (1 / down - 1 / up + rng.normal(size=live.size) / down)
        state = initialise(frame, PathPoint(down, up, slack), np.float64(BARRIER), np.int32(0))
        scratch = _sampler.first_search(frame)
        state = _renew(frame, state, scratch)
        links = jax.device_get(frame.blank.links)
        inside, front = np.zeros((links.none + 1, live.size), bool), frame.addresses.front
        for _ in range(network.tree.height + 1):
            inside[front, np.arange(live.size)] = live
            front = links.parent[front]
        return SimpleNamespace(frame=frame, state=state, scratch=scratch, inside=inside[:-1])

    return build


def move(state, length):
    return state._replace(windows=_move(state.windows, np.float64(length), state.speed))


def renew(built, state, index):
    """As if a search had found these coordinates."""
    tiles = np.asarray(built.frame.addresses.tiles)
    wanted = np.isin(tiles, index)
    tiles = np.where(wanted, tiles, built.frame.live.size)[wanted.any(1)]
    found = np.zeros(built.scratch.found.shape, np.int32)
    found[: len(tiles)] = tiles
    search = built.scratch._replace(found=found, num_found=np.int32(len(tiles)))
    return _renew(built.frame, state, search)


def entered(search):
    """Those that were not are listed as the front past the last."""
    return np.asarray(search.entered)[: int(search.num_settled)]


def read(built, state):
    """The flow, the slack and the sketches. The state itself stays unsettled."""
    state, _ = descend(built.frame, state, built.scratch, True)
    point = exact(built.frame, state)
    return np.array([point.down, point.slack]), np.asarray(state.settled.sketch[:-1])


def in_local_norms(state, change):
    scale = np.asarray(state.approximation.pull.scale)
    return change * np.where(scale > 0, [1 / np.maximum(scale, 1e-300), scale / BARRIER], 0)


def random_operations(built, count):
    """Moves, and updates among the fronts that a real descent happened to settle."""
    rng, frame, state = np.random.default_rng(2), built.frame, built.state
    for _ in range(count):
        length = rng.choice([-1, 1]) * 10 ** rng.uniform(-3.3, -2)
        before, state = state, move(state, length)
        yield "move", before, state, length
        state, search = descend(frame, state, built.scratch, False)
        open_ = np.isin(frame.addresses.front, entered(search))
        index = np.flatnonzero(open_ & frame.live & (rng.random(open_.size) < rng.random() ** 3))
        before, state = state, renew(built, state, index)
        yield "update", before, state, index


def test_implicit_vectors_equal_sums_of_dense_projections(network, build):
    built = build(0.0)
    twin, partial = read(built, built.state)[0], 0
    known = twin.copy()
    for name, before, state, argument in random_operations(built, 100):
        scale, direction = map(np.asarray, before.approximation.pull)
        if name == "move":
            parallel = network.project(scale, direction)
            twin[0] += argument * scale * (direction - parallel)
            twin[1] += argument * BARRIER * parallel / np.where(network.live, scale, np.inf)
        else:
            known[:, argument] = twin[:, argument]
            stamps = np.asarray(state.settled.stamp[:-1])[built.inside.any(1)]
            partial += argument.size > 0 and stamps.min() < state.windows.step
        np.testing.assert_allclose(read(built, state)[0], twin, atol=1e-9)
        point = state.approximation.point
        np.testing.assert_allclose([point.down, point.slack], known, atol=1e-9)
    assert partial > 0, "some updates should find parts of the tree unsettled"
    assert float(state.energy) == pytest.approx(np.sum(state.approximation.pull.direction**2))


@pytest.mark.parametrize("epsilon", [0.0, 1.0])
def test_each_subtree_sketches_the_changes_of_each_window(build, epsilon):
    built = build(epsilon)
    signs, last = np.asarray(built.frame.signs, float), read(built, built.state)[0]
    lengths = np.append(10**6, 2 ** np.arange(built.frame.windows))
    windows = np.zeros((2, lengths.size, last.shape[1]))
    for name, before, state, argument in random_operations(built, 36):
        values, sketches = read(built, state)
        if name == "move":
            windows[:, int(before.windows.step) % lengths == 0] = 0
            windows += in_local_norms(state, values - last)[:, None]
        else:
            np.testing.assert_allclose(values, last, atol=1e-9)
            windows[:, :, argument] = 0
        last, held = values, built.inside.any(1)
        expected = (built.inside[held, None, None] * windows) @ signs
        np.testing.assert_allclose(sketches[held], expected, atol=1e-9)


def test_flow_operator_conserves_flow_where_the_slack_operator_would_not(network, build):
    built, errors, leaks = build(1.0), [], []
    for name, before, state, length in random_operations(built, 12):
        if name == "move":
            change = (read(built, state)[0] - read(built, before)[0]) / length
            scale, direction = map(np.asarray, state.approximation.pull)
            across, along = in_local_norms(state, change)
            assert np.abs(network.incidence.T @ change[0]).max() < 1e-8
            np.testing.assert_allclose(network.project(scale, along), along, atol=1e-8)
            parallel = network.project(scale, direction)
            errors.append(
                np.linalg.norm([direction - across - parallel, along - parallel], axis=1)
                / np.linalg.norm(direction)
            )
            leaks.append(np.abs(network.incidence.T @ (scale * (direction - along))).max())
    assert np.min(errors) > 1e-6, "complements should really be sampled"
    assert np.max(errors) < 0.2
    assert min(leaks) > 1e-6


def test_an_interior_arc_changes_the_complement_above_it(network, build):
    """Lemma 16 of the paper would have it otherwise."""
    built = build(0.0)
    frame, links = built.frame, jax.device_get(built.frame.blank.links)
    arcs = network.tree.num_arcs
    front = np.asarray(frame.addresses.front)[:arcs]
    rows = (
        np.asarray(frame.addresses.ends)[:arcs].max(1)
        - np.asarray(frame.addresses.first_row)[front]
    )
    eliminated = np.array([*(shape.eliminated for shape in network.tree.shapes), 0])
    interior = (links.level[front] == 0) & (rows < eliminated[links.kind[front]])
    arc = np.flatnonzero(interior & network.live[:arcs])[:1]
    chunk = chunk_of(links, links.kind[front[arc[0]]], front[arc])
    state, _ = descend(frame, move(built.state, 0.1), built.scratch, True)
    block = jax.jit(lambda schur: complement(frame.tree, schur, chunk))
    assert np.abs(block(renew(built, state, arc).schur) - block(state.schur)).max() > 1e-9


def test_an_update_factors_the_paths_above_it_alone(network, build):
    built = build(0.0)
    state, _ = descend(built.frame, move(built.state, 0.1), built.scratch, True)
    rows = np.diff(built.frame.addresses.first_row)[:-1]
    for index in np.flatnonzero(network.live)[[[3, 3], [7, 400]]]:
        before, state = state, renew(built, state, index)
        expected = rows[built.inside[:, index].any(1)].sum()
        assert state.work.factored_rows - before.work.factored_rows == expected
        assert expected < rows[built.inside.any(1)].sum() / 2


@pytest.mark.parametrize("epsilon", [0.0, 1.0])
def test_the_gate_knows_the_greatest_speed_and_no_window_outruns_its_reach(build, epsilon):
    built = build(epsilon)
    last = read(built, built.state)[0]
    lengths = np.append(10**6, 2 ** np.arange(built.frame.windows))
    travelled = np.zeros(lengths.size)
    for name, before, state, length in random_operations(built, 12):
        if name == "move":
            values = read(built, state)[0]
            furthest, last = np.abs(in_local_norms(state, values - last)).max(), values
            assert furthest == pytest.approx(abs(length) * float(state.speed), rel=1e-6)
            travelled = np.where(int(before.windows.step) % lengths, travelled, 0) + furthest
            np.testing.assert_allclose(state.windows.reach, travelled, rtol=1e-6)


def test_a_small_move_visits_the_root_alone(build):
    built = build(0.0)
    state, search = descend(built.frame, move(built.state, 1e-9), built.scratch, False)
    assert entered(search).tolist() == [built.frame.links.none]
    assert np.sum(state.settled.stamp == 1) == 1


def test_fronts_are_sampled_in_proportion_to_their_squared_entries(network, build):
    built, rng = build(0.0), np.random.default_rng(3)
    frame, start = built.frame, read(built, built.state)[0]
    density = frame.constants.samples / frame.threshold**2
    unit = in_local_norms(built.state, read(built, move(built.state, 1.0))[0] - start)
    length = np.sqrt(0.6 / density / np.sum(unit**2))
    expected = density * built.inside @ np.sum((length * unit) ** 2, 0)
    counts, sketches, draws = np.zeros(expected.size), 20, 100
    for _ in range(sketches):
        fresh = frame._replace(signs=rng.choice(np.int8([-1, 1]), frame.signs.shape))
        state = initialise(fresh, built.state.approximation.point, np.float64(BARRIER), np.int32(0))
        state = move(_renew(fresh, state, built.scratch), length)
        for seed in rng.integers(2**32, size=(draws, 2), dtype=np.uint32):
            _, search = descend(fresh, state._replace(seed=seed), built.scratch, False)
            counts += np.isin(np.arange(counts.size), entered(search))
    # A sketch of width 16 has a relative variance of at most 2/16.
    deviation = np.sqrt(expected / (sketches * draws) + expected**2 / (8 * sketches))
    frequency, unsquared = counts / (sketches * draws), np.sqrt(expected * expected.max())
    assert np.all(np.abs(frequency - expected) <= 4 * deviation)
    assert np.any(np.abs(frequency - unsquared) > 8 * deviation)


def test_large_changes_of_either_sign_are_found_and_no_others(build):
    built = build(0.0)
    frame, start = built.frame, read(built, built.state)[0]
    unit = in_local_norms(built.state, read(built, move(built.state, 1.0))[0] - start)
    ordered = np.sort(np.abs(unit).max(0))[::-1]
    for sign, wanted in [(1, 1), (-1, 1), (1, 10), (-1, 200)]:
        length = sign * frame.threshold / ordered[wanted - 1 : wanted + 1].mean()
        found = descend(frame, move(built.state, length), built.scratch, False)
        _, search = examine(frame, *found)
        tiles = np.asarray(search.found)[: int(search.num_found)]
        expected = np.argsort(-np.abs(unit).max(0))[:wanted]
        assert sorted(tiles[tiles < frame.live.size]) == sorted(expected)
