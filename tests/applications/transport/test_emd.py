import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import wasserstein_distance

import jaxflow
from jaxflow.applications.transport._emd import _lattice
from jaxflow.formats import read_array

SHAPE = (4, 5)


def reference(a, b):
    """The transportation problem between all pairs of cells."""
    cells = np.indices(a.shape).reshape(a.ndim, -1).T
    cost = np.abs(cells[:, None] - cells).sum(-1)
    eye, ones = np.eye(a.size), np.ones(a.size)
    rows = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])
    masses = np.concatenate([a.ravel(), b.ravel()]).astype(float)
    return linprog(cost.ravel(), A_eq=rows[:-1], b_eq=masses[:-1]).fun


def counts(seed, shape=SHAPE):
    size = np.prod(shape)
    return np.random.default_rng(seed).multinomial(99, [1 / size] * size, 2).reshape(2, *shape)


def densities(seed):
    masses = np.random.default_rng(seed).random((2, *SHAPE)).astype(np.float32)
    return masses / masses.sum((1, 2), keepdims=True)


@pytest.fixture(autouse=True)
def default_mode():
    with jax.enable_x64(False):
        yield


def test_whole_masses_give_the_exact_integer():
    for a, b in map(counts, range(10)):
        distance = jaxflow.emd(a, b)
        assert distance.dtype == np.int32
        assert distance == round(reference(a, b))
    assert jaxflow.emd(a, a) == 0


def test_masses_beyond_32_bits_arrive_whole_and_so_does_their_distance():
    a, b = counts(0)
    assert jaxflow.emd(a + 2**60, b + 2**60) == round(reference(a, b))
    assert jaxflow.emd(a * 2**32, b * 2**32).item() == 2**32 * round(reference(a, b))


def test_float32_densities_balance_to_their_own_rounding():
    for a, b in map(densities, range(10)):
        assert jaxflow.emd(a, b) == pytest.approx(reference(a, b), rel=1e-5)
        # The difference is far smaller than the images, whose rounding it carries.
        near = a + np.float32(1e-4) * (b - a)
        assert jaxflow.emd(a, near) == pytest.approx(1e-4 * reference(a, b), rel=0.02)
        assert jaxflow.emd(a, np.nextafter(a, 1)) < 1e-6
    assert jaxflow.emd(0 * a, 0 * a) == 0


def test_jit_vmap_and_grad():
    a, b = np.stack([densities(seed) for seed in range(4)], 1)
    b[2] *= 1.01
    a[3, 0, :2] += [-1, 1]
    values, (da, db) = jax.jit(jax.vmap(jax.value_and_grad(jaxflow.emd, (0, 1))))(a, b)
    assert np.isnan(values[2:]).all()
    for i in range(2):
        assert values[i] == pytest.approx(reference(a[i], b[i]), rel=1e-5)
        move = np.zeros(SHAPE)
        move[0, 1], move[3, 3] = 1e-4, -1e-4
        slope = (reference(a[i] + move, b[i]) - reference(a[i] - move, b[i])) / 2
        assert (np.asarray(da[i]) * move).sum() == pytest.approx(slope, abs=1e-8)
    np.testing.assert_array_equal(da[:2], -db[:2])


def test_a_masked_failure_leaves_a_shared_gradient_alone():
    a, b = np.stack([densities(seed) for seed in range(4)], 1)

    def loss(logits, b):
        distances = jax.vmap(jaxflow.emd, (None, 0))(jax.nn.softmax(logits, None), b)
        return jnp.where(jnp.isnan(distances), 0, distances).sum()

    gradient = jax.jit(jax.grad(loss))
    spoilt, repeated = b.copy(), b[[0, 0, 0, 0]]
    spoilt[1] *= 1.5
    spoilt[2, 0, 0], spoilt[3, 1, 1] = np.nan, -np.inf
    assert np.abs(gradient(a[0], repeated)).max() > 0.01
    np.testing.assert_allclose(gradient(a[0], spoilt), gradient(a[0], repeated) / 4, atol=1e-6)


@pytest.fixture
def checks_alone(monkeypatch):
    """`emd` up to its solve, so that nothing large is compiled. Any other warning is an error."""

    class Reached(Exception):
        pass

    def stop(grid):
        raise Reached

    def distance(a, b, **options):
        with pytest.raises(Reached):
            jaxflow.emd(a, b, **options)
        return jnp.sum(a)

    monkeypatch.setattr("jaxflow.applications.transport._emd._lattice", stop)
    with warnings.catch_warnings(action="error"):
        yield distance


def test_a_batch_without_vmap_is_refused(checks_alone):
    a, b = np.stack([densities(seed) for seed in range(4)], 1)
    for call in (
        checks_alone,
        jax.grad(checks_alone),
        jax.jit(checks_alone),
        lambda a, b: jax.jit(lambda x: checks_alone(x, b))(a),
    ):
        with pytest.raises(ValueError, match=r"\(4, 4, 5\) would be .* volume.*vmap.*neighbours"):
            call(a, b)
    jax.jit(lambda a, b: checks_alone(a, b, neighbours=6))(a, b)
    checks_alone(a, b, neighbours=6)
    checks_alone(a[[0, 0]], b[[0, 0]])
    checks_alone(*counts(0, (3, 4, 2)))
    jax.vmap(checks_alone)(a, b)


def test_unequal_totals_get_a_warning_wherever_they_can_be_read(checks_alone):
    a, b = np.stack([densities(seed) for seed in range(4)], 1)
    wrong = b * np.float32([1, 1, 1.01, 1])[:, None, None]
    each = jax.vmap(checks_alone)
    calls = {
        "instance 2 of 4": each,
        "instance 2 of 4,": jax.vmap(jax.grad(checks_alone)),
        "instance 2 of 4, the": jax.grad(lambda a, b: each(a, b).sum()),
        "instance 2 of 4, the total": lambda a, b: jax.vmap(checks_alone, (None, 0))(a[0], b),
        "instance 2 of 16": jax.vmap(jax.vmap(checks_alone, (None, 0)), (0, None)),
        "Here the total": lambda a, b: jax.grad(checks_alone)(a[2], b[2]),
    }
    for place, call in calls.items():
        with pytest.warns(UserWarning, match=f"gradient of NaN.*{place}"):
            call(a, wrong)
        call(a, b)
    jax.jit(each)(a, wrong)
    jax.vmap(lambda a, b: checks_alone(a, b, penalty=1))(a, wrong)


def unequal_reference(a, b, penalty):
    """The transportation problem in which either side may keep mass, at a price."""
    cells = np.indices(a.shape).reshape(a.ndim, -1).T
    price = np.broadcast_to(penalty, a.shape).ravel()
    saving = np.abs(cells[:, None] - cells).sum(-1) - price[:, None] - price
    eye, ones = np.eye(a.size), np.ones(a.size)
    rows, masses = np.vstack([np.kron(eye, ones), np.kron(ones, eye)]), np.append(a, b)
    return linprog(saving.ravel(), rows, masses).fun + price @ (a + b).ravel()


@pytest.mark.parametrize("seed", range(4))
def test_a_penalty_drops_mass_and_the_plan_accounts_for_all_of_it(seed):
    a, b = np.random.default_rng(seed).integers(0, 9, (2, *SHAPE))
    plan = jaxflow.transport(a, b, penalty=seed).check()
    assert plan.distance == round(unequal_reference(a, b, seed)) == jaxflow.emd(a, b, penalty=seed)
    down, across = plan.flow
    outflow = np.diff(down, axis=0, prepend=0, append=0) + np.diff(
        across, axis=1, prepend=0, append=0
    )
    np.testing.assert_array_equal(outflow, a - b - plan.unmet)
    assert plan.distance == abs(down).sum() + abs(across).sum() + seed * abs(plan.unmet).sum()
    moved = across != 0
    np.testing.assert_array_equal(np.diff(plan.potential)[moved], -np.sign(across)[moved])


def test_gradients_with_a_penalty():
    a, b = np.random.default_rng(0).random((2, *SHAPE)) * [[[1.5]], [[1]]]
    point = a, b, 1.3
    slopes = jax.grad(lambda a, b, p: jaxflow.emd(a, b, penalty=p), (0, 1, 2))(*point)
    for index, slope in enumerate(slopes):
        step = 1e-5 * np.random.default_rng(index).normal(size=slope.shape)
        ahead, behind = (
            unequal_reference(*(x + h * step if k == index else x for k, x in enumerate(point)))
            for h in (1, -1)
        )
        assert (slope * step).sum() == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_the_flow_field_has_a_derivative():
    def crossing(share):
        return jaxflow.transport(jnp.array([share, 1 - share, 0]), jnp.array([0, 0, 1.0])).flow[0]

    np.testing.assert_allclose(jax.jvp(crossing, (0.25,), (1.0,))[1], [1, 0], atol=1e-6)


def test_a_failed_plan_names_its_cause():
    a, b = counts(0)
    plan = jaxflow.transport(a, b + 1, penalty=np.iinfo(np.int64).max)
    assert (plan.status, plan.distance) == (jaxflow.Status.INFEASIBLE, np.iinfo(np.int32).max)
    with pytest.raises(jaxflow.SolveError, match="total masses differ"):
        plan.check()
    with pytest.raises(ValueError, match=r"penalty\[0, 0\] is -1"):
        jaxflow.transport(a, b, penalty=-1)


@pytest.mark.parametrize(
    ("a", "b", "cause"),
    [
        ([1, 2], [1, 1], "differ: 3 and 2"),
        ([0.5, 0.5], [0.5, 0.501], "differ: 1.0 and 1.001"),
        (np.float32([1e7, 1]), np.float32([1e7, 0]), "differ: 10000001.0 and 10000000.0"),
        ([2**62] * 4, [0] * 4, f"differ: {2**64} and 0"),
        ([1, 2], [[1, 2]], "shape"),
        (1, 1, "dimensions"),
        ([], [], "none empty"),
        ([[1, -1]], [[0, 0]], r"a\[0, 1\] is -1"),
        ([1, 1], [1, np.nan], r"b\[1\] is nan"),
        ([1j], [1j], "real numbers"),
    ],
)
def test_refusals(a, b, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.emd(a, b)


def test_a_shape_is_analysed_once():
    jaxflow.emd(*counts(0))
    misses = _lattice.cache_info().misses
    jaxflow.emd(*counts(1))
    assert _lattice.cache_info().misses == misses


@pytest.mark.slow
def test_one_and_three_dimensions():
    a, b = counts(0, (300,))
    assert jaxflow.emd(a, b) == round(99 * wasserstein_distance(range(300), range(300), a, b))
    a, b = counts(0, (3, 4, 2))
    assert jaxflow.emd(a, b) == round(reference(a, b))
    assert jaxflow.emd([2.5], [2.5]) == 0


@pytest.mark.slow
def test_traced_integers_mark_failure():
    a, b = jnp.asarray(counts(0))
    assert jax.jit(jaxflow.emd)(a, b + 1) == np.iinfo(np.int32).max


@pytest.mark.slow
def test_dotmark(public_data):
    a, b = (read_array(public_data / f"data32_100{i}.csv") for i in (1, 2))
    assert jaxflow.emd(a, b) == 258319795
    normalised = (jnp.asarray(x, jnp.float32) / x.sum() for x in (a, b))
    assert jaxflow.emd(*normalised) == pytest.approx(258319795 / a.sum(), rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("half", [jnp.float32(0.5), np.array(0.5), np.float16(0.5)])
def test_a_list_may_hold_scalars_of_any_kind_beside_huge_ones(half):
    for huge in np.float16(np.inf), 1e300:
        assert jaxflow.emd([1.0, 0, 0], [0, 0, 1.0], penalty=[half, huge, half]) == 1
