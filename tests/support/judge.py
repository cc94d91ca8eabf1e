"""Judges jaxflow's answer to a problem, by its certificate and by a second solver."""

from collections.abc import Collection
from itertools import count, islice
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxflow
from jaxflow.runtime.stages import stage
from tests.support import certificates
from tests.support.certificates import Exact, Problem, Rejected, require
from tests.support.problems import KINDS, generate, kind_of
from tests.support.reference import Verdict, solve_exactly, solve_with_scipy

SCIPY_TOLERANCE = 1e-9


class Outcome(NamedTuple):
    index: int
    status: str
    steps: int
    judge: str  # who settled it: "scipy", or "exact" where SciPy's floats could not
    failure: str | None


def solve(problem: Problem, platform: str | None = None, **options: Any) -> Any:
    """`options` are the keywords of `jaxflow.solve`."""
    layout = {"platform": platform} if platform else {}
    graph = jaxflow.Graph(problem.tail, problem.head, problem.num_nodes, **layout)
    return jaxflow.solve(graph, *problem[3:], **options)


def _all_integers(problem: Problem) -> bool:
    return all(x is None or np.asarray(x).dtype.kind in "iu" for x in problem[3:])


def _overflows(problem: Problem, verdict: Verdict) -> bool:
    if verdict.status != "OPTIMAL" or not _all_integers(problem):
        return False
    return not all(-(2**63) <= x < 2**63 for x in (verdict.objective, *verdict.flow))


def _check_certificate(problem: Problem, solution: Any, status: str) -> Exact | None:
    results = [np.asarray(x) for x in (solution.flow, solution.potential, solution.objective)]
    integers = _all_integers(problem)
    require(all((x.dtype.kind == "i") == integers for x in results), "a result has the wrong dtype")
    if status == "OPTIMAL":
        return certificates.check_optimal(problem, *results)
    limits = np.iinfo(np.int64)
    blanks = zip(results, (limits.min, limits.min, limits.max), strict=True)
    blank = [(x == none if integers else np.isnan(x)).all() for x, none in blanks]
    # An overflow keeps what fits, and an empty array is no evidence.
    blank = [is_blank for is_blank, x in zip(blank, results, strict=True) if x.size]
    enough = any if status == "OVERFLOW" else all
    require(enough(blank), "there is no answer, yet the results are not blank")
    if status == "INFEASIBLE":
        certificates.check_cut(problem, solution.cut)
    elif status == "UNBOUNDED":
        certificates.check_cycle(problem, solution.cycle)
    return None


def judge(problem: Problem, solution: Any) -> str:
    """Raise `Rejected` unless a 64-bit solution is right. Return who confirmed it.

    The certificate must hold, and a second solver must agree: SciPy, or else the exact one.
    `OVERFLOW` is right only if the exact objective or flow does not fit int64.
    """
    status = jaxflow.Status(int(solution.status)).name
    objective = _check_certificate(problem, solution, status)

    def agrees(verdict: Verdict, allowance: Exact | float) -> bool:
        return verdict.status == status and (
            objective is None or abs(verdict.objective - objective) <= allowance
        )

    scipy = solve_with_scipy(problem)
    decided = status in ("OPTIMAL", "INFEASIBLE", "UNBOUNDED")
    if decided and agrees(scipy, SCIPY_TOLERANCE * abs(objective or 0)):
        return "scipy"

    exact = solve_exactly(problem)
    if status == "OVERFLOW" and _overflows(problem, exact):
        return "exact"
    require(exact.status == status, f"it should be {exact.status}, objective {exact.objective}")
    if objective is not None:
        arcs, _ = certificates.exact_data(problem)
        size = sum(abs(arc.cost * x) for arc, x in zip(arcs, exact.flow, strict=True))
        unit = min((abs(arc.cost) for arc in arcs if arc.cost), default=0)
        size = max(size, unit * max(map(abs, exact.flow), default=0))
        reason = f"the objective is {float(objective)}, and the optimum {float(exact.objective)}"
        require(agrees(exact, certificates.TOLERANCE * size), reason)
    return "exact"


def run(index: int, seed: int = 0, **options: Any) -> Outcome:
    """Solve and judge one problem, with the options of `solve`. Needs `jax_enable_x64`."""
    problem = generate(index, seed)
    try:
        solution = jax.block_until_ready(solve(problem, **options))
    except Exception as error:  # a finding like any other, which must not end the run
        return Outcome(index, "RAISED", 0, "", f"{type(error).__name__}: {error}")
    status, steps = jaxflow.Status(int(solution.status)).name, int(solution.steps)
    try:
        return Outcome(index, status, steps, judge(problem, solution), None)
    except Rejected as error:
        return Outcome(index, status, steps, "", str(error))


class HandOver(jaxflow.PredictorCorrector):
    """The interior point method, stopped for its crossover after some steps of each pass."""

    steps: int = eqx.field(static=True, default=0, kw_only=True)

    def run(self, tables, program, last):
        return super().run(tables, _with_steps(program, last, self.steps), last)


@stage(light=True)
def _with_steps(program, last, steps):
    return program._replace(
        budget=jax.numpy.minimum(program.budget, last.steps + steps).astype("i4")
    )


def arbitrary_hand_over(seed: int) -> Any:
    """The simplex takes over after a random step, or is cut off at random and hands back."""
    rng = np.random.default_rng(seed)
    if rng.random() < 0.3:
        return jaxflow.PredictorCorrector(crossover_scans=2 ** rng.uniform(-4, 4))
    return HandOver(steps=int(rng.integers(0, 8)), crossover_scans=np.inf)


def indices(total: int, kinds: Collection[str] = KINDS) -> list[int]:
    """The first `total` problems of these kinds, numbered as in a run of all kinds."""
    if not kinds or set(kinds) - set(KINDS):
        raise ValueError(f"the kinds must be some of: {', '.join(KINDS)}")
    return list(islice((index for index in count() if kind_of(index) in kinds), total))
