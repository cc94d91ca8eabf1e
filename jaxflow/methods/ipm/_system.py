"""The parts of a Newton system, as the stages of a step hand them on."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, Float64, Int32

from ...network import drop
from ._passes import Arcs, Ends

_Nodes = Float64[Array, " nodes"]
_Scalar = Float[Array, ""]
_Marks = Bool[Array, "*blocks arcs"]
_Wide = Float64[Array, "*blocks arcs"]
_SIGNS = np.array([[1], [-1]], np.float32)


class Given(NamedTuple):
    """What a step only reads of a shard's arcs."""

    tail: Ends
    head: Ends
    cost: _Wide
    live: _Marks
    """The others keep their flow."""
    capped: _Marks | None = None
    """The arcs that have an upper bound, unless all the live ones do."""
    limits: tuple[_Wide, _Wide] | None = None
    """How far below and above zero the bounds lie, unless the supply allows for the flow."""
    floored: _Marks | None = None
    """The arcs that have a lower bound, unless all the live ones do."""
    parabola: tuple[_Wide, _Wide] | None = None
    """The slope and the curvature of a convex cost."""

    @property
    def present(self) -> tuple[_Marks, _Marks]:
        low, high = (self.live if marks is None else marks for marks in (self.floored, self.capped))
        return low, high

    def drop(self, potential: _Nodes, dtype: DTypeLike = float) -> Arcs:
        """The tail's potential minus the head's."""
        drops = drop(self, potential).astype(dtype)
        return drops if drops.ndim == self.live.ndim else drops[..., None, :] * _SIGNS


class Bound(NamedTuple):
    """One side of some arcs. With no limit, the slack is infinite and the dual zero."""

    slack: Arcs
    dual: Arcs


class Shard(NamedTuple):
    """What a step changes. All but the bounds is work space, kept since fresh memory is dear."""

    bounds: tuple[Bound, Bound]
    weights: Arcs
    reduced: Arcs
    aims: tuple[Arcs, Arcs]
    change: Arcs
    """The latest Δflow."""
    outflow: _Nodes

    @classmethod
    def of(cls, lower: Bound, upper: Bound, nodes: int) -> "Shard":
        empty = jnp.zeros_like(lower.slack)
        return cls((lower, upper), empty, empty, (empty, empty), empty, jnp.zeros(nodes, float))


class System(NamedTuple):
    """The rest of the Newton system."""

    potential: _Nodes
    """Empty if the costs are already reduced."""
    supply: _Nodes
    barrier: _Scalar
    """μ: the mean product of slack and dual."""
    bounds: _Scalar
    """How many products that is the mean of."""
    target: _Scalar | float
    """The final μ."""
    ground: _Scalar | float
    proximal: _Scalar | float
    flow_scale: _Scalar
    long_enough: _Scalar | float = 0.0
    """A step of this length gets no further centrality corrector."""


class Rules(NamedTuple):
    """How bold a step is."""

    to_boundary: float
    clipped: float = 0
    """A step up to this long may hold a few arcs back, so that they do not block all the others.
    Their slacks and duals then lose no more than this share."""
    beyond_safe: float = 1
    """Such a step is at most this many times the one that holds no arc back, for arcs that are left
    far behind never catch up."""
    correctors: int = 0
    """The most centrality correctors, which follow Mehrotra's while the step is short."""
    refinements: int = 0
    """The most rounds of iterative refinement. They exclude centrality correctors."""
    rounded: bool = False
    """Whether float64 weights are factored as float32, which is quicker. A millionth of the demand
    is then misrouted, and left for the next step."""
    counts_undecided: bool = False
    """Whether to count the arcs that are not yet plainly basic or plainly at a bound."""


class Course(NamedTuple):
    """A direction, but for its values on the arcs."""

    potential: _Nodes
    primal_length: _Scalar
    dual_length: _Scalar
    barrier: _Scalar
    """The μ that it aims at."""
    distance: _Scalar
    """The largest relative change of a slack or a dual that the predictor called for."""
    largest_flow: _Scalar
    """Before the step."""
    solves: Int32[Array, ""]
    unfinished: Bool[Array, ""]
    finite: Bool[Array, ""]
    """If not, the step changes nothing."""


def products_of(given: Given, bounds: Sequence[Bound]) -> Arcs:
    """Each arc's products of slack and dual, added up."""
    low, high = (
        jnp.where(present, side.slack * side.dual, 0)
        for present, side in zip(given.present, bounds, strict=True)
    )
    return low + high


def flow_of(given: Given, bounds: Sequence[Bound]) -> _Wide:
    """Read from the nearer bound, whose slack is the more accurate."""
    down, up = (side.slack for side in bounds)
    if given.limits is None:
        return jnp.zeros(down.shape, float)
    below, above = given.limits
    return jnp.where(given.live, jnp.where(down <= up, down - below, above - up), 0)
