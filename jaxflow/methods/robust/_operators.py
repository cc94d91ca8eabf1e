"""The tree operator M of the slack (Section 7.1) and of the flow (Appendix C), front by front.

The slack's edge operator extends potentials harmonically from a front's boundary, as a sweep of
the factor does. The flow's first corrects them for a sampled complement. With exact complements
the two are one.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float64, Int32

from ...runtime.arrays import take
from ...schur import (
    Chunk,
    Mismatch,
    condense,
    extend,
    mismatch_of,
    panels,
    read_runs,
    reroute,
    reroute_transposed,
)
from ._addresses import spare_row
from ._centrality import Pull
from ._state import Frame, Implicit

SIGNS = np.array([-1.0, 1.0])
"""The flow loses the projection of the direction, and the slack gains it."""
FLOW = np.array([1.0, 0.0])
"""The direction itself goes to the flow alone."""


def edge_operator(
    frame: Frame,
    state: Implicit,
    chunk: Chunk,
    boundary: Float64[Array, "width b operators channels"],
    coefficient: Float64[Array, "width channels"],
) -> Float64[Array, "width f+b operators channels"]:
    """Algorithm 5, lines 6 and 10: `c z_step` on F_H, plus M_(H,P) of the parent's potentials."""
    f, b = frame.shape(chunk.kind)
    width, _, *vectors = boundary.shape
    if (mismatch := state.projected.mismatch[chunk.kind]) is not None:
        own = Mismatch(*(take(table, chunk.places) for table in mismatch))
        boundary = boundary.at[:, :, 0].set(reroute(own, boundary[:, :, 0]))
    kept = read_runs(state.projected.solved, frame.first_rows(chunk), f)[:, :, :1, None]
    kept = jnp.broadcast_to(kept * coefficient[:, None, None], (width, f, *vectors))
    root, coupling = panels(frame.tree, state.schur.factor, chunk)
    inside = extend(root, coupling, kept.reshape(width, f, -1), boundary.reshape(width, b, -1))
    return jnp.concatenate([inside.reshape(kept.shape), boundary], 1)


def edge_operator_transposed(
    frame: Frame, state: Implicit, chunk: Chunk, load: Float64[Array, "width f+b columns"]
) -> tuple[Float64[Array, "width f columns"], Float64[Array, "width b columns"], Mismatch | None]:
    """PartialProject (Algorithm 4, line 21): what the fronts keep, and what they pass up."""
    f, _ = frame.shape(chunk.kind)
    root, coupling = panels(frame.tree, state.schur.factor, chunk)
    kept, passed = condense(root, coupling, load[:, :f])
    passed += load[:, f:]
    if state.projected.mismatch[chunk.kind] is None:
        return kept, passed, None
    mismatch = mismatch_of(frame.tree, state.schur, chunk, coupling)
    flow = slice(1, 1 + frame.constants.sketch_width)
    rerouted = reroute_transposed(mismatch, passed[:, :, flow])
    return kept, passed.at[:, :, flow].set(rerouted), mismatch


def leaf_operator(
    drop: Float64[Array, "some operators channels"],
    coefficient: Float64[Array, " channels"],
    pull: Pull,
) -> Float64[Array, "some 2 channels"]:
    """Algorithm 5, line 13: from B x, the flow's `c v - W^½ B x` and the slack's `W^½ B x`."""
    scale, direction = (values[:, None, None] for values in pull)
    return SIGNS[:, None] * scale * drop + direction * (FLOW[:, None] * coefficient)


def drop_across(
    potential: Float64[Array, "rows operators channels"], ends: Int32[Array, "some 2"]
) -> Float64[Array, "some operators channels"]:
    return take(potential, ends[:, 0]) - take(potential, ends[:, 1])


def parent_rows(frame: Frame, chunk: Chunk) -> Int32[Array, "width b"]:
    """The rows that the fronts' boundary vertices have in their parents."""
    links = frame.links
    parent = take(links.parent, chunk.fronts)[:, None]
    rows = take(frame.addresses.first_row, parent) + take(links.positions[chunk.kind], chunk.places)
    return jnp.where(parent < links.none, rows, spare_row(frame.tree))
