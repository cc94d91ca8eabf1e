"""The implicit flow and slack between two restarts, with their sketches.

What is kept is *change*, in the local norms: `W^-½ Δf` and `W^½ Δs / t̄`, along an axis of
length two. It is kept for each channel of `_windows`.

An axis of *operators* is the flow's and the slack's, or one for both if no complement is sampled.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float64, Int8, Int32, Int64, UInt32

from ...runtime.arrays import take
from ...runtime.stages import stage
from ...schur import Chunk, DynamicSchur, Links, Mismatch, allocate
from ...tree import SeparatorTree
from ._addresses import TILE, Addresses, address, spare_row
from ._centrality import Pull
from ._constants import Constants
from ._reduction import PathPoint, Scalar
from ._windows import Windows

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

    @property
    def threshold(self) -> float:
        return self.constants.threshold(self.live.size)

    @property
    def buffer(self) -> int:
        return self.constants.buffer_size(self.live.size)

    @property
    def buffer_tiles(self) -> int:
        return -(-self.buffer // TILE)

    @property
    def links(self) -> Links:
        return self.blank.links

    def shape(self, kind: int) -> tuple[int, int]:
        """The eliminated and the boundary rows of a class."""
        return self.tree.shapes[kind].eliminated, self.tree.shapes[kind].boundary

    def first_rows(self, chunk: Chunk) -> Int32[Array, " width"]:
        """Safe to read by in padding lanes too."""
        return take(self.addresses.first_row, self.links.first_front[chunk.kind] + chunk.places)

    def rows(self, chunk: Chunk) -> Int32[Array, ""]:
        return chunk.live.sum(dtype=jnp.int32) * sum(self.shape(chunk.kind))


class Approximation(NamedTuple):
    """f̄ and s̄, what follows from them, and the paper's offset y."""

    point: PathPoint
    pull: Pull
    offset: Float64[Array, "coordinates 2 channels"]
    stamp: Int32[Array, " coordinates"]


class Settled(NamedTuple):
    """Each front as it was when z was last pushed through it."""

    potential: Float64[Array, "rows operators channels"]
    """z_sum, with all that the ancestors had pushed down."""
    received: Float64[Array, "rows operators channels"]
    """On boundary rows, the parent's potentials at the time."""
    coefficient: Float64[Array, "fronts+1 channels"]
    """c at the time."""
    stamp: Int32[Array, " fronts+1"]
    sketch: Float64[Array, "fronts+1 2 channels sketch"]
    """Φ times the changes in the subtree."""


class Projected(NamedTuple):
    """The transposed tree operator applied to v (first column) and to Φᵀ (the others)."""

    load: Float64[Array, "rows columns"]
    """The demands of a front's own coordinates and of its children."""
    solved: Float64[Array, "rows columns"]
    """On eliminated rows z_step, short of a last `rootᵀ`, and its sketches; else what goes up."""
    rate: Float64[Array, "fronts+1 2 sketch"]
    """What a unit of c adds to the subtree's sketches through its own part of z_step."""
    inbox: Float64[Array, "fronts+1 2 channels+1 sketch"]
    """Corrections on their way to the root: of the sketches, and last of the rate."""
    mismatch: tuple[Mismatch | None, ...]


class Work(NamedTuple):
    """Counts since the restart. Rows are those of the padded fronts."""

    searches: Int64[Array, ""]
    """The steps in which the gate opened."""
    updates: Int64[Array, ""]
    """The steps that changed some coordinate, and the restart."""
    examined: Int64[Array, ""]
    changed: Int64[Array, ""]
    sampled_rows: Int64[Array, ""]
    factored_rows: Int64[Array, ""]
    swept_rows: Int64[Array, ""]


class Implicit(NamedTuple):
    approximation: Approximation
    settled: Settled
    projected: Projected
    schur: DynamicSchur
    stale: Bool[Array, " fronts+1"]
    """The fronts that hold a coordinate updated since the last `reweight`."""
    barrier: Scalar
    """t̄."""
    windows: Windows
    energy: Scalar
    """‖v‖²."""
    speed: Scalar
    """The most that a unit of c moves any coordinate."""
    seed: UInt32[Array, " 2"]
    work: Work


@stage()
def make_frame(
    tree: SeparatorTree, constants: Constants, live: Array, seed: UInt32[ArrayLike, " 2"]
) -> Frame:
    seed = jnp.asarray(seed)
    blank = allocate(tree, jnp.zeros(()), constants.epsilon)
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    bits = jax.random.bits(key, (live.size, constants.sketch_width), jnp.uint8)
    signs = 1 - 2 * (bits & 1).astype(jnp.int8)
    addresses = address(tree, blank.links, live)
    return Frame(tree, constants, live, constants.size(live.sum()), addresses, blank, signs, seed)


def initialise(frame: Frame, point: PathPoint, barrier: Scalar, salt: Int32[Array, ""]) -> Implicit:
    """The structure with every weight at zero. `salt` sets this stretch's random draws apart."""
    tree, width, count = frame.tree, frame.constants.sketch_width, frame.live.size
    rows, fronts, channels = spare_row(tree) + 1, frame.blank.links.none + 1, frame.windows + 1
    mismatch = tuple(
        Mismatch(*jnp.zeros((2, shape.fronts, shape.boundary, shape.boundary)))
        if frame.blank.layout.is_sampled(kind)
        else None
        for kind, shape in enumerate(tree.shapes)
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
        jnp.zeros(fronts, bool),
        barrier,
        Windows(jnp.int32(0), jnp.zeros(channels), jnp.zeros(channels)),
        jnp.zeros(()),
        jnp.zeros(()),
        seed,
        Work(*jnp.zeros(len(Work._fields), jnp.int64)),
    )


def counted(state: Implicit, **amounts: ArrayLike) -> Implicit:
    totals = {name: getattr(state.work, name) + amount for name, amount in amounts.items()}
    return state._replace(work=state.work._replace(**totals))


def before_writing(state: Implicit, read: Callable[[], Result]) -> Result:
    """`read()`, as one operation that ends before any of its results is written.

    XLA copies a whole table unless it can prove that order, and it fuses nothing across a
    conditional.
    """

    def never() -> Result:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(read))

    return lax.cond(state.windows.step >= 0, read, never)
