"""Schur complements kept at every front, and recomputed only above the weights that change.

This is DynamicSC, Algorithm 3 of "Nested Dissection Meets IPMs: Planar Min-Cost Flow in
Nearly-Linear Time", as pure functions of a `SeparatorTree`. A front's Laplacian, the paper's
L^(H), is the sum of its own arcs and its children's stored complements. Eliminating its vertices
gives its factor and its own complement, which is sampled if `epsilon > 0`. Nothing is ever
subtracted, so no error builds up over updates. Unlike the paper's, inner fronts hold arcs too.

Arcs are numbered as in `tree.entry`: id `tree.num_arcs + v` is node `v`'s tie to the ground.
Nothing here checks its input or has a derivative. The dtype is that of the weights.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, Integer, PRNGKeyArray, UInt32

from ..cholesky import eliminate
from ..runtime.arrays import take
from ..tree import NOWHERE, SeparatorTree
from ._assembly import TILE, Assembly, fit, lay_out, sum_inboxes, targets_of
from ._links import Links, iota, link
from ._paths import (
    Chunk,
    fronts_above,
    fronts_of,
    read_runs,
    visit_all_fronts,
    visit_fronts,
    write_runs,
)
from ._sparsify import OVERSAMPLING, dense, sampling_density, sparsify


class Numbers(NamedTuple):
    """All that an update overwrites."""

    factor: Float[Array, " entries"]
    cells: Float[Array, "tiles 8"]
    targets: UInt32[Array, "tiles 8"]
    drawn: tuple[Int32[Array, "places capacity"] | None, ...]
    """For each sampled class, the pair of boundary vertices that each cell joins."""
    seed: UInt32[Array, " 2"]


class DynamicSchur(eqx.Module):
    """A factorisation of `Bᵀ diag(weights) B + diag(ground)` that can be updated."""

    links: Links
    layout: Assembly
    numbers: Numbers

    @property
    def factor(self) -> Float[Array, " entries"]:
        """Each front's `root` and `coupling`, as `sweep` reads them."""
        return self.numbers.factor


def allocate(
    tree: SeparatorTree,
    like: Float[Array, "..."],
    epsilon: float = 0.0,
    key: PRNGKeyArray | None = None,
    oversampling: float = OVERSAMPLING,
) -> DynamicSchur:
    """The structure of all-zero weights, in the dtype of `like`. It compiles no elimination."""
    links = link(tree)
    density = sampling_density(epsilon, tree.height, oversampling) if epsilon else None
    layout, targets = lay_out(tree, links, density)
    numbers = Numbers(
        factor=jnp.zeros_like(like, shape=tree.starts.panel[-1]),
        cells=jnp.zeros_like(like, shape=targets.shape),
        targets=targets,
        drawn=tuple(
            jnp.zeros((shape.fronts, layout.capacity[kind]), jnp.int32)
            if layout.is_sampled(kind)
            else None
            for kind, shape in enumerate(tree.shapes)
        ),
        seed=jnp.zeros(2, jnp.uint32) if key is None else jax.random.bits(key, (2,), jnp.uint32),
    )
    return DynamicSchur(links, layout, numbers)


def refresh(
    tree: SeparatorTree,
    schur: DynamicSchur,
    weights: Float[Array, " arcs"],
    ground: Float[Array, " nodes"],
) -> DynamicSchur:
    """Replace all weights and compute every front, keeping the links and the buffers."""
    schur = _store(schur, schur.layout.cell, jnp.concatenate([weights, ground]))
    return _computed(tree, schur, functools.partial(visit_all_fronts, tree, schur.links))


def reweight(
    tree: SeparatorTree,
    schur: DynamicSchur,
    arcs: Integer[Array, " changes"],
    weights: Float[Array, " changes"],
) -> DynamicSchur:
    """Set some weights and compute the fronts above them, with fresh random draws.

    Ids that are negative or too large are padding. Of a repeated id the last weight counts.
    """
    listed = fronts_above(tree, schur.links, fronts_of(schur.links, arcs))
    return recompute(tree, store(schur, last_of_each(arcs), weights), listed, arcs.size)


def store(
    schur: DynamicSchur, arcs: Integer[Array, " changes"], weights: Float[Array, " changes"]
) -> DynamicSchur:
    """Set some weights, whose fronts are stale until `recompute`. Repeated ids must agree."""
    cell = schur.layout.cell.at[arcs].get(
        mode="fill", fill_value=NOWHERE, wrap_negative_indices=False
    )
    return _store(schur, cell, weights)


def last_of_each(ids: Integer[Array, " changes"]) -> Int32[Array, " changes"]:
    """The ids, with -1 for each that comes again later: a scatter's own order is undefined."""
    ordered, origin = lax.sort_key_val(ids.astype(jnp.int32), iota(ids.size))
    kept = jnp.where(jnp.diff(ordered, append=-1) != 0, ordered, -1)
    return jnp.zeros_like(kept).at[origin].set(kept, unique_indices=True)


def panels(
    tree: SeparatorTree, factor: Float[Array, " entries"], chunk: Chunk
) -> tuple[Float[Array, "width f f"], Float[Array, "width b f"]]:
    """The `root` and `coupling` of a chunk, as `eliminate` defines them."""
    start, (_, _, f, b, _) = _first_entry(tree, chunk), tree.shapes[chunk.kind]
    root, coupling = read_runs(factor, start, f * f), read_runs(factor, start + f * f, b * f)
    return root.reshape(-1, f, f), coupling.reshape(-1, b, f)


def assemble(
    tree: SeparatorTree, schur: DynamicSchur, chunk: Chunk
) -> tuple[Float[Array, "width f f"], Float[Array, "width b f"], Float[Array, "width pairs"]]:
    """The conductances of L^(H): `inner` and `outer` for `eliminate`, and within the boundary.

    The last are in the order of `schur.layout.pairs[chunk.kind]`; `dense` makes a block of them.
    """
    _, _, f, b, _ = tree.shapes[chunk.kind]
    size = (f + b) * f + b * (b - 1) // 2
    table = sum_inboxes(
        schur.layout, schur.numbers.cells, schur.numbers.targets, chunk.fronts, size
    )
    inner, outer, passed = jnp.split(table, [f * f, (f + b) * f], 1)
    return inner.reshape(-1, f, f), outer.reshape(-1, b, f), passed


def complement(tree: SeparatorTree, schur: DynamicSchur, chunk: Chunk) -> Float[Array, "width b b"]:
    """The stored S̃c(L^(H), ∂H) of a chunk, as symmetric conductances with a zero diagonal."""
    b, capacity = tree.shapes[chunk.kind].boundary, schur.layout.capacity[chunk.kind]
    tiles = read_runs(schur.numbers.cells, _first_tile(schur.layout, chunk), capacity // TILE)
    drawn = schur.numbers.drawn[chunk.kind]
    if drawn is None:
        pairs = fit(schur.layout.pairs[chunk.kind][None], capacity)
    else:
        pairs = take(drawn, chunk.places)
    lower = dense(tiles.reshape(chunk.places.size, capacity), pairs, b)
    return lower + lower.mT


def _store(schur: DynamicSchur, cell: Int32[Array, " changes"], weights: Array) -> DynamicSchur:
    cells = schur.numbers.cells
    cells = cells.at[cell // TILE, cell % TILE].set(weights.astype(cells.dtype), mode="drop")
    return dataclasses.replace(schur, numbers=schur.numbers._replace(cells=cells))


def recompute(
    tree: SeparatorTree, schur: DynamicSchur, listed: Int32[Array, " listed"], changes: int
) -> DynamicSchur:
    """Algorithm 3, lines 25 to 29, on a list from `fronts_above` of about `changes` paths."""
    walk = functools.partial(visit_fronts, tree, schur.links, listed, changes=changes)
    return _computed(tree, schur, walk)


def _computed(
    tree: SeparatorTree, schur: DynamicSchur, walk: Callable[..., Numbers]
) -> DynamicSchur:
    numbers = schur.numbers
    if any(drawn is not None for drawn in numbers.drawn):
        # No front has this number, so the next seed is independent of every draw from this one.
        key = jax.random.fold_in(_key(numbers), schur.links.none + 1)
        numbers = numbers._replace(seed=jax.random.key_data(key))

    def visit(chunk: Chunk, numbers: Numbers) -> Numbers:
        return _approx_schur_node(tree, dataclasses.replace(schur, numbers=numbers), chunk)

    return dataclasses.replace(schur, numbers=walk(visit, numbers))


def _approx_schur_node(tree: SeparatorTree, schur: DynamicSchur, chunk: Chunk) -> Numbers:
    """ApproxSchurNode, for a chunk of fronts."""
    layout, numbers, kind, width = schur.layout, schur.numbers, chunk.kind, chunk.places.size
    inner, outer, passed = assemble(tree, schur, chunk)
    root, coupling, fill = eliminate(inner, outer)
    start = _first_entry(tree, chunk)
    factor = write_runs(numbers.factor, start, root.reshape(width, -1), chunk)
    factor = write_runs(factor, start + root.size // width, coupling.reshape(width, -1), chunk)
    numbers = numbers._replace(factor=factor)
    pairs, capacity = layout.pairs[kind], layout.capacity[kind]
    if capacity == 0:
        return numbers

    passed += fill.reshape(width, -1).at[:, pairs.astype(jnp.uint32)].get(mode="promise_in_bounds")
    start, drawn = _first_tile(layout, chunk), numbers.drawn[kind]
    if drawn is not None:
        uniform = jax.vmap(
            lambda front: jax.random.uniform(
                jax.random.fold_in(_key(numbers), front), (capacity,), jnp.float32
            )
        )(chunk.fronts)
        budget = take(layout.length, chunk.fronts)
        pairs, passed = sparsify(passed, pairs, outer.shape[1], budget, uniform)
        targets = targets_of(tree, schur.links, chunk, pairs).reshape(width, -1, TILE)
        drawn = write_runs(drawn, chunk.places, pairs[:, None], chunk)
        numbers = numbers._replace(
            targets=write_runs(numbers.targets, start, targets, chunk),
            drawn=(*numbers.drawn[:kind], drawn, *numbers.drawn[kind + 1 :]),
        )
    tiles = fit(passed, capacity).reshape(width, -1, TILE)
    return numbers._replace(cells=write_runs(numbers.cells, start, tiles, chunk))


def _key(numbers: Numbers) -> PRNGKeyArray:
    return jax.random.wrap_key_data(numbers.seed, impl="threefry2x32")


def _first_entry(tree: SeparatorTree, chunk: Chunk) -> Int32[Array, " width"]:
    shape = tree.shapes[chunk.kind]
    return int(tree.starts.panel[chunk.kind]) + chunk.places * (shape.size * shape.eliminated)


def _first_tile(layout: Assembly, chunk: Chunk) -> Int32[Array, " width"]:
    return layout.first_tile[chunk.kind] + chunk.places * (layout.capacity[chunk.kind] // TILE)
