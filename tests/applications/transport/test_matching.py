"""`coupling` and `assignment`, against POT, SciPy and finite differences."""

import pickle

import jax
import numpy as np
import ot
import pytest
from scipy.optimize import linear_sum_assignment, linprog

import jaxflow
from jaxflow import Status

# All of these are padded alike.
SHAPES = [(5, 9), (8, 32), (7, 3), (6, 6)]


def draw(seed, shape=(5, 9), ties=False):
    rng = np.random.default_rng(seed)
    cost = rng.integers(-1, 3, shape) * 1.0 if ties else rng.normal(size=shape)
    a, b = (rng.random(size) * (rng.random(size) < 0.8) + np.eye(size)[0] for size in shape)
    return cost, a / a.sum(), b / b.sum()


def by_scipy(cost, a, b, penalty=None):
    rows, columns = cost.shape
    sums = np.vstack([np.eye(rows).repeat(columns, 1), np.tile(np.eye(columns), rows)])
    bounds = [(0, 0 if x == np.inf else None) for x in cost.ravel()]
    prices = np.nan_to_num(cost.ravel(), posinf=0)
    if penalty is not None:
        sums, prices = np.hstack([sums, np.eye(rows + columns)]), np.concatenate([prices, *penalty])
        bounds += [(0, None)] * (rows + columns)
    return linprog(prices, A_eq=sums, b_eq=np.append(a, b), bounds=bounds).fun


def check_duals(cost, found, tolerance):
    slack = cost - np.add.outer(found.row_potential, found.column_potential)
    assert slack.min() > -tolerance and slack[np.asarray(found.plan) > 0].max() < tolerance


@pytest.mark.parametrize("ties", [False, True])
def test_the_plan_is_pots(ties, precision):
    dtype, tolerance = (np.float32, 1e-5) if precision == 32 else (np.float64, 1e-12)
    for seed, shape in enumerate(3 * SHAPES):
        cost, a, b = draw(seed, shape, ties)
        found = jaxflow.coupling(*(x.astype(dtype) for x in (cost, a, b))).check()
        assert found.plan.dtype == dtype and found.plan.min() >= 0
        assert found.objective == pytest.approx(ot.emd2(a, b, cost), abs=tolerance)
        np.testing.assert_allclose(found.plan.sum(1), a, atol=tolerance)
        np.testing.assert_allclose(found.plan.sum(0), b, atol=tolerance)
        check_duals(cost, found, tolerance)


def test_uniform_masses_forbidden_pairs_and_integers(platform):
    for seed, shape in enumerate(SHAPES[:: 1 if platform == "cpu" else 3]):
        cost, a, _ = draw(seed, shape)
        cost[cost > 1.2] = np.inf
        even = [np.full(size, 1 / size) for size in shape]
        found = jaxflow.coupling(cost).check()
        assert found.objective == pytest.approx(by_scipy(cost, *even), abs=1e-9)
        np.testing.assert_allclose(found.plan.sum(0), even[1])
        check_duals(cost, found, 1e-9)
    whole = jaxflow.coupling([[1, 4], [2, 9]], np.uint8([200, 3]), [3, 200]).check()
    assert whole.plan.tolist() == [[0, 200], [3, 0]] and whole.objective.dtype.kind == "i"


def test_one_side_of_float32_and_one_left_out():
    cost, a, _ = draw(0)
    found = jaxflow.coupling(cost, a.astype(np.float32)).check()
    assert found.objective == pytest.approx(by_scipy(cost, a, np.full(9, 1 / 9)), abs=1e-6)


def test_a_penalty_lets_the_totals_differ():
    for seed in range(4):
        cost, a, b = draw(seed)
        penalty = np.random.default_rng(seed).random(5), np.full(9, 0.3)
        found = jaxflow.coupling(cost + 1, a, 2 * b, penalty=(penalty[0], 0.3)).check()
        assert found.objective == pytest.approx(by_scipy(cost + 1, a, 2 * b, penalty), abs=1e-9)
        duals = a @ found.row_potential + 2 * b @ found.column_potential
        assert duals == pytest.approx(float(found.objective), abs=1e-9)
        check_duals(cost + 1, found, 1e-9)


def test_the_gradients_are_the_plan_and_the_potentials():
    rng, (cost, *_) = np.random.default_rng(0), draw(1)
    a, b = (rng.dirichlet(np.ones(size)) for size in cost.shape)
    found = jaxflow.coupling(cost, a, b)
    slopes = jax.jit(jax.grad(lambda *x: jaxflow.coupling(*x).objective, (0, 1, 2)))(cost, a, b)
    known = found.plan, found.row_potential, found.column_potential
    for slope, each in zip(slopes, known, strict=True):
        np.testing.assert_allclose(slope, each, atol=1e-12)
    moves = [rng.normal(size=x.shape) for x in (cost, a, b)]
    moves = [1e-7 * (x - x.mean()) for x in moves]
    moved = [x + move for x, move in zip((cost, a, b), moves, strict=True)]
    change = ot.emd2(*moved[1:], moved[0]) - ot.emd2(a, b, cost)
    assert sum(map(np.vdot, slopes, moves)) == pytest.approx(change, rel=1e-4)
    _, motion = jax.jvp(lambda *x: jaxflow.coupling(cost, *x).plan, (a, b), tuple(moves[1:]))
    np.testing.assert_allclose(motion, ot.emd(*moved[1:], cost) - ot.emd(a, b, cost), atol=1e-13)


@pytest.mark.parametrize("penalty", [None, 0.4])
def test_the_gradient_at_a_mass_of_zero_is_the_cost_of_raising_it(penalty):
    rng, cost = np.random.default_rng(3), draw(3)[0] + 1
    a, b = (np.append(rng.dirichlet(np.ones(size - 2)), [0, 0]) for size in cost.shape)
    penalties = penalty and [np.full(size, penalty) for size in cost.shape]

    def objective(*masses):
        return (found := jaxflow.coupling(cost, *masses, penalty=penalty)).objective, found

    slopes, found = jax.grad(objective, (0, 1), has_aux=True)(a, b)
    check_duals(cost, found, 1e-12)
    for side, known in enumerate((found.row_potential, found.column_potential)):
        np.testing.assert_allclose(slopes[side], known, atol=1e-12)
    for column in 7, 8:
        move = 1e-5 * (np.eye(9)[column] - np.eye(9)[0])
        change = by_scipy(cost, a, b + move, penalties) - by_scipy(cost, a, b, penalties)
        assert slopes[1] @ move == pytest.approx(change, rel=1e-5)


def test_a_convex_cost_sees_the_plan_in_c_order():
    """Two rows and two columns leave one free entry, whose best value is a parabola's lowest."""
    weights = np.array([1.0, 2, 6, 4])
    found = jaxflow.coupling(np.zeros((2, 2)), b=[0.6, 0.4], convex=lambda plan: weights * plan**2)
    x = weights @ [0, 0.5, 0.6, 0.1] / weights.sum()
    np.testing.assert_allclose(found.check().plan, [[x, 0.5 - x], [0.6 - x, x - 0.1]], 1e-7)


def test_each_failure_of_a_batch_has_its_status():
    cost, a, b = draw(0)
    costs = np.stack([cost, cost, np.where(cost > 0, np.nan, cost), cost, cost + np.inf])
    masses = np.stack([a, 2 * a, a, a - 2 * a[0] * (np.eye(5)[0] - np.eye(5)[1]), a])
    found = jax.vmap(jaxflow.coupling, (0, 0, None))(costs, masses, b)
    names = [Status(x).name for x in found.status.tolist()]
    assert names == ["OPTIMAL", "INFEASIBLE", "INVALID_INPUT", "INVALID_INPUT", "INFEASIBLE"]
    assert np.isnan(found.plan[1:]).all() and "totals of `a` and `b` differ" in found.message
    assert pickle.loads(pickle.dumps(found)).message == found.message


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones((2, 2, 2)),), {}, "use jax.vmap"),
        (([[1, -np.inf]],), {}, r"cost\[0, 1\] is -inf"),
        ((np.ones((0, 2)),), {}, "needs a row and a column"),
        (([[1, 2]], [1, 1]), {}, "a has shape .* 1 rows"),
        (([[1, 2]], None, [2, -1]), {}, r"b\[1\] is -1"),
        (([[1, 2]],), {"penalty": np.ones(2)}, "a number, or a pair"),
        (([[1, 2]],), {"penalty": (1, -1)}, "columns' penalty"),
    ],
)
def test_malformed_input_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxflow.coupling(*arguments, **options)


@pytest.mark.parametrize("ties", [False, True])
def test_the_assignment_is_scipys(ties, platform):
    for seed, shape in enumerate([(5, 9), (9, 5), (6, 6)] * (3 if platform == "cpu" else 1)):
        cost = draw(seed, shape, ties)[0]
        cost[(cost > 1) & ~np.eye(*shape, dtype=bool)] = np.inf
        found, best = jaxflow.assignment(cost).check(), linear_sum_assignment(cost)
        rows, columns = np.asarray(found.rows), np.asarray(found.columns)
        assert (np.diff(rows) > 0).all() and len(set(columns)) == min(shape)
        assert cost[rows, columns].sum() == pytest.approx(cost[best].sum(), abs=1e-12)
        assert found.objective == pytest.approx(cost[best].sum(), abs=1e-12)
        assert ties or np.array_equal([rows, columns], best)


def test_an_assignment_in_a_batch_with_its_gradient():
    costs = np.stack([draw(seed, (9, 5))[0] for seed in range(3)])
    costs[2, :, 0] = np.inf

    def matched(cost):
        return (found := jaxflow.assignment(cost)).objective, found

    slopes, found = jax.jit(jax.vmap(jax.grad(matched, has_aux=True)))(costs)
    assert found.status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.INFEASIBLE]
    for cost, slope in zip(costs[:2], slopes, strict=False):
        np.testing.assert_array_equal(np.nonzero(slope), linear_sum_assignment(cost))
    assert np.isnan(slopes[2]).all() and (found.columns[2] == np.iinfo(np.int32).min).all()


def test_an_empty_assignment_and_a_large_whole_one():
    assert jaxflow.assignment(np.zeros((0, 3))).check().rows.shape == (0,)
    with jax.enable_x64(False):
        found = jaxflow.assignment(2**40 + np.array([[4, 1], [2, 7]])).check()
    assert found.objective == 2**41 + 3 and found.columns.tolist() == [1, 0]


def test_a_program_for_a_cpu_holds_no_arcs():
    text = jax.jit(jaxflow.coupling).lower(np.ones((64, 64))).as_text()
    assert "callback" not in text
    assert max(len(line) for line in text.splitlines() if "constant" in line) < 64 * 64
