"""What an interior point method is given, and what it gives back."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32

from ..tree import SeparatorTree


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
    """Steps that may be spent. At zero a method returns at once."""


class Iterate(NamedTuple):
    """A point near the end of the central path. Nothing about it is trusted."""

    flow: Float64[Array, " arcs"]
    potential: Float64[Array, " nodes"]
    steps: Int32[Array, ""]
    diverged: Bool[Array, ""]
    """The program looks infeasible, and the potentials are highest on the side with a surplus."""


class Method(eqx.Module):
    """An interior point method. Rounding, certificates and refinement are not its concern."""

    max_steps: eqx.AbstractVar[int]

    @abc.abstractmethod
    def run(self, tree: SeparatorTree, program: Program) -> Iterate:
        """Follow the central path down to `resolution(program, flow).barrier`."""


class Resolution(NamedTuple):
    """The smallest amount and cost that one pass tells from zero, and the barrier that takes."""

    amount: Float64[Array, ""]
    cost: Float64[Array, ""]
    barrier: Float64[Array, ""]


def resolution(program: Program, flow: Float64[Array, " arcs"]) -> Resolution:
    """How far a pass should go: to whole units, or as far as float64 allows."""
    amounts = jnp.maximum(program.amount_scale, jnp.abs(flow).max())
    costs = program.cost_scale
    amount = jnp.where(program.whole_amounts, jnp.maximum(1, 1e-10 * amounts), 1e-5 * amounts)
    cost = jnp.where(program.whole_costs, jnp.maximum(1, 1e-10 * costs), 1e-5 * costs)
    return Resolution(amount, cost, jnp.maximum(1e-4 * amount * cost, 1e-14 * amounts * costs))
