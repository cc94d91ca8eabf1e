"""Which method proposes an answer to the driver, and when one hands over to another."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float64, Int32

from ..exact import Iterate, Method, Program, Proposal, Propose, Start, as_hint, best_level_set
from ..runtime.limits import TooLargeError
from ..runtime.pickles import Versioned
from ..runtime.stages import Flag, either, repeat, stage, tracing
from ..tree import Tables
from ._forest_crossover import forest_crossover
from .ipm import PredictorCorrector
from .local import SCANS_PER_ARC, plain_rounding, shortest_paths

# Budgets of shortest paths are in scans of each arc. From a last iterate few are needed; if these
# do not do, another pass is cheaper.
_CROSSOVER_SCANS = 200.0
# Enough to round a start that is still optimal, and too few to matter if it is not.
_START_SCANS = 2.0
# From a start the interior point method is quicker too, so shortest paths get only this share.
_WARM_SHARE = 0.1
# Up to this many arcs, shortest paths are the faster however far the flow travels.
_FEW_ARCS, _FEW_ARCS_SCANS = 512, 1000.0
# From there up to this many, no search is long enough to show early that the flow travels far, so
# a hopeless attempt would spend its whole budget. It gets only this share.
_SMALL_ARCS, _SMALL_SHARE = 2048, 0.4


class Automatic(Versioned, eqx.Module):
    """The default: shortest paths while the flow proves local, and else `PredictorCorrector`.

    On the CPU layout, shortest paths get a budget of work, and give up early where their progress
    shows that it will not do. On the GPU layout this is `PredictorCorrector`.

    Args:
        max_steps: After this many interior point steps the status is `NOT_CONVERGED`.
    """

    max_steps: int = eqx.field(static=True, default=1000)

    def __check_init__(self) -> None:
        PredictorCorrector(self.max_steps)


class ShortestPaths(Versioned, eqx.Module):
    """Successive shortest paths alone, with no budget and no separator tree.

    Its work follows the length of the paths: it is the fastest method where flow is local, and
    very slow where flow travels far across a large graph.
    """


AnyMethod = Automatic | ShortestPaths | Method


class Plan(NamedTuple):
    """A method as the driver's proposals follow it."""

    interior: Method | None
    local_scans: float
    """The budget of shortest paths before the interior point method starts."""

    @property
    def max_steps(self) -> int:
        return 1 if self.interior is None else self.interior.max_steps


def plan_of(method: AnyMethod, platform: str) -> Plan:
    if isinstance(method, ShortestPaths):
        return Plan(None, np.inf)
    if isinstance(method, Automatic):
        return Plan(
            PredictorCorrector(method.max_steps), float(SCANS_PER_ARC) if platform == "cpu" else 0
        )
    if not isinstance(method, Method):
        raise TypeError(
            "method must be Automatic(), ShortestPaths(), PredictorCorrector() or RobustPath(), "
            f"not {method!r}"
        )
    return Plan(method, 0)


def parts_needed(plan: Plan, platform: str) -> tuple[str, ...]:
    """The tables that a trace of the plan asks for."""
    interior = () if plan.interior is None else plan.interior.needs
    return interior + (("adjacency",) if platform == "cpu" or plan.interior is None else ())


class _Attempt(NamedTuple):
    proposal: Proposal
    steps: Int32[Array, ""]
    interior: Bool[Array, ""]
    """Whether the next attempt starts with the interior point method."""
    running: Bool[Array, ""]


def proposer(tables: Tables, plan: Plan, start: Start | None = None) -> Propose:
    """Finish from the start, or from nothing; failing that, from an interior point method's end.

    It is a loop of at most two turns, so that the one program holds a single crossover.
    """
    network = tables.network
    sequential = tables.platform == "cpu" or plan.interior is None

    def finish(
        program: Program, iterate: Iterate, interior: Flag, scans: float, warm: bool = True
    ) -> Proposal:
        hinted, program = program, program._replace(hint=None)
        if sequential:
            budget = _budget(hinted, iterate, interior, scans)
            proposal = shortest_paths(network, tables.adjacency, program, iterate, *budget, warm)
        else:
            proposal = forest_crossover(network, program, iterate)
        if plan.interior is None:
            return proposal
        cut = either(
            iterate.diverged,
            lambda: best_level_set(network, program, iterate.potential),
            lambda: proposal.cut,
        )
        return proposal._replace(cut=cut)

    def cross_over(program: Program, iterate: Iterate) -> Proposal:
        """Outside `jit`, a tiny program is mostly spared the compiling of a search."""
        search = functools.partial(finish, program, iterate, np.True_, 0.0)
        if tracing() or not sequential or network.num_arcs > _FEW_ARCS:
            return search()
        rounded = plain_rounding(network, program, iterate)
        return either(rounded.finished, lambda: rounded, search, likely=True)

    def propose(program: Program, first: Array) -> tuple[Proposal, Int32[Array, ""]]:
        method, local = plan.interior, plan.local_scans > 0
        if method is not None and not local and start is None:
            iterate = method.run(tables, program)
            return cross_over(program, iterate), iterate.steps
        hint = None if start is None else as_hint(network, program, start, first)
        hinted = program._replace(hint=hint)
        guess, attempt = _first_attempt(hinted, local)

        def turn(attempt: _Attempt) -> _Attempt:
            iterate, scans = guess, plan.local_scans or _START_SCANS
            interior: Flag = attempt.interior
            if method is not None:
                try:
                    iterate = either(interior, lambda: method.run(tables, hinted), lambda: guess)
                except TooLargeError:
                    if not local:
                        raise
                    interior, scans = np.False_, np.inf  # no tree fits, and none is needed
            warm = start is not None or iterate is not guess
            return _next_attempt(attempt, finish(hinted, iterate, interior, scans, warm), iterate)

        end = repeat(lambda attempt: attempt.running, turn, attempt)
        return end.proposal, end.steps

    return propose


@stage(static=("local",), light=True)
def _first_attempt(program: Program, local: bool) -> tuple[Iterate, _Attempt]:
    hint, no, steps = program.hint, jnp.array(False), jnp.int32(0)
    flow, potential = jnp.zeros_like(program.cost), jnp.zeros_like(program.supply)
    nothing = Proposal(flow, potential, jnp.zeros(potential.size, bool), no, potential)
    if hint is None:
        return Iterate(flow, potential, steps, no), _Attempt(
            nothing, steps, jnp.array(not local), ~no
        )
    interior = ~hint.usable & (not local)
    return Iterate(hint.flow, hint.potential, steps, no), _Attempt(nothing, steps, interior, ~no)


@stage(light=True)
def _budget(
    program: Program, iterate: Iterate, interior: Flag, scans: Float64[Array, ""] | float
) -> tuple[Float64[Array, ""], Bool[Array, ""]]:
    """An interior point method that ran out of steps, or diverged, is not rescued."""
    if program.hint is not None:
        scans = jnp.where(program.hint.usable & (scans > _START_SCANS), _WARM_SHARE * scans, scans)
    converged = (iterate.steps < program.budget) & ~iterate.diverged
    scans = jnp.where(interior, jnp.where(converged, _CROSSOVER_SCANS, 0), scans)
    patient = interior | jnp.isinf(scans)
    attempt = ~patient & (scans > _START_SCANS)
    if program.cost.size <= _FEW_ARCS:
        scans, patient = jnp.where(attempt, _FEW_ARCS_SCANS, scans), patient | attempt
    elif program.cost.size <= _SMALL_ARCS:
        scans = jnp.where(attempt, _SMALL_SHARE * scans, scans)
    return (scans * program.cost.size).astype(float), ~patient


@stage(light=True)
def _next_attempt(attempt: _Attempt, proposal: Proposal, iterate: Iterate) -> _Attempt:
    proposal = proposal._replace(
        correction=proposal.correction + jnp.zeros_like(proposal.potential)
    )
    return _Attempt(
        proposal, iterate.steps, jnp.array(True), ~attempt.interior & ~proposal.finished
    )
