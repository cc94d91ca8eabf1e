"""Optima under convex costs, against their conditions and against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxflow
from jaxflow import Power, Quadratic, Status
from jaxflow.methods.ipm import _centre, _newton
from tests.support import families
from tests.support.convex import Convex, check_conditions, forced_case, gallery

INF = np.inf
TRIANGLE = jaxflow.Graph([0, 1, 2], [1, 2, 0])
ONES = np.ones(3)


def on_triangle(convex, cost=0.0, supply=(3, 0, -3), capacity=INF, lower=-INF, **options):
    arrays = (ONES * part for part in (cost, supply, capacity, lower))
    return jaxflow.solve(TRIANGLE, *arrays, convex=convex, **options)


def drawn(seed, exponent):
    """Arcs with both bounds, one or none, of which those with both may be linear."""
    rng = np.random.default_rng(seed)
    tail = np.append(np.arange(8), rng.integers(0, 8, 12))
    head = np.append(np.roll(np.arange(8), 1), rng.integers(0, 8, 12))
    flow = rng.normal(size=20)
    lower, capacity = (flow + s * rng.choice([0.3, 1, INF], 20) for s in (-1, 1))
    weight = rng.uniform(0.5, 2, 20) * (np.isinf(capacity - lower) | (rng.random(20) < 0.7))
    problem = Convex(tail, head, rng.normal(size=20), np.zeros(8), capacity, lower)
    return problem._replace(supply=problem.outflow(flow), convex=Power(weight, exponent)), flow


def slope_of(power):
    return lambda flow: power.weight * np.sign(flow) * np.abs(flow) ** (power.exponent - 1)


@pytest.mark.parametrize("exponent", [1.05, 1.2, 1.5, 2, 4])
def test_powers_match_scipy(exponent):
    for seed in range(12):
        problem, feasible = drawn(seed, exponent)
        solution, slope = problem.solve(), slope_of(problem.convex)
        check_conditions(problem, solution, slope)
        rows = np.stack([problem.outflow(unit) for unit in np.eye(20)], 1)[1:]
        reference = optimize.minimize(
            lambda x, c=problem.cost, s=slope: (c @ x + s(x) @ x / exponent, c + s(x)),
            feasible,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(problem.lower, problem.capacity),
            constraints=optimize.LinearConstraint(rows, *2 * [problem.supply[1:]]),
            options={"ftol": 1e-13, "maxiter": 1000},
        )
        assert solution.objective == pytest.approx(reference.fun, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("nodes", "seeds"), [(30, 120), pytest.param(200, 400, marks=pytest.mark.slow)]
)
def test_forced_arcs_under_a_barrier_a_power_or_both(nodes, seeds):
    for seed in range(seeds):
        problem, barrier, check = forced_case(seed, nodes)
        check(problem.solve(smoothing=barrier))


def test_a_large_graphs_blocks_and_float32_factor_lose_nothing(as_if_large, monkeypatch):
    as_if_large(1)
    seen, step = [], _newton.mehrotra_step

    def recorded(data, shards, layout, system, rules, storage):
        seen.append((data[0].tail.ndim, rules.precision))
        return step(data, shards, layout, system, rules, storage)

    monkeypatch.setattr(_newton, "mehrotra_step", recorded)
    for seed in range(1, 60, 4):  # powers on most arcs, and linear costs on the rest
        problem, _, check = forced_case(seed, 100)
        if problem.tail.size <= 256:
            check(problem.solve())
    assert set(seen) == {(2, np.float32)}


def test_flows_at_a_bound_are_exactly_there():
    solution = on_triangle(Power(ONES, 2), [0, 0, -10], capacity=[INF, INF, 0.1], lower=0)
    assert solution.flow[2] == 0.1
    assert on_triangle(Power(ONES, 2), lower=0).flow[2] == 0


@pytest.mark.parametrize("exponent", [30, 60, 100])
def test_a_steep_first_point_excuses_no_error(exponent):
    solution = on_triangle(Power(ONES, exponent), lower=[0, 0, -INF])
    ratio = 2 ** (1 / (exponent - 1))
    np.testing.assert_allclose(solution.check().flow, 3 / (1 + ratio) * np.r_[1, 1, -ratio], 1e-8)


@pytest.mark.parametrize("exponent", [1.2, 1.5, 2, 4])
@pytest.mark.parametrize("limit", [1e6, 1e18, INF])
def test_a_circulation_takes_its_scale_from_its_costs(exponent, limit):
    for pull, lower in (1e-4, 0), (1e-4, -limit), (2, 0), (2, -limit):
        solution = on_triangle(Power(ONES, exponent), -pull, 0, limit, lower)
        np.testing.assert_allclose(solution.check().flow, pull ** (1 / (exponent - 1)), 1e-7)


def test_a_supply_of_next_to_nothing_does_not_limit_the_flow():
    solution = on_triangle(Power(ONES, 2), -1, (1e-17, 0, -1e-17), lower=0)
    np.testing.assert_allclose(solution.check().flow, 1, 1e-8)


@pytest.mark.slow
def test_the_gallery_in_both_layouts(platform):
    for problem in gallery(16).values():
        solution = problem.solve()
        slope = jax.grad(lambda flow, convex=problem.convex: convex(flow).sum())
        check_conditions(problem, solution, slope)
        assert solution.steps <= 60


def test_a_closure_is_read_afresh_and_may_be_undefined_on_a_bound():
    """Entropy splits a flow by the softmax, and the third arc is forced to zero."""
    graph = jaxflow.Graph([0, 0, 1], [1, 1, 2])
    for heat in np.array([[1.0] * 3, [0.25] * 3]):

        def entropy(flow, heat=heat):
            return heat * flow * jnp.log(flow)

        solution = jaxflow.solve(graph, ONES * [1, 2, 1], ONES * [1, -1, 0], convex=entropy)
        share = np.exp(-np.array([1, 2]) / heat[0])
        np.testing.assert_allclose(solution.check().flow, [*share / share.sum(), 0], 1e-8)
        assert solution.objective == pytest.approx(-heat[0] * np.log(share.sum()))


@pytest.mark.thorough
def test_a_cost_that_is_infinite_on_a_bound_is_refused_only_if_an_arc_is_forced_there():
    graph, capacity = jaxflow.Graph([0, 0, 1], [1, 1, 2]), ONES * [2, 2, 1]

    def delay(flow):
        return 1 / (capacity - flow)

    solution = jaxflow.solve(graph, ONES, ONES * [2, -2, 0], capacity, convex=delay).check()
    assert solution.objective == pytest.approx(2 + 1 + 1 + 1)
    with pytest.raises(ValueError, match="infinite on arc 2"):
        jaxflow.solve(graph, ONES, ONES * [2, -1, -1], capacity, convex=delay)
    # A barrier this weak lets the dearer arc be put on its bound, though nothing forces it there.
    data = graph, ONES * [1, 2, 1], ONES * [1, -0.5, -0.5], capacity
    weak = jaxflow.solve(*data, convex=lambda flow: -1e-12 * jnp.log(flow)).check()
    assert weak.objective == pytest.approx(1.5)


def test_a_stall_on_a_kink_names_the_convex_function():
    _, tail, head, cost, capacity, supply = families.grid(6)
    data = jaxflow.Graph(tail, head), 1.0 * cost, supply, capacity
    solution = jaxflow.solve(*data, convex=lambda flow: 1e4 * jnp.abs(flow - 100))
    assert solution.status == jaxflow.Status.NOT_CONVERGED and "free of kinks" in solution.message


def test_a_start_saves_steps_and_a_bad_one_does_no_harm():
    problem, _ = drawn(0, 2)
    first = problem.solve()
    problem = problem._replace(cost=problem.cost * 1.001)
    cold, warm = problem.solve(), problem.solve(start=first)
    spoilt = problem.solve(start=jax.tree.map(lambda x: x * (np.nan if x.ndim else 1), first))
    assert warm.steps < cold.steps
    for solution in warm, spoilt:
        np.testing.assert_allclose(solution.check().flow, cold.flow, 0, 1e-7)


def test_infeasible_has_a_cut():
    solution = on_triangle(Power(ONES, 2), capacity=[INF, 1, INF], lower=[-INF, -INF, -1])
    assert solution.status == Status.INFEASIBLE
    assert solution.cut.tolist() in ([True, True, False], [False, False, True])


@pytest.mark.parametrize("cost", [1, -1])
def test_a_linear_cycle_is_unbounded_either_way_round(cost):
    solution = on_triangle(Power(0 * ONES, 2), cost)
    assert solution.status == Status.UNBOUNDED and solution.cycle.all()
    assert "barrier" not in solution.message
    assert on_triangle(Power(0 * ONES, 50), cost).status == Status.UNBOUNDED
    assert on_triangle(Power([0, 0, 1e-3], 2), cost).flow[2] == pytest.approx(-3000 * cost)


@pytest.mark.parametrize("exponent", [1.1, 1.001])
def test_a_power_is_never_unbounded(exponent):
    """The flow is `weight ** (-1 / (exponent - 1))`, which may be past all floats."""
    for weight in 0.99, 0.1, 1e-4:
        solution = on_triangle(Power(weight * ONES, exponent), -1, 0, lower=0)
        if weight == 0.99 or solution.status != Status.NOT_CONVERGED:
            right = weight ** (-1 / (exponent - 1))
            np.testing.assert_allclose(solution.check().flow, right, 1e-5)


def test_ties_among_linear_arcs_beside_idle_curved_ones():
    grid = jaxflow.Graph.grid((5, 5))
    zero, supply = np.zeros(grid.num_arcs), np.eye(25)[0] - np.eye(25)[18]
    for seed in range(8):
        convex = Power(np.random.default_rng(seed).random(zero.size) < 0.2, 2)
        problem = Convex(grid.tail, grid.head, zero + 1, supply, zero + 1, zero, convex)
        check_conditions(problem, problem.solve(), slope_of(convex))


def test_an_arc_of_no_weight_may_have_any_exponent():
    solution = on_triangle(Power([0, 0, 1], [1, 0, 2]), [1, 1, 0])
    np.testing.assert_allclose(solution.check().flow, [1, 1, -2])


@pytest.mark.parametrize("width", [1e-1, 1e-4])
@pytest.mark.thorough
def test_huber_costs_on_pipes(width):
    for seed in range(12):
        problem, _ = drawn(seed, 2)
        weight, wide = np.random.default_rng(seed).uniform(1, 10, 20), np.full(20, INF)

        def huber(flow, weight=weight, width=np.array(width)):  # noqa: B008
            near = jnp.minimum(jnp.abs(flow), width)
            return weight * jnp.where(near < width, flow**2 / (2 * width), jnp.abs(flow) - near / 2)

        problem = problem._replace(cost=np.zeros(20), capacity=wide, lower=-wide, convex=huber)
        check_conditions(
            problem, problem.solve(), lambda x, w=weight: w * np.clip(x / width, -1, 1)
        )


def test_a_free_cycle_is_unbounded_only_under_a_barrier():
    assert on_triangle(Power(0 * ONES, 2), lower=0).check().objective == 0
    for convex in Power(0 * ONES, 2), None:
        solution = on_triangle(convex, lower=0, smoothing=0.1)
        assert solution.status == Status.UNBOUNDED and "barrier" in solution.message


def test_a_wrong_point_is_not_called_optimal(monkeypatch):
    check = _centre._check

    def misled(network, setting, problem, point):
        return check(
            network, setting, problem, point._replace(potential=point.potential * 1.000001)
        )

    monkeypatch.setattr(_centre, "_check", misled)
    # A function of its own gets a new program, which has the misled check in it.
    assert on_triangle(lambda flow: flow**2 / 2.5).status == Status.NOT_CONVERGED


@pytest.mark.thorough
def test_a_faulty_function_is_named():
    """One function with switches, so that all the cases share a program."""
    for words, switch in zip(("is concave", "gives NaN", "mixes arcs"), np.eye(3), strict=True):

        def faulty(flow, on=switch):
            root = jnp.sqrt(1 - on[1] * (flow + 100))
            return (1 - 2 * on[0]) * flow**2 - root + on[2] * flow.sum() ** 2 / 9

        with pytest.raises(ValueError, match=words):
            on_triangle(faulty, capacity=5, lower=-5)


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("weight", lambda: Quadratic(-1)),
        ("exponent", lambda: Power(1, [2, 1])),
        ("exponent", lambda: Power([0, 1], 1)),
        ("weight has shape", lambda: on_triangle(Quadratic([1, 2]))),
        ("each of the 3 arcs", lambda: on_triangle(jnp.sum)),
        ("function of the flow", lambda: on_triangle(Quadratic)),
        ("lower bounds must be finite", lambda: on_triangle(None)),
        ("PredictorCorrector", lambda: on_triangle(jnp.square, method=jaxflow.ShortestPaths())),
        ("PredictorCorrector", lambda: on_triangle(jnp.square, method=jaxflow.RobustPath())),
    ],
)
def test_bad_input_is_refused(words, call):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
