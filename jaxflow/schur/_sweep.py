"""The two sweeps of the block Cholesky factor over the separator tree (Section 4.1)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cholesky import Batch, product, visit_batches
from ..runtime.arrays import add_at, take
from ..tree import SeparatorTree

Root = Float[Array, "width f f"]
Coupling = Float[Array, "width b f"]
Inside = Float[Array, "width f *vectors"]
Boundary = Float[Array, "width b *vectors"]


def condense(root: Root, coupling: Coupling, demand: Inside) -> tuple[Inside, Boundary]:
    """Forward substitution in some fronts: `root @ demand`, and the demand that they pass up."""
    kept = product(root, demand, 2, 1)
    return kept, product(coupling, kept, 2, 1)


def extend(root: Root, coupling: Coupling, kept: Inside, boundary: Boundary) -> Inside:
    """The transpose of `condense`: the potentials inside some fronts, from their boundaries'."""

    def transposed(matrix: Array, values: Array) -> Array:
        # Contracting the middle axis of the left operand is several times slower.
        if values.ndim == 2:
            return product(values, matrix, 1, 1)
        return product(matrix.mT, values, 2, 1)

    return transposed(root, kept + transposed(coupling, boundary))


def sweep(
    tree: SeparatorTree, factor: Float[Array, " entries"], demand: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    """The potentials that route a demand. A component with no ground has its last node at zero."""

    def up(batch: Batch, slots: Array) -> Array:
        # Multiplying by the whole panel twice is quicker than copying out its two blocks.
        panel, f = batch.panels.read(factor), batch.eliminated
        kept = product(panel, batch.slots.read(slots)[:, :f], 2, 1)
        passed = product(panel, kept[:, :f], 2, 1)[:, f:]
        return add_at(batch.slots.write(slots, kept), batch.tables.boundary, passed)

    def down(batch: Batch, slots: Array) -> Array:
        panel, f, known = batch.panels.read(factor), batch.eliminated, batch.tables.boundary
        kept = batch.slots.read(slots)[:, :f]
        kept += product(jnp.pad(take(slots, known), ((0, 0), (f, 0))), panel, 1, 1)
        beyond = (0, 0), (0, known.shape[1])
        return batch.slots.write(
            slots, jnp.pad(product(jnp.pad(kept, beyond), panel, 1, 1), beyond)
        )

    condensed = visit_batches(tree, up, take(jnp.pad(demand, (0, 1)), tree.node))
    return take(visit_batches(tree, down, condensed.at[0].set(0), downward=True), tree.slot)
