"""What a method is given, and what it gives back. Nothing that it returns is trusted."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32

from ..runtime.pickles import Versioned
from ..tree import Tables

# One pass resolves real data to this share of its scale, and whole data to units or this share.
_REAL_RESOLUTION = 1e-5
_WHOLE_RESOLUTION = 1e-10
# At this share of an amount times a cost, each arc is plainly basic or plainly at a bound.
_BARRIER_SHARE = 1e-4
# Below this share of the scales' product, float64 cannot follow the path.
_LEAST_BARRIER = 1e-14


class Hint(NamedTuple):
    """An earlier optimum, in a program's terms: finite, and within its bounds."""

    flow: Float64[Array, " arcs"]
    potential: Float64[Array, " nodes"]
    cost_change: Float64[Array, ""]
    """With `amount_change`, how far the data seems to have moved, as a share of itself."""
    amount_change: Float64[Array, ""]
    usable: Bool[Array, ""]
    """If not, the flow and the potentials are zero."""


class Program(NamedTuple):
    """Minimise `cost · flow` subject to `Bᵀ flow = supply` and `-down ≤ flow ≤ up`.

    All bounds are finite and not negative; an arc with both at zero takes no part. The program
    may be infeasible, or have no interior.
    """

    cost: Float64[Array, " arcs"]
    supply: Float64[Array, " nodes"]
    down: Float64[Array, " arcs"]
    up: Float64[Array, " arcs"]
    amount_scale: Float64[Array, ""]
    """A typical change of flow."""
    cost_scale: Float64[Array, ""]
    """A typical cost that matters."""
    whole_amounts: Bool[Array, ""]
    whole_costs: Bool[Array, ""]
    budget: Int32[Array, ""]
    """Interior point steps that may be spent. At zero a method returns at once."""
    tolerance: Float64[Array, ""] | float = 0.0
    """The total of positive excess that may stay unrouted. Zero for whole amounts."""
    deep: Bool[Array, ""] | bool = False
    """Whether to resolve even whole data as finely as real data."""
    hint: Hint | None = None


class Iterate(NamedTuple):
    """A point near the end of the central path."""

    flow: Float64[Array, " arcs"]
    potential: Float64[Array, " nodes"]
    steps: Int32[Array, ""]
    diverged: Bool[Array, ""]
    """The program looks infeasible, and the potentials are highest on the side with a surplus."""


class Proposal(NamedTuple):
    """A claimed optimum of a program: within its bounds, and whole where its data is.

    The flow on an arc at a bound equals that bound to the last bit.
    """

    flow: Float64[Array, " arcs"]
    potential: Float64[Array, " nodes"]
    cut: Bool[Array, " nodes"]
    """Nodes whose excess cannot leave them. None are marked if the program looks feasible."""
    finished: Bool[Array, ""]
    """False if a budget of work ran out first."""
    correction: Float64[Array, " nodes"] | float = 0.0
    """To be added to the potentials. Kept apart, it loses no digits beside them."""


class Method(Versioned, eqx.Module):
    """An interior point method. Crossover, certificates and refinement are not its concern."""

    max_steps: eqx.AbstractVar[int]
    needs: ClassVar[tuple[str, ...]] = ("tree",)
    """The parts of the tables that `run` asks for, beside the network."""

    @abc.abstractmethod
    def run(self, tables: Tables, program: Program) -> Iterate:
        """Follow the central path down to `resolution(program, flow).barrier`."""


class Resolution(NamedTuple):
    """The smallest amount and cost that one pass tells from zero, and the barrier that takes."""

    amount: Float64[Array, ""]
    cost: Float64[Array, ""]
    barrier: Float64[Array, ""]


def resolution(program: Program, flow: Float64[Array, "..."]) -> Resolution:
    """How far a pass should go: to whole units, or as far as float64 allows."""

    def unit(whole: Array, scale: Array) -> Array:
        real = _REAL_RESOLUTION * scale
        whole_unit = jnp.maximum(1, _WHOLE_RESOLUTION * scale)
        return jnp.where(whole & ~(program.deep & (real <= 1)), whole_unit, real)

    amounts, costs = jnp.maximum(program.amount_scale, jnp.abs(flow).max()), program.cost_scale
    amount, cost = unit(program.whole_amounts, amounts), unit(program.whole_costs, costs)
    barrier = jnp.maximum(_BARRIER_SHARE * amount * cost, _LEAST_BARRIER * amounts * costs)
    return Resolution(amount, cost, barrier)
