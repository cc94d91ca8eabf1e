"""An interior point method with its crossover."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ..exact import Program, Proposal, best_level_set
from ..runtime.rehearsal import foresee
from ..runtime.stages import Flag, either, repeat, stage
from ..tree import Tables
from ._forest_crossover import forest_crossover
from ._iterate import Iterate, is_warm, origin
from ._method import Method
from .simplex import network_simplex

# From a last iterate few scans of each arc are needed. If these do not do, another pass is cheaper.
CROSSOVER_SCANS = 200.0
# From a pause the crossover gets this share of its scans. They take about twice as long as the
# interior point steps that it would save.
_PAUSE_SHARE = 0.5
# Enough to round a start that is still optimal, and too few to matter if it is not.
_START_SCANS = 2.0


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
        origin it may pause, once the simplex seems the quicker way to the end.
        """

    def needs(self, tables: Tables) -> tuple[str, ...]:
        return self._reads

    def starts_locally(self, platform: str) -> bool:
        return False

    def propose(self, tables: Tables, program: Program) -> Proposal:
        if program.start is None and tables.platform != "cpu":
            return _cross_over(tables, program, self.run(tables, program, origin(program)), 0.0)
        return self.propose_after(tables, program, _START_SCANS)

    def propose_after(self, tables: Tables, program: Program, warm_scans: float) -> Proposal:
        """Try the crossover from a warm origin, from a pause on the path, and from its end.

        This is a loop, so that a trace holds one crossover and one method.
        """
        scans = float(warm_scans), float(self.crossover_scans)

        def turn(last: _Turn) -> _Turn:
            def follow() -> Iterate:
                # The analysis takes one core, and another can compile the crossover meanwhile.
                foresee(lambda: cross_over(last.iterate))
                return self.run(tables, program, last.iterate)

            def cross_over(iterate: Iterate) -> Proposal:
                budget = _budget(program, iterate, last.interior, *scans)
                return _cross_over(tables, program, iterate, budget)

            iterate = either(last.interior, follow, lambda: last.iterate, program.start is None)
            proposal = cross_over(iterate)
            return _Turn(iterate, proposal, *_next_turn(last.interior, iterate, proposal))

        return repeat(lambda last: last.running, turn, _first_turn(program, scans[0])).proposal


def _cross_over(
    tables: Tables, program: Program, iterate: Iterate, scans: Float64[Array, ""] | float
) -> Proposal:
    """An exact point from an iterate."""
    network, bare = tables.network, program._replace(start=None)
    if tables.platform == "cpu":
        proposal = network_simplex(network, program, iterate, scans)
    else:
        proposal = forest_crossover(network, bare, iterate)
    cut = either(
        iterate.diverged,
        lambda: best_level_set(network, bare, iterate.potential),
        lambda: proposal.cut,
    )
    return proposal._replace(cut=cut)


@stage(light=True)
def _first_turn(program: Program, warm_scans: float) -> _Turn:
    start, no, nodes = origin(program), jnp.array(False), jnp.zeros_like(program.supply)
    nothing = Proposal(jnp.zeros_like(program.cost), nodes, nodes != 0, no, nodes, start.steps)
    return _Turn(start, nothing, ~(is_warm(program) & (warm_scans > 0)), ~no)


@stage(light=True)
def _budget(
    program: Program, iterate: Iterate, interior: Flag, warm: float, crossover: float
) -> Float64[Array, ""]:
    """An interior point method that ran out of steps, or diverged, is not rescued."""
    converged = (iterate.steps < program.budget) & ~iterate.diverged
    share = jnp.where(iterate.pause > 0, _PAUSE_SHARE, 1)
    scans = jnp.where(interior, jnp.where(converged, share * crossover, 0), warm)
    return scans.astype(float) * program.cost.size


@stage(light=True)
def _next_turn(interior: Flag, iterate: Iterate, proposal: Proposal) -> tuple[Array, Array]:
    return jnp.array(True), ~proposal.finished & (~interior | (iterate.pause > 0))
