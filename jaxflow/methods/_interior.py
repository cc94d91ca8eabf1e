"""An interior point method with its crossover, and the hand-over to it from shortest paths."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..exact import Program, Proposal, best_level_set
from ..runtime.stages import Flag, either, repeat, stage
from ..tree import Tables
from ._forest_crossover import forest_crossover
from ._iterate import Iterate, origin
from ._method import Method
from .local import Budget, shortest_paths

# From a last iterate few scans of each arc are needed. If these do not do, another pass is cheaper.
CROSSOVER_SCANS = 200.0
# From a pause they get this share, which takes about as long as going on from it would.
_PAUSE_SHARE = 0.04
# Enough to round a start that is still optimal, and too few to matter if it is not.
_START_SCANS = 2.0
_NO_ATTEMPT = Budget(np.float64(0), np.False_)


class _Turn(NamedTuple):
    iterate: Iterate
    proposal: Proposal
    interior: Bool[Array, ""]
    """Whether the next turn begins with the interior point method."""
    running: Bool[Array, ""]


class InteriorPoint(Method):
    """A method that follows the central path. It defines `run`, and is given the crossover."""

    crossover_scans: float = eqx.field(static=True, default=CROSSOVER_SCANS, kw_only=True)
    takes_convex: ClassVar[bool] = True
    _reads: ClassVar[tuple[str, ...]] = ("layout",)
    """The tables that `run` asks for."""

    def __check_init__(self) -> None:
        self._require_steps()
        self._require_budgets("crossover_scans")

    @abc.abstractmethod
    def run(self, tables: Tables, program: Program, last: Iterate) -> Iterate:
        """Follow the central path down to `resolution(program, flow).barrier`.

        `last` is the program's origin, or else the iterate at which this method paused. From the
        origin it may pause, if shortest paths seem able to finish.
        """

    def needs(self, platform: str) -> tuple[str, ...]:
        return (*self._reads, "adjacency") if platform == "cpu" else self._reads

    def starts_locally(self, platform: str) -> bool:
        return False

    def propose(self, tables: Tables, program: Program) -> Proposal:
        if program.start is None and tables.platform != "cpu":
            iterate = self.run(tables, program, origin(program))
            return _cross_over(tables, program, iterate, _NO_ATTEMPT, True)
        warm = Budget(np.float64(_START_SCANS * program.cost.size), np.True_)
        return self.propose_after(tables, program, _NO_ATTEMPT, warm)

    def propose_after(
        self, tables: Tables, program: Program, cold: Budget, warm: Budget
    ) -> Proposal:
        """Try the crossover alone, then from a pause on the path, and then from the path's end.

        The first attempt has the budget `warm` from a usable start, and else `cold`; with no
        scans it is not made. This is a loop, so that a trace holds one crossover and one method.
        """
        attempt, first = _first_turn(program, cold, warm)
        likely = not cold.scans and program.start is None

        def turn(last: _Turn) -> _Turn:
            iterate = either(
                last.interior,
                lambda: self.run(tables, program, last.iterate),
                lambda: last.iterate,
                likely,
            )
            budget = _budget(program, iterate, last.interior, attempt, float(self.crossover_scans))
            moved = program.start is not None or iterate is not first.iterate
            proposal = _cross_over(tables, program, iterate, budget, moved)
            return _Turn(iterate, proposal, *_next_turn(last.interior, iterate, proposal))

        return repeat(lambda last: last.running, turn, first).proposal


def _cross_over(
    tables: Tables, program: Program, iterate: Iterate, budget: Budget, moved: bool
) -> Proposal:
    """An exact point from an iterate, which has `moved` if it is unlikely to be zero."""
    network, program = tables.network, program._replace(start=None)
    if tables.platform == "cpu":
        proposal = shortest_paths(network, tables.adjacency, program, iterate, budget, moved)
    else:
        proposal = forest_crossover(network, program, iterate)
    cut = either(
        iterate.diverged,
        lambda: best_level_set(network, program, iterate.potential),
        lambda: proposal.cut,
    )
    return proposal._replace(cut=cut)


@stage(light=True)
def _first_turn(program: Program, cold: Budget, warm: Budget) -> tuple[Budget, _Turn]:
    start, no = origin(program), jnp.array(False)
    usable = program.start.drift.usable if program.start and program.start.drift else no
    attempt = Budget._make(jnp.where(usable, *pair) for pair in zip(warm, cold, strict=True))
    # Where two passes of steps have not done, shortest paths may, if they are left to it.
    patient = program.deep & (attempt.scans > 0)
    attempt = Budget(attempt.scans, attempt.impatient & ~patient)
    nodes = jnp.zeros_like(program.supply)
    nothing = Proposal(jnp.zeros_like(program.cost), nodes, nodes != 0, no, nodes, start.steps)
    return attempt, _Turn(start, nothing, jnp.asarray(attempt.scans == 0), ~no)


@stage(light=True)
def _budget(
    program: Program, iterate: Iterate, interior: Flag, attempt: Budget, scans_per_arc: float
) -> Budget:
    """An interior point method that ran out of steps, or diverged, is not rescued."""
    converged = (iterate.steps < program.budget) & ~iterate.diverged
    share = jnp.where(iterate.pause > 0, _PAUSE_SHARE, 1)
    crossover = jnp.where(converged, share * scans_per_arc * program.cost.size, 0)
    scans = jnp.where(interior, crossover, attempt.scans).astype(float)
    return Budget(scans, jnp.where(interior, False, attempt.impatient))


@stage(light=True)
def _next_turn(interior: Flag, iterate: Iterate, proposal: Proposal) -> tuple[Array, Array]:
    return jnp.array(True), ~proposal.finished & (~interior | (iterate.pause > 0))
