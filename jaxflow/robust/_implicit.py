"""Move, Reweight and Exact for the implicit vectors y + M z (Algorithms 4, 5, 6, 9 and 10).

A move only adds to the coefficient c. *Settling* a front pushes the z that has gathered since
its last visit through its operator. Once a path from the root is settled, no stored value
depends on the operators along it, so they can be replaced.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64, Int32

from .._arrays import add_at, take
from ..laplacian import _dynamic
from ..laplacian._cells import NOWHERE
from ..laplacian._eliminate import product
from ..laplacian._links import iota
from ..laplacian._paths import Chunk, chunk_of, fronts_above, fronts_of, visit_fronts
from ._addresses import spare_row
from ._centrality import Pull, displaced, pull
from ._operators import Mismatch, condense, extend, mismatch_of, reroute, reroute_transposed
from ._reduction import Point, Scalar
from ._state import (
    Approximation,
    Frame,
    Implicit,
    Projected,
    Settled,
    before_writing,
    closing,
    current,
)

Indices = Int32[Array, " some"]
Changes = Float64[Array, "some 2 channels"]

# The flow loses the projection of the direction, and the slack gains it.
_SIGNS = np.array([-1.0, 1.0])


def move(state: Implicit, length: Scalar) -> Implicit:
    """`f += h W^½ v⊥` and `s += t̄ h W^-½ v∥`, in constant time."""
    clock = jnp.where(closing(state), 0, state.clock) + length
    return state._replace(clock=clock, step=state.step + 1)


def settle(
    frame: Frame, state: Implicit, kind: int, front: Int32[Array, ""]
) -> tuple[Settled, Float64[Array, "2 channels sketch"]]:
    """Bring up to date a front whose parent is, and give its subtree's sketches."""
    tree, links, first_row = frame.tree, state.schur.links, frame.addresses.first_row
    old, projected = state.settled, state.projected
    f, b = tree.classes[kind].eliminated, tree.classes[kind].boundary.shape[2]
    start = take(first_row, front)

    def rows(table: Array, skip: int, count: int) -> Array:
        return lax.dynamic_slice_in_dim(table, start + skip, count, allow_negative_indices=False)

    def read() -> Settled:
        chunk = chunk_of(links, kind, front[None])
        valid = current(state, take(old.stamp, front))
        above = _parent_rows(frame, chunk)[0]
        received = take(old.potential, above)
        pending = received - jnp.where(valid, rows(old.received, f, b), 0)
        elapsed = state.clock - jnp.where(valid, take(old.clock, front), 0)

        boundary = pending
        if (mismatch := projected.mismatch[kind]) is not None:
            own = Mismatch(*(take(table, chunk.places) for table in mismatch))
            boundary = pending.at[:, 0].set(reroute(own, pending[None, :, 0])[0])
        panels = _dynamic.panels(tree, state.schur.factor, chunk)
        inside = extend(*panels, boundary.reshape(1, b, -1)).reshape(f, *pending.shape[1:])
        inside += rows(projected.solved, 0, f)[:, :1, None] * elapsed
        potential = jnp.where(valid, rows(old.potential, 0, f + b), 0)

        passed = rows(projected.solved, f, b)[:, 1:].reshape(b, pending.shape[1], -1)
        sketch = jnp.where(valid[:, None], take(old.sketch, front), 0)
        sketch += _SIGNS[:, None, None] * product(
            pending.swapaxes(0, 1), passed.swapaxes(0, 1), 1, 1
        )
        sketch += elapsed[:, None] * take(projected.rate, front)[:, None]
        return Settled(
            potential + jnp.concatenate([inside, boundary]),
            received,
            state.clock[None],
            state.step[None],
            sketch[None],
        )

    new = before_writing(state, read)
    places = start, start + f, front, front, front
    settled = (
        lax.dynamic_update_slice_in_dim(table, values, place, 0, allow_negative_indices=False)
        for table, values, place in zip(old, new, places, strict=True)
    )
    return Settled(*settled), new.sketch[0]


def changes(frame: Frame, state: Implicit, index: Indices) -> Changes:
    """How far coordinates of settled fronts have moved in each channel since their last update."""
    known = state.approximation
    valid = current(state, take(known.stamp, index))[:, None]
    own = Pull(*(take(values, index) for values in known.pull))
    return _leaf_operator(frame, state, index, own) - jnp.where(valid, take(known.offset, index), 0)


def exact(frame: Frame, state: Implicit) -> Point:
    """The flow and the slack themselves, once all fronts are settled."""
    known = state.approximation
    total = changes(frame, state, iota(frame.live.size))[:, :, 0]
    return displaced(known.point, known.pull.scale, state.barrier, *total.T)


def update(frame: Frame, state: Implicit, index: Indices) -> Implicit:
    """Set f̄ and s̄ to f and s at coordinates of settled fronts, and renew their w and v.

    Neither f nor s changes. Indices are distinct, and those past the last coordinate are padding.
    Their fronts must be given to `reweight` before the next move.
    """
    state = _approximate(frame, state, index)
    edge, weights = _edges(frame, state, index)
    cell = jnp.where(edge < 0, NOWHERE, take(state.schur.layout.cell, jnp.maximum(edge, 0)))
    return state._replace(schur=_dynamic._store(state.schur, cell, weights))


def reweight(frame: Frame, state: Implicit, index: Indices) -> Implicit:
    """Renew the operators, z_step and the sketches above the fronts of some coordinates.

    This is the paper's Reweight, together with the change of direction in its Move.
    """
    tree, links = frame.tree, state.schur.links
    edge, weights = _edges(frame, state, index)
    state = state._replace(schur=_dynamic.reweight(tree, state.schur, edge, weights))

    listed = fronts_above(tree, links, fronts_of(links, edge))
    projected, sketch = visit_fronts(
        tree,
        links,
        listed,
        lambda chunk, carry: _project(frame, state, chunk, *carry),
        (state.projected, state.settled.sketch),
        index.size,
    )
    rows = jnp.where(listed < links.none, take(frame.addresses.first_row, listed + 1), 0)
    rows -= jnp.where(listed < links.none, take(frame.addresses.first_row, listed), 0)
    return state._replace(
        projected=projected,
        settled=state.settled._replace(sketch=sketch),
        work=state.work._replace(factored_rows=state.work.factored_rows + rows.sum()),
    )


def _edges(frame: Frame, state: Implicit, index: Indices) -> tuple[Indices, Array]:
    """The coordinates' edges in the Laplacian, or -1, and the weights of those."""
    edge = frame.addresses.edge.at[index].get(mode="fill", fill_value=-1)
    scale, safe = state.approximation.pull.scale, jnp.maximum(edge, 0)
    second_spoke = jnp.where(
        edge < frame.tree.num_arcs, 0, take(scale, safe + frame.tree.num_nodes)
    )
    return edge, take(scale, safe) ** 2 + second_spoke**2


def _leaf_operator(frame: Frame, state: Implicit, index: Indices, own: Pull) -> Changes:
    """`c v - W^½ B x` for the flow and `W^½ B x` for the slack, with x the front's potentials."""
    ends = take(state.settled.potential, take(frame.addresses.ends, index))
    parallel = own.scale[:, None, None] * (ends[:, 0] - ends[:, -1])
    return jnp.stack([own.direction[:, None] * state.clock - parallel[:, 0], parallel[:, -1]], 1)


def _approximate(frame: Frame, state: Implicit, index: Indices) -> Implicit:
    """Write the coordinates' new values, and hand the differences to their fronts."""
    known, projected, count = state.approximation, state.projected, frame.live.size
    used, safe = index < count, jnp.minimum(index, count - 1)

    def read() -> tuple[Approximation, Array, Array, Scalar]:
        point, old = jax.tree.map(lambda values: take(values, safe), (known.point, known.pull))
        moved = changes(frame, state, safe)
        point = displaced(point, old.scale, state.barrier, *moved[:, :, 0].T)
        new = pull(point, used, state.barrier, frame.constants.sharpness)
        stamp = jnp.full_like(index, state.step)

        signs = take(frame.signs, safe).astype(float)
        demand = new.scale * new.direction - old.scale * old.direction
        sketched = (new.scale - old.scale)[:, None] * signs
        load = jnp.column_stack([demand, *[sketched] * state.settled.potential.shape[1]])
        turned = jnp.stack([new.direction - old.direction, jnp.zeros_like(demand)], 1)
        inbox = jnp.concatenate([-moved, turned[:, :, None]], 2)[..., None] * signs[:, None, None]
        return (
            Approximation(point, new, _leaf_operator(frame, state, safe, new), stamp),
            jnp.stack([load, -load], 1),
            inbox,
            jnp.where(used, new.direction**2 - old.direction**2, 0).sum(),
        )

    new, load, inbox, energy = before_writing(state, read)
    ends = jnp.where(used[:, None], take(frame.addresses.ends, safe), projected.load.shape[0])
    front = jnp.where(used, take(frame.addresses.front, safe), projected.inbox.shape[0])
    return state._replace(
        approximation=jax.tree.map(
            lambda old, new: old.at[index].set(new, mode="drop"), known, new
        ),
        projected=projected._replace(
            load=add_at(projected.load, ends, load), inbox=add_at(projected.inbox, front, inbox)
        ),
        energy=state.energy + energy,
    )


def _project(
    frame: Frame, state: Implicit, chunk: Chunk, old: Projected, sketch: Array
) -> tuple[Projected, Array]:
    """Apply the new transposed operators of some fronts, and pass the differences up."""
    tree, kind, width = frame.tree, chunk.kind, frame.constants.sketch_width
    f, b = tree.classes[kind].eliminated, tree.classes[kind].boundary.shape[2]
    spare, lanes = spare_row(tree), chunk.fronts.size
    rows = jnp.minimum(take(frame.addresses.first_row, chunk.fronts)[:, None] + iota(f + b), spare)

    def read() -> tuple[Array, Array, Array, Mismatch | None]:
        root, coupling = _dynamic.panels(tree, state.schur.factor, chunk)
        load = take(old.load, rows)
        kept, passed = condense(root, coupling, load[:, :f], load[:, f:])
        mismatch = None
        if old.mismatch[kind] is not None:
            mismatch = mismatch_of(tree, state.schur, chunk, coupling)
            flow = np.s_[:, :, 1 : 1 + width]
            passed = passed.at[flow].set(reroute_transposed(mismatch, passed[flow]))
        step = product(root, kept[:, :, :1], 1, 1)
        inside = jnp.concatenate([step, kept[:, :, :1] * kept[:, :, 1:]], 2)
        solved = jnp.concatenate([inside, passed], 1)
        difference = solved - take(old.solved, rows)
        rate = _SIGNS[:, None] * difference[:, :f, 1:].sum(1).reshape(lanes, -1, width)
        inbox = take(old.inbox, chunk.fronts).at[:, :, -1].add(rate)
        return solved, difference[:, f:], inbox, mismatch

    solved, passed, inbox, mismatch = before_writing(state, read)

    def live(index: Array) -> Array:
        return jnp.where(chunk.live.reshape(-1, *[1] * (index.ndim - 1)), index, NOWHERE)

    mismatches = list(old.mismatch)
    mismatches[kind] = jax.tree.map(
        lambda table, new: table.at[live(chunk.places)].set(new, mode="drop"),
        old.mismatch[kind],
        mismatch,
    )
    fronts, parents = live(chunk.fronts), live(take(state.schur.links.parent, chunk.fronts))
    # Multiplying, where zeros would do, orders this write after the read.
    emptied = old.inbox.at[fronts].set(0 * inbox, mode="drop")
    projected = Projected(
        load=add_at(old.load, live(_parent_rows(frame, chunk)), passed),
        solved=old.solved.at[live(rows)].set(solved, mode="drop"),
        rate=add_at(old.rate, fronts, inbox[:, :, -1]),
        inbox=add_at(emptied, parents, inbox),
        mismatch=tuple(mismatches),
    )
    return projected, add_at(sketch, fronts, inbox[:, :, :-1])


def _parent_rows(frame: Frame, chunk: Chunk) -> Int32[Array, "width b"]:
    links = frame.blank.links
    parent = take(links.parent, chunk.fronts)[:, None]
    rows = take(frame.addresses.first_row, parent) + take(links.positions[chunk.kind], chunk.places)
    return jnp.where(parent < links.none, rows, spare_row(frame.tree))
