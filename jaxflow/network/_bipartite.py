"""The complete bipartite graph of a matrix, whose arcs are computed and never stored."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Integer, Num, UInt32

# The simplex prices this many columns at once, and the strips want a multiple of it as nodes.
BLOCK = 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Bipartite:
    """A `PaddedNetwork` with an arc from each row to each column, in C order.

    The rows are the first nodes and the columns the next. Any others are padding.
    """

    rows: int
    columns: int

    @classmethod
    def holding(cls, rows: int, columns: int) -> "Bipartite":
        """Sizes have three significant bits, so that like matrices share a compiled program."""

        def rounded(size: int, least: int) -> int:
            step = max(least, 1 << max(size.bit_length() - 3, 0))
            return max(1, -(-size // step)) * step

        return cls(rounded(rows, 4), rounded(columns, BLOCK))

    @property
    def num_nodes(self) -> int:
        return -(-(self.rows + self.columns) // BLOCK) * BLOCK

    @property
    def num_arcs(self) -> int:
        return self.rows * self.columns

    @property
    def tail(self) -> UInt32[Array, " arcs"]:
        return lax.broadcasted_iota(np.uint32, (self.rows, self.columns), 0).ravel()

    @property
    def head(self) -> UInt32[Array, " arcs"]:
        column = lax.broadcasted_iota(np.uint32, (self.rows, self.columns), 1)
        return column.ravel() + np.uint32(self.rows)

    @property
    def component(self) -> UInt32[Array, " nodes"]:
        nodes = jnp.arange(self.num_nodes, dtype=np.uint32)
        return jnp.where(nodes < self.rows + self.columns, 0, nodes)

    def ends(self, arc: Integer[Array, "*arcs"]) -> tuple[UInt32[Array, "*arcs"], ...]:
        row, column = divmod(arc.astype(np.uint32), np.uint32(self.columns))
        return row, column + np.uint32(self.rows)

    def at_ends(self, values: Num[Array, " nodes"]) -> tuple[Num[Array, " arcs"], ...]:
        """A value of each arc's tail, and one of its head."""
        rows, columns = values[: self.rows, None], values[self.rows : self.rows + self.columns]
        return tuple(x.ravel() for x in jnp.broadcast_arrays(rows, columns))

    def sums(self, values: Num[Array, " arcs"], sign: int) -> Num[Array, " nodes"]:
        """The sum over each row, and `sign` times that over each column."""
        matrix = values.reshape(self.rows, self.columns)
        both = jnp.append(matrix.sum(1, values.dtype), sign * matrix.sum(0, values.dtype))
        return jnp.pad(both, (0, self.num_nodes - both.size))
