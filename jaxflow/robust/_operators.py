"""The edge operators of the slack and the flow (Section 7.1, Appendix C), and their transposes.

The slack's operator extends potentials harmonically from a front's boundary. The flow's is
`(L^(H))⁺ S̃c(L^(H), ∂H)`: it first moves the boundary potentials by `Sc⁺ S̃c`, so that the
region really routes the demand that its sampled complement promised. With exact complements the
two are one.

All functions take a batch of fronts, and any number of vectors along the last axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float64

from ..laplacian._dynamic import DynamicSchur, assemble, complement
from ..laplacian._eliminate import eliminate, product
from ..laplacian._paths import Chunk
from ..laplacian._sparsify import dense
from ..tree import SeparatorTree
from ..tree._tuning import PIVOT_BLOCK

Root = Float64[Array, "width f f"]
Coupling = Float64[Array, "width b f"]
Inside = Float64[Array, "width f vectors"]
Boundary = Float64[Array, "width b vectors"]


class Mismatch(NamedTuple):
    """How a sampled complement differs from the exact one."""

    conductance: Float64[Array, "width b b"]
    """The edges of S̃c - Sc."""
    root: Float64[Array, "width b b"]
    """`rootᵀ root = Sc⁺`, with the hub at zero."""


def extend(root: Root, coupling: Coupling, boundary: Boundary) -> Inside:
    """The potentials of the eliminated vertices that balance those of the boundary."""
    return product(root, product(coupling, boundary, 1, 1), 1, 1)


def condense(
    root: Root, coupling: Coupling, inside: Inside, boundary: Boundary
) -> tuple[Inside, Boundary]:
    """The transpose of extension: `root @ inside`, and the demand left on the boundary."""
    kept = product(root, inside, 2, 1)
    return kept, boundary + product(coupling, kept, 2, 1)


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
