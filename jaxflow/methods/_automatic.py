"""The default method, which is two others in turn."""

import functools
import math
from typing import ClassVar

import equinox as eqx
import numpy as np

from ..exact import Program, Proposal
from ..runtime.limits import TooLargeError
from ..tree import Tables
from ._interior import CROSSOVER_SCANS
from ._method import DEFAULT_STEPS, Method
from .ipm import PredictorCorrector
from .local import Budget, ShortestPaths

# Up to this many arcs, shortest paths are the faster however far the flow travels. They get this
# many times their budget, and need show no progress.
_TINY_ARCS, _TINY_FACTOR = 512, 16
# From there up to this many, no search is long enough to show early that the flow travels far, so
# a hopeless attempt would spend its whole budget. It gets only this share.
_SMALL_ARCS, _SMALL_SHARE = 2048, 0.4
# Making an Equinox module takes as long as a stage of a small solve.
_predictor_corrector = functools.lru_cache(maxsize=16)(PredictorCorrector)


class Automatic(Method):
    """The default: shortest paths while the flow proves local, and else `PredictorCorrector`.

    On the CPU layout, shortest paths get a budget of work, and give up early where their progress
    shows that it will not do. On the GPU layout this is `PredictorCorrector`. Budgets change the
    time that a solve takes, and never its optimum.

    Args:
        max_steps: After this many interior point steps the status is `NOT_CONVERGED`.
        scans: The budget of shortest paths, in scans of each arc. The default takes about as long
            as an interior point solve. With zero they are not tried first.
        warm_share: The share of that budget which they get from a usable `start`, since the
            interior point method is quicker from there too.
        crossover_scans: As for `PredictorCorrector`.
    """

    max_steps: int = eqx.field(static=True, default=DEFAULT_STEPS)
    scans: float = eqx.field(static=True, default=64.0, kw_only=True)
    warm_share: float = eqx.field(static=True, default=0.1, kw_only=True)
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
        cold, warm = (self._budget(program.cost.size, share) for share in (1, self.warm_share))
        try:
            return self._interior.propose_after(tables, program, cold, warm)
        except TooLargeError:  # no separator tree fits, and shortest paths need none
            return ShortestPaths().propose(tables, program)

    def needs(self, platform: str) -> tuple[str, ...]:
        return self._interior.needs(platform)

    def starts_locally(self, platform: str) -> bool:
        return platform == "cpu" and self.scans > 0

    def _budget(self, arcs: int, share: float) -> Budget:
        if arcs <= _TINY_ARCS or math.isinf(self.scans):
            return Budget(np.float64(_TINY_FACTOR * self.scans * arcs), np.False_)
        share *= _SMALL_SHARE if arcs <= _SMALL_ARCS else 1
        return Budget(np.float64(share * self.scans * arcs), np.True_)
