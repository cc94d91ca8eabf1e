"""The default method, which chooses among the others."""

import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..exact import Program, Proposal, Simplex
from ..runtime.limits import TooLargeError
from ..runtime.stages import either, stage
from ..tree import Kind, Tables
from ._interior import CROSSOVER_SCANS
from ._method import DEFAULT_STEPS, Method
from .ipm import PredictorCorrector
from .paths import Budget, shortest_paths
from .simplex import NetworkSimplex

# Making an Equinox module takes as long as a stage of a small solve.
_predictor_corrector = functools.lru_cache(maxsize=16)(PredictorCorrector)
_SIMPLEX = NetworkSimplex()
_NEEDS = {
    Kind.SMALL: ("kind",),
    Kind.INSEPARABLE: ("kind", "adjacency"),
    Kind.SEPARABLE: ("kind", "adjacency", "layout"),
}


class Automatic(Method):
    """The default, which chooses by the graph and by how far the flow proves to travel.

    On the CPU layout, a small graph gets `NetworkSimplex` alone. On a large one, shortest paths
    get a budget of work, and give up early where their progress shows that it will not do. Then
    comes `PredictorCorrector` if the graph has small separators, and the simplex if not. On the
    GPU layout this is `PredictorCorrector`. Budgets change the time, and never the optimum.

    Args:
        max_steps: After this many interior point steps the status is `NOT_CONVERGED`.
        scans: The budget of shortest paths, in scans of each arc. The default takes about as long
            as an interior point solve. With zero, every graph goes to `PredictorCorrector`.
        warm_share: The share of that budget which the simplex gets from a usable `start`, before
            the interior point method takes over.
        crossover_scans: As for `PredictorCorrector`.
    """

    max_steps: int = eqx.field(static=True, default=DEFAULT_STEPS)
    scans: float = eqx.field(static=True, default=64.0, kw_only=True)
    warm_share: float = eqx.field(static=True, default=0.5, kw_only=True)
    crossover_scans: float = eqx.field(static=True, default=CROSSOVER_SCANS, kw_only=True)
    takes_convex: ClassVar[bool] = True

    def __check_init__(self) -> None:
        self._require_steps()
        self._require_budgets("scans", "warm_share", "crossover_scans")

    @property
    def _interior(self) -> PredictorCorrector:
        return _predictor_corrector(self.max_steps, crossover_scans=self.crossover_scans)

    def propose(self, tables: Tables, program: Program) -> Proposal:
        if not self.starts_locally(tables.platform):
            return self._interior.propose(tables, program)
        if tables.kind == Kind.SMALL:
            return _SIMPLEX.propose(tables, program)
        budget = _budget(program, float(self.scans))
        local = shortest_paths(tables.network, tables.adjacency, program, budget)
        return either(local.finished, lambda: local, lambda: self._far(tables, program), True)

    def needs(self, tables: Tables) -> tuple[str, ...]:
        if not self.starts_locally(tables.platform):
            return self._interior.needs(tables)
        return _NEEDS[self._kind(tables)]

    def as_simplex(self, tables: Tables) -> Simplex | None:
        small = self.starts_locally(tables.platform) and tables.kind == Kind.SMALL
        return _SIMPLEX.as_simplex(tables) if small else None

    def starts_locally(self, platform: str) -> bool:
        return platform == "cpu" and self.scans > 0

    def _kind(self, tables: Tables) -> Kind:
        return tables.kind

    def _far(self, tables: Tables, program: Program) -> Proposal:
        if self._kind(tables) == Kind.SEPARABLE:
            warm = self.warm_share and self.warm_share * self.scans  # for 0 × inf is NaN
            try:
                return self._interior.propose_after(tables, program, warm)
            except TooLargeError:  # no separator tree fits, and the simplex needs none
                pass
        return _SIMPLEX.propose(tables, program)


class ForTies(Automatic):
    """For costs of a few small integers, as the jumps of a phase have.

    Their ties stall the simplex, whereas interior point steps end in half the usual number. So
    those are taken on any graph that is not small, if its factor fits in memory.
    """

    def _kind(self, tables: Tables) -> Kind:
        return min(tables.kind, Kind.SEPARABLE)


@stage(light=True)
def _budget(program: Program, scans: float) -> Budget:
    """From a usable start the simplex is the quicker, so shortest paths give up at once."""
    drift = program.start and program.start.drift
    total = jnp.where(drift.usable if drift else False, -1, scans * program.cost.size)
    return Budget(total.astype(np.float64), jnp.isfinite(total))
