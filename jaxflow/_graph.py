"""The graph: its arcs at once, and its separator tree when something first needs it."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int32, Integer

from .network import Bipartite, Grid, checked_grid, face_corners, face_edges, padded_sizes
from .runtime.limits import TooLargeError, require_memory
from .runtime.pickles import VERSION, current
from .runtime.precision import own_settings
from .runtime.public_names import by_public_name
from .runtime.stages import tracing
from .runtime.values import Values, as_real, holds_tracer, is_traced, leading
from .tree import Analysis, BuiltTables, LazyTables, MatrixAnalysis, traced_tables

_PLATFORMS = ("cpu", "gpu")
# The least that any solve needs.
_NODE_BYTES, _ARC_BYTES = 200, 150
_MOST = 2**30


@jax.tree_util.register_pytree_with_keys_class
class Graph:
    """A directed multigraph. Keep it, and solve on it with any costs, supplies and bounds.

    Building one takes time in proportion to its arcs. Its separator tree is made on the host when
    something first needs it, and then kept. It is a pytree of integer arrays: passing it to a
    compiled function keeps them out of the code, and has it analysed at once. On a CPU, like
    graphs with equal numbers of nodes and arcs share that function's program.

    The arcs may be traced. Such a graph is not analysed, and an id that is out of range gives the
    status `INVALID_INPUT`. On a CPU it is solved by the network simplex, at any size. Smoothing, a
    convex cost, a derivative of the flow and the GPU layout take it as a dense matrix, and allow
    2,048 nodes.

    >>> import jaxflow
    >>> jaxflow.Graph(tail=[0, 0, 1], head=[1, 2, 2])
    Graph(num_nodes=3, num_arcs=3)

    Args:
        tail: The node that each arc leaves, from 0.
        head: The node that each arc enters.
        num_nodes: By default, one more than the largest id. Traced arcs need it.
        platform: `"cpu"` or `"gpu"`, the device that the tree is laid out for; by default, JAX's
            own. Either layout gives the same optimum on either device.

    Raises:
        ValueError: An id is out of range. `TooLargeError`, here or when the tree is first needed,
            says that the graph would not fit in memory.
    """

    num_nodes: int
    num_arcs: int
    _source: Analysis | BuiltTables
    _ragged: bool
    """Whether it comes from a stack, so that its own counts may be lower than those above."""
    _levels: bool = False
    """Whether the padded levels cross `jit` with it."""

    def __init__(
        self,
        tail: ArrayLike,
        head: ArrayLike,
        num_nodes: int | None = None,
        *,
        platform: str | None = None,
    ) -> None:
        platform = _checked_platform(platform)
        if tracing() and (holds_tracer(tail) or holds_tracer(head)):
            self._hold_traced(tail, head, num_nodes, platform)
        else:
            self._hold([_checked(tail, head, num_nodes)], platform, stacked=False)

    @classmethod
    def grid(
        cls,
        shape: int | Sequence[int],
        neighbours: int | None = None,
        *,
        periodic: bool | Sequence[bool] = False,
        both_ways: bool = True,
        platform: str | None = None,
    ) -> "Graph":
        """A node for each cell of an array, in C order, with arcs to and from its neighbours.

        The first half of the arcs takes each direction in turn, beginning with the axes, and within
        a direction the cells in C order. The second half reverses the first, in the same order.
        The separators come from the geometry, in time proportional to the grid's size.

        >>> import jaxflow
        >>> graph = jaxflow.Graph.grid((2, 2))
        >>> graph.tail.tolist(), graph.head.tolist()
        ([0, 1, 0, 2, 2, 3, 1, 3], [2, 3, 1, 3, 0, 1, 0, 2])

        Args:
            shape: The cells along each of one, two or three axes.
            neighbours: 4, 8, 16 or 32 in a plane, and 6, 18 or 26 in a volume. By default, those
                along the axes.
            periodic: Whether the axes wrap round: one flag, or one for each axis. Round a short
                axis, two cells may be joined twice, but no cell is joined to itself.
            both_ways: If false, only the first half of the arcs: one for each pipe or resistor.
            platform: As for `Graph`.
        """
        return grid_graph(checked_grid(shape, neighbours, periodic), platform, both_ways)

    @classmethod
    def mesh(
        cls,
        faces: ArrayLike | Sequence[Sequence[int]],
        num_nodes: int | None = None,
        *,
        both_ways: bool = True,
        platform: str | None = None,
    ) -> "Graph":
        """The edges of triangles or other polygons, each as an arc in both directions.

        The first half of the arcs runs from each edge's lower node to its higher one, sorted by
        those nodes. The second half reverses the first, in the same order.

        >>> import jaxflow
        >>> graph = jaxflow.Graph.mesh([[0, 1, 2], [2, 1, 3]])
        >>> graph.tail.tolist(), graph.head.tolist()
        ([0, 0, 1, 1, 2, 1, 2, 2, 3, 3], [1, 2, 2, 3, 3, 0, 0, 1, 1, 2])

        Args:
            faces: Each polygon's nodes, in order round it. In a list their counts may differ.
            num_nodes: By default, one more than the largest id.
            both_ways: If false, only the first half of the arcs.
            platform: As for `Graph`.
        """
        corners, sizes = _corners(faces)
        num_nodes = _node_count(num_nodes, corners)

        def place(index: int) -> str:
            face = np.searchsorted(np.cumsum(sizes), index, "right")
            return f"faces[{face}][{index - sizes[:face].sum()}]"

        _require_nodes(corners, num_nodes, place)
        _require_room(num_nodes, corners.size, corners)
        tail, head = face_edges(corners.astype(np.int64), sizes)
        if both_ways:
            tail, head = np.append(tail, head), np.append(head, tail)
        return cls(tail, head, num_nodes, platform=platform)

    @classmethod
    def stack(cls, graphs: Sequence["Graph"]) -> "Graph":
        """Different graphs as one, with a leading axis for `jax.vmap` or `lax.scan`.

        Its `num_nodes` and `num_arcs` are the largest of its members'. Pad each member's data to
        those with anything: values past its own counts are ignored, and results there are zero.

        >>> import jax, jaxflow, numpy as np
        >>> graphs = jaxflow.Graph.stack([jaxflow.Graph([0], [1]), jaxflow.Graph([0, 1], [1, 2])])
        >>> supplies = np.array([[2, -2, 0], [2, 0, -2]])
        >>> jax.vmap(lambda g, s: jaxflow.solve(g, 1, s).flow)(graphs, supplies).tolist()
        [[2, 0], [2, 2]]
        """
        graphs = list(graphs)
        if not graphs:
            raise ValueError("there are no graphs to stack")
        for index, graph in enumerate(graphs):
            if not isinstance(graph, Graph):
                raise TypeError(f"graphs[{index}] is a {type(graph).__name__}, not a jaxflow.Graph")
            if graph._batch_shape:
                raise ValueError(f"graphs[{index}] is itself a stack")
            if graph._platform != graphs[0]._platform:
                raise ValueError(
                    f"graphs[{index}] is for platform {graph._platform!r}, but graphs[0] is for "
                    f"{graphs[0]._platform!r}"
                )
        stack = object.__new__(cls)
        members, grids = [x._members()[0] for x in graphs], [x._grids[0] for x in graphs]
        stack._hold(members, graphs[0]._platform, stacked=True, grids=grids)
        return stack

    def with_levels(self) -> "Graph":
        """The same graph, which takes its whole separator tree into a transformed function.

        On a CPU, a graph that is an argument carries only what the default method can use. With
        the tree's padded levels it also serves `RobustPath`, a `Laplacian` with `epsilon` and a
        second derivative of `logdet`, and `reweight` recomputes only some paths. But each such
        graph compiles a program of its own. A graph that is closed over never needs this.
        """
        graph = object.__new__(type(self))
        if isinstance(self._source, Analysis):
            vars(graph).update(vars(self))
        else:
            graph.__setstate__(self.__getstate__())
        vars(graph).update(_levels=True)
        return graph

    @property
    def tail(self) -> Int32[Array, "*batch arcs"]:
        """The node that each arc leaves."""
        return leading(self._source.network.tail, self.num_arcs, np.int32)

    @property
    def head(self) -> Int32[Array, "*batch arcs"]:
        """The node that each arc enters."""
        return leading(self._source.network.head, self.num_arcs, np.int32)

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_arcs={self.num_arcs})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph):
            return NotImplemented
        mine, theirs = (jax.tree.leaves(graph._members()) for graph in (self, other))
        alike = (self._platform, self._batch_shape) == (other._platform, other._batch_shape)
        return alike and all(map(np.array_equal, mine, theirs))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Graph cannot be changed, so {name} cannot be set")

    __reduce_ex__ = by_public_name

    def __getstate__(self) -> dict[str, Any]:
        """The arcs, and any order of elimination that was found: no layout is stored."""
        source = self._source
        return {
            "version": VERSION,
            "graphs": self._members(),
            "platform": self._platform,
            "stacked": bool(self._batch_shape),
            "counts": (self.num_nodes, self.num_arcs),
            "ranks": source.ranks if isinstance(source, Analysis) else None,
            "grids": [grid and tuple(grid) for grid in self._grids],
            "levels": self._levels,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        with jax.transfer_guard("allow"):
            state = current(state, self)
        stored = (state[key] for key in ("stacked", "counts", "ranks"))
        grids = [grid and Grid(*grid) for grid in state.get("grids", ())]
        self._hold(state["graphs"], _checked_platform(state["platform"]), *stored, grids=grids)
        vars(self).update(_levels=state.get("levels", False))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, BuiltTables]], tuple[int, int, bool]]:
        """Nothing can be analysed beyond `jit`, so the tables are built here."""
        source = self._source
        tables = source.as_argument(self._levels) if isinstance(source, Analysis) else source
        return [(jax.tree_util.GetAttrKey("_source"), tables)], (
            self.num_nodes,
            self.num_arcs,
            self._ragged,
        )

    @classmethod
    def tree_unflatten(
        cls, static: tuple[int, int, bool], children: Sequence[BuiltTables]
    ) -> "Graph":
        graph = object.__new__(cls)
        vars(graph).update(
            zip(("num_nodes", "num_arcs", "_ragged"), static, strict=True), _source=children[0]
        )
        return graph

    def _hold(
        self,
        graphs: Sequence[tuple[np.ndarray, np.ndarray, int]],
        platform: str,
        stacked: bool,
        counts: tuple[int, int] | None = None,
        ranks: Sequence[np.ndarray] | None = None,
        *,
        grids: Sequence[Grid | None] | None = None,
    ) -> None:
        own = max(nodes for *_, nodes in graphs), max(tail.size for tail, *_ in graphs)
        nodes, arcs = counts or own
        source = Analysis(graphs, padded_sizes(nodes, arcs), platform, stacked, ranks, grids)
        vars(self).update(
            num_nodes=nodes, num_arcs=arcs, _source=source, _ragged=stacked or own != (nodes, arcs)
        )

    def _hold_traced(self, tail: Any, head: Any, num_nodes: int | None, platform: str) -> None:
        if num_nodes is None:
            raise ValueError("num_nodes must be given where tail or head is traced")
        nodes = _node_count(num_nodes)
        with own_settings():
            tail, head = _traced_ids("tail", tail, nodes), _traced_ids("head", head, nodes)
            if tail.size != head.size:
                raise ValueError(f"tail has {tail.size} entries but head has {head.size}")
            _require_room(nodes, tail.size)
            source = traced_tables(tail, head, nodes, platform)
        vars(self).update(num_nodes=nodes, num_arcs=tail.size, _source=source, _ragged=False)

    @property
    def _platform(self) -> str:
        source = self._source
        return source.requested_platform if isinstance(source, Analysis) else source.platform

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        source = self._source
        if isinstance(source, Analysis):
            return (len(source.graphs),) if source.stacked else ()
        return source.counts.shape[:-1]

    @property
    def _grids(self) -> Sequence[Grid | None]:
        source = self._source
        return source.grids if isinstance(source, Analysis) else [None] * len(self._members())

    def _members(self) -> Sequence[tuple[np.ndarray, np.ndarray, int]]:
        """Each graph's tails, heads and number of nodes, on the host."""
        source = self._source
        if isinstance(source, Analysis):
            return source.graphs
        if is_traced(source.counts):
            raise ValueError("this needs the graph's arcs, which are traced: do it outside jit")
        if (np.asarray(source.counts) < 0).any():
            raise ValueError("this graph was made in a trace, from an id that is out of range")
        rows = (
            np.atleast_2d(np.asarray(x, np.int32)) for x in (*source.network[:2], source.counts)
        )
        return [(tail[:m], head[:m], int(n)) for tail, head, (n, m) in zip(*rows, strict=True)]


def default_platform() -> str:
    return "cpu" if jax.default_backend() == "cpu" else "gpu"


def grid_graph(grid: Grid, platform: str | None = None, both_ways: bool = True) -> Graph:
    """`Graph.grid`, or the first half of its arcs."""
    platform = _checked_platform(platform)
    pairs = sum(math.prod(map(len, grid.starts(step))) for step in grid.stencil)
    _require_room(grid.size, pairs * (1 + both_ways))
    tail, head = grid.pairs()
    if both_ways:
        tail, head = np.append(tail, head), np.append(head, tail)
    graph = object.__new__(Graph)
    graph._hold([(tail, head, grid.size)], platform, stacked=False, grids=[grid])
    return graph


@functools.lru_cache(maxsize=8)
def matrix_graph(network: Bipartite) -> Graph:
    """A graph whose arcs are computed. Its sizes are the network's, and need no padding."""
    graph = object.__new__(Graph)
    sizes = {"num_nodes": network.num_nodes, "num_arcs": network.num_arcs}
    vars(graph).update(sizes, _source=MatrixAnalysis(network), _ragged=False)
    return graph


def platform_of(graph: Graph) -> str:
    """The layout that a graph has, which is `"gpu"` too where CPU kernels do not work."""
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a jaxflow.Graph, not {type(graph).__name__}")
    if graph._batch_shape:
        raise ValueError(
            f"graph is a stack of {graph._batch_shape[0]} graphs: pass it through jax.vmap or "
            "lax.scan, as an argument, to get one at a time"
        )
    return graph._source.platform


def tables_of(
    graph: Graph, parts: Sequence[str], spare: Sequence[str] = ()
) -> LazyTables | BuiltTables:
    """A graph's tables as a pytree that holds at most these parts, and builds none yet.

    `spare` parts can be asked for later, with `only`, and are not built for a trace before that.
    """
    platform_of(graph)
    source = graph._source
    return (
        LazyTables(source, tuple(parts))
        if isinstance(source, Analysis)
        else source.only([*parts, *spare])
    )


def is_ragged(graph: Graph) -> bool:
    """Whether some values within `num_nodes` and `num_arcs` may be padding, and mean nothing."""
    return graph._ragged


def as_values(name: str, values: Any, size: int, of: str) -> Values:
    """One real number for each of a graph's `size` nodes or arcs, or a scalar."""
    values = as_real(name, values)
    if values.shape not in ((), (size,)):
        hint = "; use jax.vmap for a batch" if values.shape[-1] == size else ""
        raise ValueError(f"{name} has shape {values.shape}, but the graph has {size} {of}{hint}")
    return values


def as_vector(name: str, values: Any, size: int, of: str) -> Values:
    """`as_values`, with a scalar repeated for each."""
    values = as_values(name, values, size, of)
    if values.ndim:
        return values
    return (jnp if is_traced(values) else np).broadcast_to(values, (size,))


def _checked_platform(platform: str | None) -> str:
    if platform is not None and platform not in _PLATFORMS:
        raise ValueError(f'platform must be "cpu", "gpu" or None, not {platform!r}')
    return platform or default_platform()


def _checked(
    tail: ArrayLike, head: ArrayLike, num_nodes: int | None
) -> tuple[np.ndarray, np.ndarray, int]:
    tails, heads = _ids("tail", tail), _ids("head", head)
    if tails.size != heads.size:
        raise ValueError(f"tail has {tails.size} entries but head has {heads.size}")
    num_nodes = _node_count(num_nodes, tails, heads)
    _require_nodes(tails, num_nodes, "tail[{}]".format)
    _require_nodes(heads, num_nodes, "head[{}]".format)
    _require_room(num_nodes, tails.size, tails, heads)
    return tails.astype(np.int32), heads.astype(np.int32), num_nodes


def _node_count(num_nodes: int | None, *ids: np.ndarray) -> int:
    if num_nodes is None:
        return max(int(part.max(initial=0)) for part in ids) + 1 if ids[0].size else 0
    try:
        num_nodes = operator.index(num_nodes)
    except TypeError:
        raise ValueError(f"num_nodes must be an integer, not {num_nodes!r}") from None
    if num_nodes < 0:
        raise ValueError(f"num_nodes is {num_nodes}, which is negative")
    return num_nodes


def _require_nodes(ids: np.ndarray, num_nodes: int, place: Callable[[int], str]) -> None:
    if (outside := np.flatnonzero((ids < 0) | (ids >= num_nodes))).size:
        index = int(outside[0])
        raise ValueError(f"{place(index)} is {ids[index]}, not in 0 … {num_nodes - 1}")


def _require_room(nodes: int, arcs: int, *ids: np.ndarray) -> None:
    """Refuse a graph that is too large, and say so if gaps between its `ids` are to blame."""
    size = f"a graph of {nodes:,} nodes and {arcs:,} arcs"
    try:
        require_memory(_NODE_BYTES * nodes + _ARC_BYTES * arcs, size)
        if max(nodes, arcs) >= _MOST:
            raise TooLargeError(f"{size} is past the limit of 2**30 of either")
    except TooLargeError as error:
        if not ids or nodes <= 2 * sum(part.size for part in ids):
            raise
        raise TooLargeError(
            f"{error}. Every number up to the largest id is a node, but the arcs use only "
            f"{np.unique(np.concatenate(ids)).size:,}: renumber the ids from 0, as "
            "`numpy.unique(ids, return_inverse=True)` does"
        ) from None


def _corners(faces: Any) -> tuple[np.ndarray, np.ndarray]:
    if holds_tracer(faces):
        raise ValueError("faces is traced: build the Graph outside jit and pass it in")
    with jax.transfer_guard("allow"):
        corners, sizes = face_corners(np.asarray(faces) if isinstance(faces, jax.Array) else faces)
    return _ids("faces.flat", corners), sizes


def _traced_ids(name: str, values: Any, num_nodes: int) -> Integer[Array, " arcs"]:
    """One end of the arcs, where either is traced. It is checked if it is not."""
    if not holds_tracer(values):
        _require_nodes(ids := _ids(name, values), num_nodes, f"{name}[{{}}]".format)
        return jnp.asarray(ids.astype(np.int32))
    values = jnp.asarray(values)
    if values.ndim != 1:
        raise ValueError(f"{name} must have one dimension, not shape {values.shape}")
    if not jnp.issubdtype(values.dtype, jnp.integer):
        raise ValueError(f"{name} is traced, so it must hold integers, not {values.dtype}")
    return values


def _ids(name: str, values: ArrayLike) -> np.ndarray:
    if np.ma.is_masked(values):
        raise ValueError(f"{name}[{np.flatnonzero(np.ma.getmask(values))[0]}] is masked")
    with jax.transfer_guard("allow"):
        ids = np.asarray(values)
    if ids.ndim != 1:
        raise ValueError(f"{name} must have one dimension, not shape {ids.shape}")
    if ids.dtype.kind == "f":
        if (broken := np.flatnonzero(~np.isfinite(ids) | (ids != np.round(ids)))).size:
            raise ValueError(f"{name}[{broken[0]}] is {ids[broken[0]]}, not a node's number")
    elif ids.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold node numbers, not {ids.dtype}")
    return ids
