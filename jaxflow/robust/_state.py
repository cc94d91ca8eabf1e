"""The implicit flow and slack between two restarts, with their sketches.

What is kept is *change*, in the local norms: `W^-½ Δf` and `W^½ Δs / t̄`, along an axis of
length two. A *channel* is a span of time: first since the restart, then since the start of each
dyadic window. Every sum has all channels, and a stamp tells which of them have begun anew since
it was written, so opening a window touches nothing.

An axis of *operators* is the flow's and the slack's, or one for both if no complement is sampled.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int8, Int32, Int64, UInt32

from ..laplacian._dynamic import DynamicSchur, allocate
from ..laplacian._links import iota, num_places
from ..tree import SeparatorTree
from ._addresses import Addresses, address, spare_row
from ._centrality import Pull
from ._constants import Constants
from ._operators import Mismatch
from ._reduction import Point, Scalar

Result = TypeVar("Result")


class Frame(NamedTuple):
    """What stays fixed along a whole path."""

    tree: SeparatorTree
    constants: Constants
    live: Bool[Array, " coordinates"]
    size: Scalar
    addresses: Addresses
    blank: DynamicSchur
    signs: Int8[Array, "coordinates sketch"]
    """The Johnson-Lindenstrauss matrix Φ, transposed and without its factor 1/√w."""
    seed: UInt32[Array, " 2"]

    @property
    def windows(self) -> int:
        return self.constants.windows(self.live.size)


class Approximation(NamedTuple):
    """f̄ and s̄, what follows from them, and the paper's offset y."""

    point: Point
    pull: Pull
    offset: Float64[Array, "coordinates 2 channels"]
    stamp: Int32[Array, " coordinates"]


class Settled(NamedTuple):
    """Each front as it was when z was last pushed through it."""

    potential: Float64[Array, "rows operators channels"]
    """z_sum, with all that the ancestors had pushed down."""
    received: Float64[Array, "rows operators channels"]
    """On boundary rows, the parent's potentials at the time."""
    clock: Float64[Array, "fronts+1 channels"]
    """The coefficient c at the time."""
    stamp: Int32[Array, " fronts+1"]
    sketch: Float64[Array, "fronts+1 2 channels sketch"]
    """Φ times the changes in the subtree."""


class Projected(NamedTuple):
    """The transposed tree operator applied to v (first column) and to Φᵀ (the others)."""

    load: Float64[Array, "rows columns"]
    """The demands of a front's own coordinates and of its children."""
    solved: Float64[Array, "rows columns"]
    """On eliminated rows z_step and its sketches; on boundary rows the load passed up."""
    rate: Float64[Array, "fronts+1 2 sketch"]
    """What a unit of c adds to the subtree's sketches through its own part of z_step."""
    inbox: Float64[Array, "fronts+1 2 channels+1 sketch"]
    """Corrections on their way to the root: of the sketches, and last of the rate."""
    mismatch: tuple[Mismatch | None, ...]


class Work(NamedTuple):
    """Counts since the restart. Rows are those of the padded fronts."""

    sampled_rows: Int64[Array, ""]
    examined: Int64[Array, ""]
    changed: Int64[Array, ""]
    factored_rows: Int64[Array, ""]
    overflows: Int64[Array, ""]


class Implicit(NamedTuple):
    approximation: Approximation
    settled: Settled
    projected: Projected
    schur: DynamicSchur
    barrier: Scalar
    """t̄."""
    clock: Float64[Array, " channels"]
    """The coefficient c: the sum of the step lengths."""
    energy: Scalar
    """‖v‖²."""
    step: Int32[Array, ""]
    seed: UInt32[Array, " 2"]
    work: Work


def make_frame(
    tree: SeparatorTree, constants: Constants, live: Array, seed: UInt32[Array, " 2"]
) -> Frame:
    blank = allocate(tree, jnp.zeros(()), constants.epsilon)
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    bits = jax.random.bits(key, (live.size, constants.sketch_width), jnp.uint8)
    signs = 1 - 2 * (bits & 1).astype(jnp.int8)
    addresses = address(tree, blank.links, live)
    return Frame(tree, constants, live, constants.size(live.sum()), addresses, blank, signs, seed)


def initialise(frame: Frame, point: Point, barrier: Scalar, salt: Int32[Array, ""]) -> Implicit:
    """The structure with every weight at zero. `salt` sets this stretch's random draws apart."""
    tree, width, count = frame.tree, frame.constants.sketch_width, frame.live.size
    rows, fronts, channels = spare_row(tree) + 1, frame.blank.links.none + 1, frame.windows + 1
    mismatch = tuple(
        Mismatch(*jnp.zeros((2, num_places(c), c.boundary.shape[2], c.boundary.shape[2])))
        if frame.blank.layout.is_sampled(kind)
        else None
        for kind, c in enumerate(tree.classes)
    )
    operators = 2 if any(mismatch) else 1
    potential = jnp.zeros((rows, operators, channels))
    load = jnp.zeros((rows, 1 + operators * width))
    seed = frame.seed.at[0].add(salt.astype(jnp.uint32) + 1)
    return Implicit(
        Approximation(
            point,
            Pull(jnp.zeros(count), jnp.zeros(count)),
            jnp.zeros((count, 2, channels)),
            jnp.zeros(count, jnp.int32),
        ),
        Settled(
            potential,
            potential,
            jnp.zeros((fronts, channels)),
            jnp.zeros(fronts, jnp.int32),
            jnp.zeros((fronts, 2, channels, width)),
        ),
        Projected(
            load,
            load,
            jnp.zeros((fronts, 2, width)),
            jnp.zeros((fronts, 2, channels + 1, width)),
            mismatch,
        ),
        eqx.tree_at(lambda schur: schur.numbers.seed, frame.blank, seed),
        barrier,
        jnp.zeros(channels),
        jnp.zeros(()),
        jnp.int32(0),
        seed,
        Work(*jnp.zeros(5, jnp.int64)),
    )


def closing(state: Implicit) -> Bool[Array, " channels"]:
    """The windows that end with this step: those whose length divides its number."""
    levels = iota(state.clock.size - 1)
    return jnp.pad(state.step & ((1 << levels) - 1) == 0, (1, 0))


def current(state: Implicit, stamp: Int32[Array, "*shape"]) -> Bool[Array, "*shape channels"]:
    """The channels in which a sum with this stamp still counts."""
    levels = iota(state.clock.size - 1)
    return stamp[..., None] > jnp.pad(
        (state.step - 1) >> levels << levels, (1, 0), constant_values=-1
    )


def before_writing(state: Implicit, read: Callable[[], Result]) -> Result:
    """`read()`, as one operation that ends before any of its results is written.

    XLA copies a whole table unless it can prove that order, and it fuses nothing across a
    conditional.
    """

    def never() -> Result:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(read))

    return lax.cond(state.step >= 0, read, never)
