"""The multifrontal factorisation and its sweeps over padded levels, for a GPU.

Every loop is counted, and a front gathers from its children, so the host never waits for the
device and no two fronts write to one place.

With A a front's block on its eliminated vertices and C their conductances to its boundary, its
panel is a `root` with `rootᵀ root = A⁺`, above `C A⁺`. So each sweep is one product a batch.
"""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Float64, Int32

from ..runtime.arrays import add_at, take
from ..tree import SeparatorTree
from ._batches import Batch, visit_batches
from ._eliminate import eliminate, inverse_root, product
from ._fused import fused_inverse_root


def empty_factor(tree: SeparatorTree, dtype: DTypeLike) -> Float64[Array, " entries"]:
    """The factor is float64 whatever the weights are: rounded, it is no longer a Laplacian's."""
    return jnp.zeros(tree.starts.panel[-1], float)


def factorise(
    tree: SeparatorTree,
    weights: Float[Array, " arcs"],
    ground: Float[Array, " nodes"],
    storage: Float64[Array, " entries"] | None = None,
) -> Float64[Array, " entries"]:
    """Factor `Bᵀ diag(weights) B + diag(ground)`. Updates keep the dtype of the weights.

    The panels start as the arcs' conductances, so nothing in `storage` is read. XLA gives its
    place to the new factor.
    """

    def visit(batch: Batch, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (factor, updates), f = state, batch.eliminated

        def assembled(own: Array, rows: slice, columns: slice) -> Array:
            addresses = (
                child.row[:, rows, None] + child.column[:, None, columns]
                for child in batch.tables.children
            )
            return _extend_add(own, updates, addresses)

        panels = assembled(batch.panels.read(factor).astype(weights.dtype), np.s_[:], np.s_[:f])
        root, coupling, fill = eliminate(panels[:, :f], panels[:, f:], factor.dtype, _invert)
        panels = jnp.concatenate([root, product(coupling, root, 2, 1)], 1)
        update = assembled(fill, np.s_[f:], np.s_[f:])
        return batch.panels.write(factor, panels), batch.updates.write(updates, update)

    starts = tree.starts
    conductances = jnp.concatenate([weights, ground.astype(weights.dtype)]).astype(float)
    factor = add_at(jnp.zeros_like(conductances, shape=starts.panel[-1]), tree.entry, conductances)
    return visit_batches(tree, visit, (factor, jnp.zeros_like(weights, shape=starts.update[-1])))[0]


def sweep(
    tree: SeparatorTree, factor: Float64[Array, " entries"], demand: Float64[Array, " nodes"]
) -> Float64[Array, " nodes"]:
    """The potentials that route a demand. A component with no ground has its last node at zero."""

    def up(batch: Batch, slots: Array) -> Array:
        """Pass the demand on to the boundary, and keep `root @ demand`."""
        addresses = (child.slot[:, None] + child.column for child in batch.tables.children)
        vector, f = _extend_add(batch.slots.read(slots), slots, addresses), batch.eliminated
        passed = jnp.pad(vector[:, f:], ((0, 0), (f, 0)))
        moved = product(batch.panels.read(factor), vector[:, :f], 2, 1)
        return batch.slots.write(slots, passed + moved)

    def down(batch: Batch, slots: Array) -> Array:
        """Extend the boundary's potentials into the front."""
        kept, known = batch.slots.read(slots)[:, : batch.eliminated], batch.tables.boundary
        vector = jnp.concatenate([kept, take(slots, known)], 1)
        potentials = product(vector, batch.panels.read(factor), 1, 1)
        return batch.slots.write(slots, jnp.pad(potentials, ((0, 0), (0, known.shape[1]))))

    slots = visit_batches(tree, up, take(jnp.pad(demand, (0, 1)), tree.node))
    return take(visit_batches(tree, down, slots, downward=True), tree.slot)


def _invert(table: Float[Array, "width f f+1"]) -> Float[Array, "width f f"]:
    """A CPU would compile each term of a fused block on its own, and gain nothing."""
    return lax.platform_dependent(table, cpu=inverse_root, default=fused_inverse_root)


def _extend_add(own: Array, flat: Array, addresses: Iterable[Int32[Array, "..."]]) -> Array:
    """Add to the leading fronts what each of their children has left in `flat`.

    An absent row has a negative address, which finds the zero that `flat` begins with.
    """
    total = own.ravel()
    for address in addresses:
        values = take(flat, jnp.maximum(address, 0)).ravel()
        total += jnp.pad(values, (0, total.size - values.size))
    # Without the barrier XLA makes a kernel of each gather, or repeats the sum in each user.
    return lax.optimization_barrier(total).reshape(own.shape)
