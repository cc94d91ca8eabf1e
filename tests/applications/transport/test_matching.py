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
@pytest.mark.thorough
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


@pytest.mark.thorough
def test_a_column_of_no_mass_may_take_from_a_row_that_pays_its_penalty():
    rng = np.random.default_rng(0)
    for _ in range(60):
        cost, a, b = 3 * rng.random((4, 5)), rng.random(4), np.append(0, rng.random(4))
        found = jaxflow.coupling(cost, a, b, penalty=0.5).check()
        penalty = np.full(4, 0.5), np.full(5, 0.5)
        change = by_scipy(cost, a, b + 1e-4 * np.eye(5)[0], penalty) - found.objective.item()
        assert found.column_potential[0] == pytest.approx(change / 1e-4, abs=1e-6)


@pytest.mark.thorough
def test_an_unsigned_penalty_has_the_gradient_of_a_signed_one():
    cost, b = np.array([[1.0, 4], [2, 9]]), np.array([1.0, 1])
    slope = jax.grad(lambda a: jaxflow.coupling(cost, a, b, penalty=np.uint8(3)).objective)
    # A first unit in row 1 takes column 0, so that row 0 moves on to column 1, which was unmet.
    assert slope(np.array([0.5, 0]))[1] == 2 - 3


@pytest.mark.parametrize(
    ("scale", "mass", "penalty"),
    [(2**40, 1, None), (1, 2**40, None), (1, 1, 2**40), (1e300, 1, None)],
)
@pytest.mark.thorough
def test_nothing_is_narrowed_in_32_bit_mode(scale, mass, penalty):
    cost = scale * np.array([[1, 4], [2, 9], [7, 7]])
    a, b = mass * np.array([3, 1, 0]), mass * np.array([2, 2])
    with jax.enable_x64(False):
        found = jaxflow.coupling(cost, a, b, penalty=penalty).check()
    assert found.plan.tolist() == [[mass, 2 * mass], [mass, 0], [0, 0]]
    assert found.objective.item() == pytest.approx(11 * scale * mass, rel=1e-15)
    rows, columns = (np.array(x.tolist()) for x in (found.row_potential, found.column_potential))
    slack = (cost - np.add.outer(rows, columns)) / scale
    np.testing.assert_allclose(slack[:2], [[0, 0], [0, 4]], atol=1e-15)
    assert slack.min() > -1e-15


def test_a_mass_or_a_penalty_that_the_other_side_would_spoil_is_refused():
    cost, halves = np.ones((2, 2), np.int32), np.float16([2048, 2048])
    for a, b in (
        ([2049, 2047], halves),
        (np.float32([7e4, 0]), np.float16([35e3, 35e3])),
        (np.uint64([2**63, 0]), [2**62, 2**62]),
    ):
        with pytest.raises(ValueError, match=r"a\[0\] is .* does not hold"):
            jaxflow.coupling(cost, a, b)
    found = jax.jit(jaxflow.coupling)(cost, np.array([2049, 2047]), halves)
    assert found.status == Status.INVALID_INPUT
    with jax.enable_x64(False):
        for call in (
            lambda a: jaxflow.coupling(cost, a, [2**32 + 1, 1]),
            lambda rows: jaxflow.coupling(cost, penalty=(rows, 2**32)),
        ):
            with pytest.raises(ValueError, match="int32 does not hold"):
                jax.eval_shape(call, np.ones(2, np.int32))


def test_an_assignment_needs_no_potential_to_fit():
    """The only matching is the diagonal, and each row's potential is 2e38 beyond the last."""
    cost = np.float32(np.where(np.tri(6, dtype=bool), 1, np.inf) - 2e38 * np.eye(6, k=-1))

    def matched(cost):
        return (found := jaxflow.assignment(cost)).objective, found

    with jax.enable_x64(False):
        slope, found = jax.jit(jax.grad(matched, has_aux=True))(cost)
    assert found.check().objective == 6 and slope.tolist() == np.eye(6).tolist()
