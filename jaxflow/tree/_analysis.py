"""A graph's tables: made on the host when first needed, and kept on the device."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int32

from ..network import (
    Adjacency,
    Bipartite,
    Grid,
    Indices,
    PaddedNetwork,
    build_adjacency,
    build_network,
)
from ..runtime.kernels import kernels_work
from ..runtime.limits import TooLargeError, usable_cores
from ..runtime.precision import Deferred
from ..runtime.values import as_constants
from ._arrays import SeparatorTree
from ._dissection import Dissection, dissect
from ._kind import ALWAYS_SMALL, Kind, has_separator, kind_of
from ._layout import build_trees
from ._parts import Sharing
from ._strips import Strips, build_strips, in_common_shapes, pad_alike

Layout = SeparatorTree | Strips
"""The separator tree as `cholesky.factorise` and `cholesky.sweep` take it."""

# `tree` comes before `layout`, which drops the dissections that both are built from.
PARTS = ("kind", "adjacency", "tree", "layout")
# An analysis with larger separators takes seconds and gigabytes, so it is made only when needed.
_UNASKED_SEPARATOR = 4096
NO_LEVELS = (
    "RobustPath, a Laplacian with epsilon, and a second derivative of logdet need the separator "
    "tree in padded levels, which a Graph for a CPU does not take into a transformed function: "
    "pass graph.with_levels(), or close over the graph"
)


def usable_platform(requested: str) -> str:
    """The layout that can be had: the CPU's only where its kernels work."""
    if requested != "cpu" or kernels_work():
        return requested
    warnings.warn(
        f"JAX {jax.__version__} does not compile a loop nest as one CPU kernel, so jaxflow "
        'is using its layout for platform="gpu": as exact, but slower. JAX 0.10 does.',
        RuntimeWarning,
        stacklevel=2,
    )
    return "gpu"


class Tables(Protocol):
    """What a method may ask of a graph. Outside `jit`, asking for a part is what builds it."""

    @property
    def platform(self) -> str: ...
    @property
    def kind(self) -> Kind: ...
    @property
    def counts(self) -> Int32[Array, " 2"]:
        """The nodes and the arcs that are not padding. Arcs that are invalid count as -1."""

    @property
    def network(self) -> PaddedNetwork: ...
    @property
    def adjacency(self) -> Adjacency: ...
    @property
    def layout(self) -> Any: ...
    @property
    def sharing(self) -> Sharing | None:
        """How cores share the layout, if they do."""

    @property
    def tree(self) -> SeparatorTree: ...


class BuiltTables(eqx.Module):
    """Tables as a pytree, which can cross `jit`. Nothing can be added on the far side."""

    counts: Int32[Array, " 2"]
    network: PaddedNetwork
    parts: dict[str, Any]
    platform: str = eqx.field(static=True)
    known_kind: Kind | None = eqx.field(static=True, default=None)
    refusal: str = eqx.field(static=True, default="")
    """Why some part is missing, if it would not fit in memory."""

    @property
    def kind(self) -> Kind:
        assert self.known_kind is not None, "the method did not say that it needs the kind"
        return self.known_kind

    @property
    def adjacency(self) -> Adjacency:
        return self._part("adjacency")

    @property
    def layout(self) -> Layout:
        return self._part("layout")

    @property
    def sharing(self) -> None:
        return None

    @property
    def tree(self) -> SeparatorTree:
        return self._part("tree")

    def only(self, names: Sequence[str]) -> "BuiltTables":
        """Without the other parts, whose shapes would keep like graphs from sharing a program."""
        parts = {name: part for name, part in self.parts.items() if name in names}
        return dataclasses.replace(self, parts=parts)

    def _part(self, name: str) -> Any:
        if name not in self.parts:
            raise TooLargeError(self.refusal) if self.refusal else ValueError(NO_LEVELS)
        return self.parts[name]


class Analysis:
    """The tables of one graph, or of several with one shape and a leading axis.

    Args:
        graphs: Each graph's tails, heads and number of nodes.
        sizes: The nodes and arcs that all are padded to.
        stacked: Whether the tables have a leading axis.
        ranks: Each graph's order of elimination, if that is known; else it is set when found.
        grids: The geometry of each graph that has one, which gives its order with no search.
    """

    def __init__(
        self,
        graphs: Sequence[tuple[Indices, Indices, int]],
        sizes: tuple[int, int],
        platform: str,
        stacked: bool = False,
        ranks: Sequence[Indices] | None = None,
        grids: Sequence[Grid | None] | None = None,
    ) -> None:
        self.graphs, self.sizes, self.stacked, self.ranks = graphs, sizes, stacked, ranks
        self.grids = grids or [None] * len(graphs)
        self.requested_platform = platform
        self._cores = 1 if stacked else usable_cores()
        self._sharing: Sharing | None = None
        self._refusals: dict[str, str] = {}

    @functools.cached_property
    def platform(self) -> str:
        return usable_platform(self.requested_platform)

    @functools.cached_property
    def kind(self) -> Kind:
        """The GPU layout has no use for it, and takes every graph to be separable."""
        if self.platform != "cpu":
            return Kind.SEPARABLE
        return Kind.SMALL if self.sizes[0] <= ALWAYS_SMALL else max(map(kind_of, self._lists()))

    @functools.cached_property
    def counts(self) -> Int32[Array, " 2"]:
        counts = [np.array([nodes, tail.size], np.int32) for tail, _, nodes in self.graphs]
        return self._to_device(counts)

    @functools.cached_property
    def network(self) -> PaddedNetwork:
        return self._to_device(self._networks)

    @functools.cached_property
    def adjacency(self) -> Adjacency:
        return self._to_device([build_adjacency(network) for network in self._networks])

    @functools.cached_property
    def layout(self) -> Layout:
        layout: Layout
        if self.platform == "cpu":
            build = functools.partial(build_strips, cores=self._cores, may_pair=not self.stacked)
            members, sharings = zip(*map(build, self._networks, self._dissections), strict=True)
            layout, self._sharing = self._to_device(pad_alike(members)), sharings[0]
        else:
            layout = self.tree
        # Few graphs need them again, and the ranks bring them back with no search.
        vars(self).pop("_dissections", None)
        return layout

    @property
    def sharing(self) -> Sharing | None:
        return self._sharing if isinstance(self.layout, Strips) else None

    @functools.cached_property
    def tree(self) -> SeparatorTree:
        return self._to_device(build_trees(self._networks, self._dissections, self.platform))

    def as_argument(self, levels: bool) -> BuiltTables:
        """The parts that cross `jit`. On a CPU those are what the default method can use."""
        if self.platform == "cpu" and not levels:
            return self._for_the_default
        return self.build(PARTS)

    def build(self, names: Sequence[str]) -> BuiltTables:
        """The named parts, but for any that would not fit in memory."""
        parts = {}
        for name in names:
            try:
                if name not in self._refusals:
                    parts[name] = getattr(self, name)
            except TooLargeError as error:
                self._refusals[name] = str(error)
        refusal = next((self._refusals[name] for name in names if name not in parts), "")
        kind = parts.pop("kind", None)
        return BuiltTables(self.counts, self.network, parts, self.platform, kind, refusal)

    @functools.cached_property
    def _for_the_default(self) -> BuiltTables:
        """The layout serves smoothing and derivatives too, so only a dear one is left out."""
        if self.kind == Kind.INSEPARABLE and not all(
            has_separator(each, _UNASKED_SEPARATOR) for each in self._lists()
        ):
            refusal = (
                f"this graph's separators have over {_UNASKED_SEPARATOR:,} nodes, so it was not "
                "analysed when it was passed to a transformed function: pass graph.with_levels(), "
                "or close over the graph"
            )
            return dataclasses.replace(self.build(("kind", "adjacency")), refusal=refusal)
        tables = self.build(("kind", "adjacency", "layout"))
        if "layout" in tables.parts and not self.stacked:
            tables.parts["layout"] = self._in_common_shapes(tables.layout)
        return tables

    def _in_common_shapes(self, own: Any) -> Strips:
        """Arrays whose shapes do not change are not copied."""
        with as_constants():
            common = in_common_shapes(jax.device_get(own))
        return self._to_device(
            [jax.tree.map(lambda old, new: old if old.shape == new.shape else new, own, common)]
        )

    def _lists(self) -> list[Adjacency]:
        """Each graph's adjacency, on the host."""
        with as_constants():
            lists = jax.tree.map(np.atleast_2d, jax.device_get(self.adjacency))
        return [Adjacency(*each) for each in zip(*lists, strict=True)]

    @functools.cached_property
    def _networks(self) -> list[PaddedNetwork]:
        return [build_network(tail, head, *self.sizes) for tail, head, _ in self.graphs]

    @functools.cached_property
    def _dissections(self) -> list[Dissection]:
        counts = [nodes for *_, nodes in self.graphs]
        known: Sequence[Indices | None] = [None] * len(counts) if self.ranks is None else self.ranks
        found = list(map(dissect, self._networks, counts, known, self.grids))
        self.ranks = [each.rank[:nodes] for each, nodes in zip(found, counts, strict=True)]
        return found

    def _to_device(self, members: Sequence[Any]) -> Any:
        """As constants, whatever trace or mesh the first use happens to be under."""
        arrays = jax.tree.map(lambda *x: np.stack(x), *members) if self.stacked else members[0]
        with as_constants():
            return jax.device_put(arrays)


class MatrixAnalysis(Analysis):
    """The tables of a complete bipartite graph on a CPU. Only a Laplacian needs its arcs listed."""

    def __init__(self, network: Bipartite) -> None:
        super().__init__([], (network.num_nodes, network.num_arcs), "cpu", grids=[None])
        del self.graphs
        vars(self).update(network=network, kind=Kind.SMALL)
        vars(self).update(counts=self._to_device([np.array(self.sizes, np.int32)]))

    @functools.cached_property
    def graphs(self) -> Sequence[tuple[Indices, Indices, int]]:  # type: ignore[override]
        network: Any = self.network
        tail, head = np.indices((network.rows, network.columns), np.int32).reshape(2, -1)
        return [(tail, network.rows + head, network.num_nodes)]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LazyTables(Deferred):
    """An analysis as a pytree with no leaves, and the parts that a trace of it would need."""

    analysis: Analysis
    names: tuple[str, ...]

    def __getattr__(self, name: str) -> Any:
        if name not in ("platform", "counts", "network", "sharing", *PARTS):
            raise AttributeError(name)
        return getattr(self.analysis, name)

    def only(self, names: Sequence[str]) -> "LazyTables":
        return LazyTables(self.analysis, tuple(names))

    def build(self) -> BuiltTables:
        return self.analysis.build(self.names)
