"""The reduction, and whole runs watched step by step."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxflow import RobustPath
from jaxflow.robust import _centrality, _explicit, _implicit, _reduction, _sampler, _state, _steps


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
    _, _, point, barrier = jax.jit(_reduction.reduce)(network.tree, program)
    assert min(point.down.min(), point.up.min()) > 0
    assert np.abs(excess(network, point._replace(down=point.down / amount))).max() < 1e-10
    assert np.abs(offset(point, float(barrier))).max() < 0.11


def test_centrality_vanishes_where_cost_plus_barrier_is_least():
    cost, barrier = 3.0, 0.7

    def objective(flow):
        return cost * flow - barrier * (np.log(flow) + np.log(5 - flow))

    flow = brentq(lambda x: objective(x + 1e-6) - objective(x - 1e-6), 0.01, 4.99)
    point = _reduction.Point(np.array(flow), np.array(5 - flow), np.array(cost))
    assert abs(_centrality.centrality(point, barrier)[1]) < 1e-6


@pytest.mark.parametrize(
    ("epsilon", "decades"),
    [
        (0.0, 1),
        pytest.param(0.0, None, marks=pytest.mark.slow),
        pytest.param(1.0, None, marks=pytest.mark.slow),
    ],
)
def test_invariants_hold_at_every_step(network, epsilon, decades):
    method = RobustPath(epsilon=epsilon, buffer=64)
    live, _, point, barrier = network.circulation
    frame = jax.jit(_state.make_frame)(network.tree, method, live, np.zeros(2, np.uint32))
    length, factor = (x.item() for x in method.stretch(frame.size))
    barrier, scratch = float(barrier), _sampler.make_scratch(frame)
    goal = barrier * 10.0**-decades if decades else 1e-4
    step, initialise = jax.jit(_steps.step), jax.jit(_state.initialise)
    repair, overflows, stale = jax.jit(_explicit.repair), 0, 0.0

    @jax.jit
    def exact(state):
        return _implicit.exact(frame, _sampler.descend(frame, state, scratch, True)[0])

    while barrier > goal:
        barrier *= factor
        point = repair(network.tree, network.program, live, point)
        state = initialise(frame, point, barrier, np.int32(overflows))
        for _ in range(length):
            state, _ = step(frame, state, scratch, False)
            known, (scale, direction) = jax.device_get(state.approximation[:2])
            before, point = jax.device_get((point, exact(state)))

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
        overflows += int(state.work.overflows)
    assert overflows > 0, "the buffer should be small enough to overflow"
    assert stale > 0.01, "the approximations should really lag"
