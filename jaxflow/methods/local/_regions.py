"""The regions of a lattice within which flow moves at no cost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int64

from ...runtime.kernels import get, kernel, peek, put, when
from ._forest import Forest
from ._lattice import Lattice
from ._residual import FIRST, Id


class Regions(NamedTuple):
    forest: Forest
    label: Int64[Array, " nodes"]
    """The size of each node's region times 2³², plus its root. Zero for a node that is alone."""


@kernel
def free_regions(lattice: Lattice) -> Regions:
    """The components of the edges with no cost, each spanned breadth first."""
    nodes = lattice.cost.size // 2

    def scan(regions: Regions, node: Id, root: Id) -> Regions:
        def look(place: Id, regions: Regions) -> Regions:
            half, other = lattice.follow(node, place)

            def enter(regions: Regions) -> Regions:
                parent, order, size = regions.forest
                forest = Forest(put(parent, other, half), put(order, size, other), size + 1)
                return Regions(forest, put(regions.label, other, 1))

            new = (get(regions.label, other) == 0) & (other != root)
            return when(new & (get(lattice.cost, half >> 1) == 0), enter, regions)

        return lax.fori_loop(*lattice.places(node), look, regions)

    def span(root: Id, regions: Regions) -> Regions:
        first = regions.forest.size

        def member(forest: Forest, index: Id) -> Id:
            return lax.select(index < first, root, peek(forest.order, lax.max(index, FIRST)))

        def step(state: tuple[Id, Regions]) -> tuple[Id, Regions]:
            index, regions = state
            return index + 1, scan(regions, member(regions.forest, index), root)

        _, (forest, labels) = lax.while_loop(
            lambda s: s[0] < s[1].forest.size, step, (first - 1, regions)
        )
        name = (forest.size - first + 1).astype(int) << 32 | root
        labels = lax.fori_loop(
            first - (forest.size > first),
            forest.size,
            lambda k, x: put(x, member(forest, k), name),
            labels,
        )
        return Regions(forest, labels)

    def visit(node: Id, regions: Regions) -> Regions:
        return when(get(regions.label, node) == 0, lambda regions: span(node, regions), regions)

    empty = Regions(Forest.empty(nodes), jnp.zeros(nodes, int))
    return lax.fori_loop(FIRST, jnp.int32(nodes), visit, empty)
