"""The components that a `Laplacian`'s weights leave, and which of them have no ground."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from ..network import PaddedNetwork, regions
from ..runtime.arrays import add_at, take
from ..runtime.reductions import any_of
from ..schur import iota
from ._state import State, only_if, validity

_Nodes = Float[Array, " nodes"]


class NullSpace(NamedTuple):
    """A constant on each *floating* component, which is one with no ground and no held node."""

    label: UInt32[Array, " nodes"]
    floating: Bool[Array, " nodes"]

    @classmethod
    def of(cls, network: PaddedNetwork, state: State) -> "NullSpace":
        (tail, head, component), present = network, state.weights != 0
        cut = any_of(~present & (tail != head))
        label = only_if(cut, partial(regions, tail, head, present, network.num_nodes), component)
        if state.ground is None:
            return cls(label, jnp.ones_like(label, bool))
        return cls(label, _sums(label, (state.ground != 0).astype(label.dtype)) == 0)

    def removed(self, values: _Nodes) -> _Nodes:
        """The values less their mean on each floating component."""
        size = _sums(self.label, jnp.ones_like(self.label)).astype(values.dtype)

        def subtract(_: Array, values: _Nodes) -> _Nodes:
            return values - jnp.where(self.floating, _sums(self.label, values) / size, 0)

        # A scatter sums in sequence, and a second pass removes the rounding error of the first.
        return lax.fori_loop(0, 2, subtract, values)

    def joins(self, u: Array, v: Array) -> Bool[Array, "..."]:
        """Whether a current can pass between these nodes, by arcs or through the ground."""
        grounded = ~(take(self.floating, u) | take(self.floating, v))
        return grounded | (take(self.label, u) == take(self.label, v))

    def lowest(self) -> Int32[Array, " nodes"]:
        """The lowest node of each node's component."""
        nodes = iota(self.label.size)
        return take(jnp.full_like(nodes, nodes.size).at[self.label].min(nodes), self.label)


@jax.jit
def components(network: PaddedNetwork, state: State) -> Int32[Array, " nodes"]:
    """Labels from zero, in the order of each component's lowest node."""
    lowest = NullSpace.of(network, state).lowest()
    labels = take(jnp.cumsum(lowest == iota(lowest.size), dtype=jnp.int32) - 1, lowest)
    return jnp.where(validity(state) == 1, labels, jnp.iinfo(jnp.int32).min)


def _sums(label: UInt32[Array, " nodes"], values: Array) -> Array:
    """A plain scatter, for `component_sums` needs 64-bit types."""
    return take(add_at(jnp.zeros_like(values), label, values), label)
