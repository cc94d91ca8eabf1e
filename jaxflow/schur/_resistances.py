"""Selected inversion: the resistance across every entry of the factor, from the root down.

Takahashi's recurrence gives the inverse `Z`, but `Z_kk + Z_ll - 2 Z_kl` cancels across a heavy arc,
and everywhere if the ground is weak. So it is written here for the resistances themselves, with the
ground as one more vertex. `R(k, l)` is the variance of `x_k - x_l` in the Gaussian field whose
precision is the matrix, and a front's own potentials are `x = Tᵀ x_∂ + rootᵀ noise`. Each column of
the shares `T` sums to one. With `Y = R_∂∂ T`, and a subscript for a column,

    R(j, k) = Y_jk + |root_k|² - T_k · Y_k / 2                          for j on the boundary,
    R(k, l) = |root_k - root_l|² - (T_k - T_l) · (Y_k - Y_l) / 2        within the front.

A resistance between vertices that nothing joins comes out finite, and means nothing.
This file runs that over padded levels, and `_strip_resistances.py` over strips.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from ..cholesky import product
from ..runtime.arrays import take
from ..tree import SeparatorTree
from ._dynamic import panels
from ._links import Links, by_class, locate, shapes
from ._paths import Chunk, visit_all_fronts, write_runs

_Flat = Float[Array, " entries"]


@partial(jax.jit, static_argnames="holds_shares")
def level_resistances(
    tree: SeparatorTree, links: Links, factor: _Flat, holds_shares: bool
) -> tuple[Float[Array, " arcs"], Float[Array, " nodes"]]:
    """The resistance across each arc, and from each node to the ground.

    Below each `root` the factor holds either the shares or the `coupling`. A front's resistances
    take the shapes of its panel and of its update.
    """
    starts = tree.starts

    def visit(chunk: Chunk, state: tuple[_Flat, _Flat]) -> tuple[_Flat, _Flat]:
        root, shares = panels(tree, factor, chunk)
        shares = shares if holds_shares else product(shares, root, 2, 1)
        known = _on_boundary(tree, links, chunk, *state)
        means = product(known, shares, 2, 1)
        within = (_gaps(root) ** 2).sum(1) - (_gaps(shares) * _gaps(means)).sum(1) / 2
        shift = (root**2).sum(1) - (shares * means).sum(1) / 2
        panel = jnp.concatenate([within, means + shift[:, None]], 1)

        def written(flat: _Flat, first: int, blocks: Array) -> _Flat:
            runs = blocks.reshape(len(blocks), -1)
            return write_runs(flat, int(first) + chunk.places * runs.shape[1], runs, chunk)

        return (
            written(state[0], starts.panel[chunk.kind], panel),
            written(state[1], starts.update[chunk.kind], known),
        )

    empty = jnp.zeros_like(factor), jnp.zeros_like(factor, shape=starts.update[-1])
    table = visit_all_fronts(tree, links, visit, empty, downward=True)[0]
    found = table.at[tree.entry].get(mode="fill", fill_value=0)
    return found[: tree.num_arcs], found[tree.num_arcs :]


def level_inverse_pivots(tree: SeparatorTree, factor: _Flat) -> Float[Array, " nodes"]:
    """The diagonal of each `root`, by node. It is in the column of the node's tie to the ground."""
    front, within = (part[tree.num_arcs :] for part in locate(tree))
    kind = jnp.asarray(sum((front >= int(x)).astype(jnp.int32) for x in tree.starts.front[1:]))
    f = shapes(tree, kind)[0]
    return take(factor, tree.entry[tree.num_arcs :] - within + lax.rem(within, f) * (f + 1))


def _on_boundary(
    tree: SeparatorTree, links: Links, chunk: Chunk, panel: _Flat, update: _Flat
) -> Float[Array, "width b b"]:
    """The resistances between a chunk's boundary vertices, from its parents' fronts."""
    parent = take(links.parent, chunk.fronts)[:, None, None]
    kind, rows = take(links.kind, parent), take(links.positions[chunk.kind], chunk.places)
    (f, b), place = shapes(tree, kind), parent - by_class(links.first_front, kind)
    later, earlier = (end(rows[:, None], rows[:, :, None]) for end in (jnp.maximum, jnp.minimum))

    def fetch(
        flat: _Flat, first: Array, row: Int32[Array, "..."], length: Array, column: Array
    ) -> Array:
        return flat.at[first + row * length + column].get(mode="clip", wrap_negative_indices=False)

    own = fetch(panel, by_class(tree.starts.panel, kind), place * (f + b) + later, f, earlier)
    passed = fetch(
        update, by_class(tree.starts.update, kind), place * b + later - f, b, earlier - f
    )
    return jnp.where(later == earlier, 0, jnp.where(earlier < f, own, passed))


def _gaps(columns: Float[Array, "width rows f"]) -> Float[Array, "width rows f f"]:
    """XLA fuses these into their sum, and never stores them."""
    return columns[..., None] - columns[:, :, None]
