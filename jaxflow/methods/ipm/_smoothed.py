"""The smoothed problem, solved to a verified status."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32

from ..._solution import Status
from ...exact import Outcome, StandardForm, Start, no_cut, value, verify, widen
from ...runtime.reductions import any_of
from ...runtime.stages import repeat, stage
from ...tree import Grounded, Layout, PaddedNetwork
from ._centre import Centre, centre

# A dual below this share of the costs around it may be rounding alone.
_FAINT = 1e-12


class _Diagnosis(NamedTuple):
    problem: StandardForm
    outcome: Outcome
    attempts: Int32[Array, ""]
    wanted: Bool[Array, ""]


def find_smoothed(
    network: PaddedNetwork,
    layout: Layout | Grounded,
    problem: StandardForm,
    barrier: Float64[Array, ""],
    max_steps: int,
    find_exact: Callable[[StandardForm], Outcome],
    start: Start | None,
) -> tuple[Outcome, Centre]:
    """Centre, and where that fails let the exact solver say why.

    If the exact problem has an optimum, a second solve seeks a cycle among the tight arcs with no
    limit: it costs nothing, and the barrier rewards flow round it for ever.
    """
    problem, barrier = _checked(problem, barrier)
    point = centre(network, layout, problem, barrier, max_steps, start)

    def attempt(diagnosis: _Diagnosis) -> _Diagnosis:
        # Under `vmap` every instance may come here if one does. An invalid one leaves at once.
        outcome = find_exact(diagnosis.problem._replace(valid=diagnosis.wanted))
        return _free_cycles(network, diagnosis, outcome)

    diagnosis = repeat(
        lambda diagnosis: diagnosis.wanted, attempt, _doubts(problem, barrier, point), likely=False
    )
    return _verdict(problem, point, diagnosis.outcome), point


@stage(light=True)
def _checked(
    problem: StandardForm, barrier: Float64[Array, ""]
) -> tuple[StandardForm, Float64[Array, ""]]:
    valid = problem.valid & (barrier > 0) & jnp.isfinite(barrier)
    return problem._replace(valid=valid), barrier.astype(float)


@stage(light=True)
def _doubts(problem: StandardForm, barrier: Float64[Array, ""], point: Centre) -> _Diagnosis:
    """Rounding can lend a cycle of no cost just enough of one to have a centre."""
    cost, endless = value(problem.cost), jnp.isinf(point.up) & (point.down > 0)
    faint = barrier / point.down < _FAINT * (jnp.abs(cost) + jnp.abs(point.potential).max())
    doubtful = any_of(endless & faint) & any_of(endless & (cost <= 0))
    nothing = Outcome(
        status=jnp.int32(Status.OPTIMAL),
        flow=jnp.zeros_like(problem.cost),
        potential=jnp.zeros_like(problem.supply),
        steps=jnp.int32(0),
        cut=no_cut(jnp.zeros(problem.supply.size, bool)),
        cycle=jnp.zeros(cost.size, bool),
    )
    return _Diagnosis(problem, nothing, jnp.int32(0), problem.valid & (~point.verified | doubtful))


@stage(light=True)
def _free_cycles(network: PaddedNetwork, before: _Diagnosis, outcome: Outcome) -> _Diagnosis:
    """The problem that is unbounded if the tight arcs with no limit hold a cycle."""
    problem = before.problem
    residuals = verify(network, problem, outcome.flow, outcome.potential)
    tight = jnp.isinf(residuals.up) & (residuals.reduced == 0)
    cycles = problem._replace(
        cost=widen(jnp.where(tight, -1.0, 0)),
        supply=jnp.zeros_like(problem.supply),
        lower=jnp.zeros_like(problem.lower),
        upper=jnp.where(tight, problem.upper, 0),
        whole_costs=jnp.array(True),
        whole_amounts=jnp.array(True),
        slack=jnp.zeros(()),
    )
    again = (before.attempts == 0) & (outcome.status == Status.OPTIMAL) & any_of(tight)
    outcome = outcome._replace(steps=before.outcome.steps + outcome.steps)
    return _Diagnosis(cycles, outcome, before.attempts + 1, again)


@stage(light=True)
def _verdict(problem: StandardForm, point: Centre, reason: Outcome) -> Outcome:
    status = jnp.where(point.verified, Status.OPTIMAL, Status.NOT_CONVERGED)
    status = jnp.where(reason.status != Status.OPTIMAL, reason.status, status)
    return reason._replace(
        status=jnp.where(problem.valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        flow=widen(point.flow),
        potential=widen(point.potential),
        steps=point.steps + reason.steps,
    )
