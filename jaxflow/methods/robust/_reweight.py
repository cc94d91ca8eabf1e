"""New values of f̄ and s̄, and all that follows from them (Algorithms 4, 6, 9 and 10).

`update` works on the coordinates, and `reweight` on the tree paths above them. Neither changes
f or s, and both need those paths to be settled.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float64, Int32

from ...cholesky import product
from ...runtime.arrays import add_at, take
from ...schur import (
    Chunk,
    Mismatch,
    fronts_above,
    iota,
    read_runs,
    recompute,
    store,
    visit_fronts,
    write_runs,
)
from ...tree import NOWHERE
from ._addresses import Tiles
from ._centrality import Pull, displaced, pull
from ._implicit import Changes, changes, leaves
from ._operators import SIGNS, edge_operator_transposed, leaf_operator, parent_rows
from ._reduction import Scalar
from ._state import Approximation, Frame, Implicit, Projected, before_writing, counted


def update(frame: Frame, state: Implicit, tiles: Tiles) -> Implicit:
    """Set f̄ and s̄ to f and s at some distinct coordinates, and renew their w, v and y.

    This is Algorithm 7, lines 29 and 30. `reweight` must follow before the next move.
    """
    known, projected, count = state.approximation, state.projected, frame.live.size
    index, member = tiles.ravel(), tiles.min(1)
    used, safe = index < count, jnp.minimum(index, count - 1)

    def read() -> tuple[Approximation, Array, Array, Scalar]:
        point = jax.tree.map(lambda values: take(values, safe), known.point)
        found = leaves(frame, state, safe)
        old, moved = found.pull, changes(state, found)
        point = displaced(point, old.scale, state.barrier, *moved[:, :, 0].T)
        new = pull(point, used, state.barrier, frame.constants.sharpness)
        # Algorithm 6, line 19: y cancels the new M z, so every window starts again from zero.
        offset = -leaf_operator(found.drop, state.windows.coefficient, new)
        stamp = jnp.full_like(index, state.windows.step)
        signs = take(frame.signs, safe).astype(float)
        return (
            Approximation(point, new, offset, stamp),
            _load_change(old, new, signs, state.settled.potential.shape[1]),
            _sketch_change(jnp.where(used[:, None], signs, 0), moved, old, new, len(tiles)),
            jnp.where(used, new.direction**2 - old.direction**2, 0).sum(),
        )

    new, load, inbox, energy = before_writing(state, read)
    known = jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), known, new)
    ends = jnp.where(used[:, None], take(frame.addresses.ends, safe), NOWHERE)
    front = frame.addresses.front.at[member].get(mode="fill", fill_value=NOWHERE)
    return state._replace(
        approximation=known,
        projected=projected._replace(
            load=add_at(projected.load, ends, load), inbox=add_at(projected.inbox, front, inbox)
        ),
        schur=store(state.schur, *_weights(frame, known.pull, index)),
        stale=state.stale.at[front].set(True, mode="drop"),
        energy=state.energy + energy,
    )


def _load_change(
    old: Pull, new: Pull, signs: Float64[Array, "some sketch"], operators: int
) -> Float64[Array, "some 2 columns"]:
    """The change of `Bᵀ W^½ [v, Φᵀ]` at each tail and head (Algorithm 4, lines 36 and 52)."""
    demand = new.scale * new.direction - old.scale * old.direction
    load = jnp.column_stack([demand, *[(new.scale - old.scale)[:, None] * signs] * operators])
    return jnp.stack([load, -load], 1)


def _sketch_change(
    signs: Float64[Array, "some sketch"], moved: Changes, old: Pull, new: Pull, tiles: int
) -> Float64[Array, "tiles 2 channels+1 sketch"]:
    """Each tile's sketches lose what its coordinates had moved, and the flow's rate gains Φ Δv."""
    turned = jnp.pad((new.direction - old.direction)[:, None, None], ((0, 0), (0, 1), (0, 0)))
    terms = jnp.concatenate([-moved, turned], 2).reshape(tiles, len(signs) // tiles, -1)
    summed = product(terms.mT, signs.reshape(*terms.shape[:2], -1), 2, 1)
    return summed.reshape(tiles, 2, -1, signs.shape[1])


def _weights(
    frame: Frame, known: Pull, index: Int32[Array, " some"]
) -> tuple[Int32[Array, " some"], Float64[Array, " some"]]:
    """The coordinates' edges in the Laplacian, or -1, and the weights of those."""
    edge = frame.addresses.edge.at[index].get(mode="fill", fill_value=-1)
    safe, tree = jnp.maximum(edge, 0), frame.tree
    second_spoke = known.scale.at[safe + tree.num_nodes].get(mode="clip")
    return edge, take(known.scale, safe) ** 2 + jnp.where(edge < tree.num_arcs, 0, second_spoke**2)


def reweight(frame: Frame, state: Implicit) -> Implicit:
    """Renew the Schur complements, z_step and the sketches above the updated coordinates.

    This is Algorithm 4, lines 40 to 46, together with the change of direction in lines 53 to 57.
    Each front is visited once, however many turns `update` took.
    """
    tree, links = frame.tree, frame.links
    listed = fronts_above(tree, links, jnp.where(state.stale, iota(links.none + 1), links.none))
    state = state._replace(schur=recompute(tree, state.schur, listed, frame.buffer))

    def visit(
        chunk: Chunk, carry: tuple[Projected, Array, Array]
    ) -> tuple[Projected, Array, Array]:
        projected, sketch, rows = carry
        return *_project(frame, state, chunk, projected, sketch), rows + frame.rows(chunk)

    start = state.projected, state.settled.sketch, jnp.int32(0)
    projected, sketch, rows = visit_fronts(tree, links, listed, visit, start, frame.buffer)
    return counted(state, factored_rows=rows, updates=1)._replace(
        projected=projected,
        settled=state.settled._replace(sketch=sketch),
        stale=jnp.zeros_like(state.stale),
    )


def _project(
    frame: Frame, state: Implicit, chunk: Chunk, old: Projected, sketch: Array
) -> tuple[Projected, Array]:
    """Apply the new transposed operators of some fronts, and pass the differences up."""
    (f, b), start = frame.shape(chunk.kind), frame.first_rows(chunk)

    def read() -> tuple[Array, Array, Array, Mismatch | None]:
        load = read_runs(old.load, start, f + b)
        kept, passed, mismatch = edge_operator_transposed(frame, state, chunk, load)
        # Row by row, these products sum to Φ M z_step for the part of z_step on F_H.
        inside = jnp.concatenate([kept[:, :, :1], kept[:, :, :1] * kept[:, :, 1:]], 2)
        solved = jnp.concatenate([inside, passed], 1)
        difference = solved - read_runs(old.solved, start, f + b)
        rate = difference[:, :f, 1:].sum(1).reshape(start.size, -1, frame.constants.sketch_width)
        inbox = take(old.inbox, chunk.fronts).at[:, :, -1].add(SIGNS[:, None] * rate)
        return solved, difference[:, f:], inbox, mismatch

    solved, passed, inbox, mismatch = before_writing(state, read)
    mismatches = list(old.mismatch)
    mismatches[chunk.kind] = jax.tree.map(
        lambda table, new: write_runs(table, chunk.places, new[:, None], chunk),
        old.mismatch[chunk.kind],
        mismatch,
    )
    fronts = jnp.where(chunk.live, chunk.fronts, NOWHERE)
    parents = jnp.where(chunk.live, take(frame.links.parent, chunk.fronts), NOWHERE)
    above = jnp.where(chunk.live[:, None], parent_rows(frame, chunk), NOWHERE)
    # Multiplying, where zeros would do, orders this write after the read.
    emptied = write_runs(old.inbox, chunk.fronts, 0 * inbox[:, None], chunk)
    projected = Projected(
        load=add_at(old.load, above, passed),
        solved=write_runs(old.solved, start, solved, chunk),
        rate=add_at(old.rate, fronts, inbox[:, :, -1]),
        inbox=add_at(emptied, parents, inbox),
        mismatch=tuple(mismatches),
    )
    return projected, add_at(sketch, fronts, inbox[:, :, :-1])
