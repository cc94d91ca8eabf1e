"""What a method is given, and what it gives back. Nothing that it returns is trusted."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float64, Int32, Num


class Drift(NamedTuple):
    """How far the data seems to have moved since a start was optimal, as shares of itself."""

    cost: Float64[Array, ""]
    amount: Float64[Array, ""]
    usable: Bool[Array, ""]
    """If not, the start's flow and potentials are zero."""


class Start(NamedTuple):
    """A flow and potentials to begin from. The flow includes a hub's arcs, if there is one."""

    flow: Num[Array, " arcs"]
    potential: Num[Array, " nodes"]
    drift: Drift | None = None
    """Known for a program's start, which is also finite and within the program's bounds."""
    vertex: Float64[Array, " arcs"] | None = None
    """For a program's start, the flow before any arc was moved to follow its bound."""


class Program(NamedTuple):
    """Minimise `cost · flow` subject to `Bᵀ flow = supply` and `-down ≤ flow ≤ up`.

    No bound is negative, and only the simplex is given infinite ones. An arc with both at zero
    takes no part. The program may be infeasible, or have no interior.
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
    start: Start | None = None
    refines: Bool[Array, ""] | bool = False
    """Whether an earlier pass came before, so that little is left to do."""
    unlimited: Bool[Array, " arcs"] | None = None
    """For a method that meets cycles, the arcs whose `up` stands for no limit."""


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
    correction: Float64[Array, " nodes"]
    """To be added to the potentials. Kept apart, it loses no digits beside them."""
    steps: Int32[Array, ""]
    """The interior point steps that it took."""
    cycle: Bool[Array, " arcs"] | None = None
    """If the program has `unlimited` arcs, a negative cycle of them that was met."""
    direct: Bool[Array, ""] | bool = False
    """Whether flow was only ever sent where it paid, so that none goes round for nothing."""
