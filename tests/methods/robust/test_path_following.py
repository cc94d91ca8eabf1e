"""The reduction, and whole runs watched step by step."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxflow import RobustPath
from jaxflow.methods.robust import (
    _centrality,
    _explicit,
    _implicit,
    _path,
    _reduction,
    _sampler,
    _state,
    _steps,
)

pytestmark = pytest.mark.thorough

initialise = jax.jit(_state.initialise)
renew, advance, approximate = map(jax.jit, (_steps.renew, _steps.advance, _steps.approximate))
exact = jax.jit(_implicit.exact)


def ungated_step(frame, state, search):
    """One move, and a search whatever the gate says."""
    state = advance(frame, renew(frame, state, search), state.windows.step + 1)
    return approximate(frame, state, search, False)


def settled_point(frame, state, search):
    return exact(frame, approximate(frame, state, search, True)[0])


def gradient_and_scale(point):
    low, high = 1 / np.asarray(point.down), 1 / np.asarray(point.up)
    return high - low, (low**2 + high**2) ** -0.5


def offset(point, barrier):
    gradient, scale = gradient_and_scale(point)
    return scale * (np.asarray(point.slack) / barrier + gradient)


def excess(network, point):
    lower = np.pad(network.program.down, (0, 2 * network.tree.num_nodes))
    return network.incidence.T @ (np.asarray(point.down) - lower) - network.program.supply


@pytest.mark.parametrize(("amount", "cost"), [(1, 1), (1e9, 1), (1e-6, 1e12)])
def test_first_point_is_feasible_interior_and_centred_at_any_scale(network, amount, cost):
    program = network.program
    program = program._replace(
        **{k: amount * getattr(program, k) for k in ("supply", "down", "up", "amount_scale")},
        **{k: cost * getattr(program, k) for k in ("cost", "cost_scale")},
    )
    _, _, point, barrier = _reduction.reduce(network.system, program)
    assert min(point.down.min(), point.up.min()) > 0
    assert np.abs(excess(network, point._replace(down=point.down / amount))).max() < 1e-10
    assert np.abs(offset(point, float(barrier))).max() < 0.11


def test_centrality_vanishes_where_cost_plus_barrier_is_least():
    cost, barrier = 3.0, 0.7

    def objective(flow):
        return cost * flow - barrier * (np.log(flow) + np.log(5 - flow))

    flow = brentq(lambda x: objective(x + 1e-6) - objective(x - 1e-6), 0.01, 4.99)
    point = _reduction.PathPoint(np.array(flow), np.array(5 - flow), np.array(cost))
    assert abs(_centrality.centrality(point, barrier)[1]) < 1e-6


@pytest.mark.parametrize(
    ("epsilon", "decades"),
    [
        (0.0, 0.4),
        pytest.param(0.0, None, marks=pytest.mark.slow),
        pytest.param(1.0, None, marks=pytest.mark.slow),
    ],
)
def test_invariants_hold_at_every_step(network, epsilon, decades):
    method = RobustPath(epsilon=epsilon, buffer=64)
    live, _, point, barrier = network.circulation
    frame = _state.make_frame(network.tree, method, live, np.zeros(2, np.uint32))
    length, factor = (x.item() for x in method.stretch(frame.size))
    barrier, start = np.float64(barrier), _sampler.first_search(frame)
    goal = barrier * 10.0**-decades if decades else 1e-4
    stale = 0.0

    while barrier > goal:
        barrier *= factor
        point = _explicit.repair(network.system, network.program, live, point)
        state, search = initialise(frame, point, barrier, np.int32(0)), start
        for _ in range(length):
            state, search = ungated_step(frame, state, search)
            known, (scale, direction) = jax.device_get(state.approximation[:2])
            before, point = jax.device_get((point, settled_point(frame, state, search)))

            def local(a, b, scale=scale, barrier=barrier):
                flow = (a.down - b.down) / np.where(network.live, scale, np.inf)
                return np.array([flow, (a.slack - b.slack) * scale / barrier])

            # The step was taken from approximations of the point before it.
            stale = max(stale, np.abs(local(known, before)).max())
            assert stale <= method.tolerance
            expected = np.sinh(method.sharpness * offset(known, barrier))
            np.testing.assert_allclose(direction, expected, atol=1e-9)
            if not epsilon:
                parallel = network.project(scale, direction)
                change = np.array([direction - parallel, parallel])
                change *= -method.step_size / np.sqrt(float(frame.size) + direction @ direction)
                np.testing.assert_allclose(local(point, before), change, atol=1e-4)
            assert np.abs(excess(network, point)).max() < 1e-4
            assert np.cosh(method.sharpness * offset(point, barrier)).mean() < 2
            assert np.abs(offset(point, barrier)).max() < 0.5
    assert stale > 0.01, "the approximations should really lag"


@pytest.mark.parametrize("epsilon", [0.0, pytest.param(1.0, marks=pytest.mark.slow)])
def test_the_gate_skips_most_searches_and_leaves_the_path_as_it_is(network, epsilon):
    method = RobustPath(epsilon=epsilon, buffer=64)
    live, _, point, barrier = network.circulation
    frame = _state.make_frame(network.tree, method, live, np.zeros(2, np.uint32))
    barrier, start = np.float64(barrier), _sampler.first_search(frame)
    searches = 0
    # A small fall of t gives a stretch little to do, as on a large graph.
    for salt, factor in enumerate([0.999, 0.99, 0.95, 0.9] * 3):
        barrier, salt, steps = barrier * factor, np.int32(salt), np.int32(12)
        state, search = initialise(frame, point, barrier, salt), start
        for _ in range(steps):
            changed = state.work.changed  # what the last search finds is never used
            state, search = ungated_step(frame, state, search)
        point, work = _steps.implicit_steps(frame, point, barrier, steps, salt)
        assert (work.changed, work.updates) == (changed, state.work.updates)
        expected = settled_point(frame, state, search)
        np.testing.assert_allclose(point[:2], expected[:2], rtol=1e-9)
        np.testing.assert_allclose(offset(point, barrier), offset(expected, barrier), atol=1e-9)
        searches += int(work.searches)
    assert 12 < searches < 12 * 11 / 2


def test_t_falls_at_its_rate_from_restart_to_restart(network):
    method, circulation, seen = RobustPath(), network.circulation, []

    def stretch(point, barrier, steps, made):
        seen.append((float(barrier), int(made + steps)))
        return _explicit.full_steps(network.system, method, circulation.live, point, barrier, steps)

    program = network.program._replace(budget=np.int32(100))
    assert _path.follow(network.system, program, method, circulation, stretch).steps == 100
    barriers, steps = np.transpose(seen[:-1])
    fall = 1 - method.rate / np.sqrt(network.live.sum())
    np.testing.assert_allclose(barriers, float(circulation.barrier) * fall**steps)
    assert fall * 0.9 < barriers[1] / barriers[0] <= 0.9 == 1 - method.barrier_tolerance
