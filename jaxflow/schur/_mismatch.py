"""How a sampled Schur complement differs from the exact one, and the flow's cure (Appendix C).

The flow's edge operator is `(L^(H))⁺ S̃c(L^(H), ∂H)`. It first moves the boundary potentials by
`Sc⁺ S̃c`, so that the region really routes the demand that its sampled complement promised.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cholesky import eliminate, product
from ..tree import PIVOT_BLOCK, SeparatorTree
from ._dynamic import DynamicSchur, assemble, complement
from ._paths import Chunk
from ._sparsify import dense
from ._sweep import Boundary, Coupling


class Mismatch(NamedTuple):
    """How a sampled complement differs from the exact one."""

    conductance: Float[Array, "width b b"]
    """The edges of S̃c - Sc."""
    root: Float[Array, "width b b"]
    """`rootᵀ root = Sc⁺`, with the hub at zero."""


def mismatch_of(
    tree: SeparatorTree, schur: DynamicSchur, chunk: Chunk, coupling: Coupling
) -> Mismatch:
    b = coupling.shape[1]
    passed = dense(assemble(tree, schur, chunk)[2], schur.layout.pairs[chunk.kind][None], b)
    exact = passed + jnp.tril(product(coupling, coupling, 2, 2), -1)
    spare = (0, -b % PIVOT_BLOCK)
    inner = jnp.pad(exact.at[:, -1].set(0), ((0, 0), spare, spare))
    root = eliminate(inner, jnp.pad(exact[:, -1:], ((0, 0), (0, 0), spare)))[0][:, :b, :b]
    return Mismatch(complement(tree, schur, chunk) - exact - exact.mT, root)


def reroute(mismatch: Mismatch, potentials: Boundary) -> Boundary:
    """`Sc⁺ S̃c`, as the identity plus a correction."""
    return potentials + _solve(mismatch, _demand(mismatch, potentials))


def reroute_transposed(mismatch: Mismatch, demand: Boundary) -> Boundary:
    return demand + _demand(mismatch, _solve(mismatch, demand))


def _demand(mismatch: Mismatch, potentials: Boundary) -> Boundary:
    # Differences come first: late on the path the potentials' common part is far larger.
    drops = potentials[:, :, None] - potentials[:, None]
    return (mismatch.conductance[..., None] * drops).sum(2)


def _solve(mismatch: Mismatch, demand: Boundary) -> Boundary:
    return product(mismatch.root, product(mismatch.root, demand, 2, 1), 1, 1)
