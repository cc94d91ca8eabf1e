"""What every method offers."""

import abc
from numbers import Real
from typing import ClassVar

import equinox as eqx

from ..exact import Program, Proposal, Simplex
from ..runtime.pickles import Versioned
from ..tree import Tables

DEFAULT_STEPS = 1000


class Method(Versioned, eqx.Module):
    """An immutable object that proposes an optimum. Only the verifier may call it one."""

    max_steps: eqx.AbstractVar[int]
    """The interior point steps that a whole solve may take, smoothed or not."""
    takes_convex: ClassVar[bool] = False
    """Whether it stands for the steps that a convex cost needs."""

    # Equinox would make each bound method a pytree, at a cost that a small solve feels.
    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def propose(self, tables: Tables, program: Program) -> Proposal:
        """Solve a program, as a function made of stages."""

    @abc.abstractmethod
    def needs(self, tables: Tables) -> tuple[str, ...]:
        """Which of these tables a trace of `propose` asks for, beside the network."""

    def as_simplex(self, tables: Tables) -> Simplex | None:
        """If it is the simplex alone on this graph, that method for a bounded time."""
        return None

    @abc.abstractmethod
    def starts_locally(self, platform: str) -> bool:
        """Whether it first tries a sequential search in this layout, with no separator tree.

        Maximum flow and unwrapping then use the search that is made for them.
        """

    def _require_steps(self) -> None:
        if not (isinstance(self.max_steps, int) and 0 <= self.max_steps < 2**31):
            raise ValueError(f"max_steps must be a whole number from 0, not {self.max_steps!r}")

    def _require_budgets(self, *names: str) -> None:
        for name in names:
            if not (isinstance(scans := getattr(self, name), Real) and float(scans) >= 0):
                raise ValueError(f"{name} must be a number from 0 to inf, not {scans!r}")


def require_method(method: object) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            "method must be Automatic(), NetworkSimplex(), ShortestPaths(), PredictorCorrector() "
            f"or RobustPath(), not {method!r}"
        )
