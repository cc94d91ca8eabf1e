"""Boolean labels of least energy."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int32, Num

from .._graph import Graph, as_values, is_ragged, platform_of, tables_of
from .._results import Result, Status, no_result
from ..cuts import Cut, CutProblem, as_total, least_cut, simple_graph, summable
from ..exact import value
from ..methods import PredictorCorrector
from ..network import PaddedNetwork, padded_sizes
from ..runtime.arrays import take
from ..runtime.packing import pack, tangent_of, zero_tangent
from ..runtime.precision import call_in_float64, may_widen, own_settings
from ..runtime.reductions import all_of, only, total
from ..runtime.rehearsal import rehearsed
from ..runtime.stages import either, stage
from ..runtime.undefined import undefined_unless
from ..runtime.values import Values, is_at_hand, leading, narrowed, padded, refuse
from ..tree import Tables

_INTERIOR = PredictorCorrector()
_Unary = Num[Array, " #nodes"]
_Pairwise = Num[Array, " #arcs"]
_MESSAGES = {
    Status.OPTIMAL: "The labels are optimal, and verified.",
    Status.INFEASIBLE: (
        "Infeasible: arcs whose `pairwise` is infinite lead from a node that is fixed as true to "
        "one that is fixed as false. Make one of those terms finite."
    ),
    Status.OVERFLOW: "Overflow: the least energy does not fit {dtype}. {remedy}.",
    Status.INVALID_INPUT: (
        "Invalid input: a term is NaN, or one of `pairwise` is negative. Solve this instance "
        "outside `jit` and `vmap` to see which."
    ),
    Status.NOT_CONVERGED: (
        "Not converged: no labels were verified. Narrow the range of the terms, and write inf for "
        "a rule that must hold."
    ),
}


class GraphCut(Result):
    """Labels of least energy. Without them, all are false, and the energy is NaN or the largest
    integer of its dtype.

    Attributes:
        labels: True or false for each node.
        energy: Their energy, in which a term that fixes a label counts as zero.
        status: Compares with `Status`. `INFEASIBLE` means that infinite terms contradict each
            other. With `OVERFLOW` the labels hold, but the energy does not fit its dtype.
    """

    labels: Bool[Array, "*batch nodes"]
    energy: Num[Array, "*batch"]
    status: Int32[Array, "*batch"]

    def _describe(self, index: tuple[int, ...]) -> str:
        dtype = self.energy.dtype
        remedy = "Scale both terms down" if dtype.kind == "f" else "Pass the terms as floats"
        if dtype.itemsize < 8:
            remedy += ", or turn on `jax_enable_x64`"
        return _MESSAGES[Status(np.asarray(self.status)[index])].format(dtype=dtype, remedy=remedy)


class _Labels(NamedTuple):
    labels: Bool[Array, " nodes"]
    energy: Num[Array, ""]
    status: Int32[Array, ""]


def graph_cut(graph: Graph, unary: ArrayLike, pairwise: ArrayLike) -> GraphCut:
    """The boolean labels of least energy, found as a minimum cut.

    The energy is `Σ unary[v] · labels[v]`, plus `pairwise[a]` for each arc from a true node to a
    false one. Whole numbers give the exact optimum, and real ones one within a relative 1e-9.
    Either is verified before it is called `OPTIMAL`.

    All three arguments may be traced. The energy's gradient is the labels for `unary`, and for
    `pairwise` it is 1 on the arcs that are cut.

    >>> import jaxflow
    >>> graph = jaxflow.Graph(tail=[0, 1, 1, 2], head=[1, 0, 2, 1])
    >>> cut = jaxflow.graph_cut(graph, unary=[-5, 1, 4], pairwise=[3, 3, 1, 1])
    >>> cut.labels.tolist(), int(cut.energy)
    ([True, True, False], -3)

    Args:
        graph: The arcs. Neighbours that pay for any difference need an arc each way.
        unary: What each node pays for being true rather than false, or one number for all.
            `-inf` fixes it as true and `inf` as false.
        pairwise: Zero or more for each arc, or one number for all. `inf`, or the largest 32- or
            64-bit integer, forbids cutting the arc.

    Raises:
        ValueError: A shape is wrong, a term is NaN, or one of `pairwise` is negative. Such a value
            that is traced gives the status `INVALID_INPUT` instead.
    """
    platform = platform_of(graph)
    with own_settings():
        terms = _checked(graph, unary, pairwise)
        integers = all(jnp.issubdtype(part.dtype, jnp.integer) for part in terms)
        dtype = jax.dtypes.canonicalize_dtype(np.int64 if integers else np.float64)
        tables = tables_of(
            graph, ["adjacency"] if platform == "cpu" else _INTERIOR.needs(tables_of(graph, ()))
        )
        if may_widen(tables, terms):
            labels, energy, status = call_in_float64(
                _label, tables, *terms, dtype=dtype, widen=True
            )
        else:
            labels, energy, status = _least_energy(dtype, tables, *pack(terms))
        energy = undefined_unless(status, narrowed(energy), terms)
        return GraphCut(leading(labels, graph.num_nodes), energy, status)


def _checked(graph: Graph, unary: Any, pairwise: Any) -> tuple[Values, Values]:
    """The terms, checked unless they are traced, and padded."""
    unary = as_values("unary", unary, graph.num_nodes, "nodes")
    pairwise = as_values("pairwise", pairwise, graph.num_arcs, "arcs")
    for name, values in ("unary", unary), ("pairwise", pairwise):
        if is_at_hand(values) and not (is_ragged(graph) and values.ndim):
            known = np.atleast_1d(np.asarray(values))
            refuse(name, known, known != known, ", not a number")
            if name == "pairwise":
                why = ", which is negative: a cut cannot reward neighbours for differing"
                refuse(name, known, known < 0, why)
    nodes, arcs = padded_sizes(graph.num_nodes, graph.num_arcs)
    return padded(unary, nodes), padded(pairwise, arcs)


def _label(
    tables: Tables, unary: _Unary, pairwise: _Pairwise, *, dtype: np.dtype, widen: bool = False
) -> _Labels:
    """For padded data. Outside a trace, `widen` gives an energy of 64 bits for an overflow."""
    links = simple_graph(tables) if tables.platform == "cpu" else None

    @rehearsed
    def run(unary: _Unary, pairwise: _Pairwise) -> _Labels:
        terms, valid = _terms(tables.network, tables.counts, unary, dtype.kind == "i")
        problem = CutProblem(tables.network, pairwise, terms, None)
        cut = least_cut(tables, problem, valid, links, _INTERIOR)
        energy, status, overflow = _energy(terms, cut, dtype)
        wide = np.dtype(f"{dtype.kind}8")
        result = either(
            widen and overflow, lambda: _energy(terms, cut, wide)[:2], lambda: (energy, status)
        )
        return _Labels(cut.nodes, *result)

    return run(*jax.device_put((unary, pairwise)))


@stage(static=("integers",), light=True)
def _terms(
    network: PaddedNetwork, counts: Int32[Array, " 2"], unary: _Unary, integers: bool
) -> tuple[Inexact[Array, " nodes"], Bool[Array, ""]]:
    """The unary terms in a form that adds up, and whether they and the arcs are valid."""
    unary = jnp.where(jnp.arange(network.num_nodes) < counts[0], unary, 0)
    terms = summable(unary) if integers else jnp.where(jnp.isnan(unary), 0, unary.astype(float))
    return terms, all_of(unary == unary) & (counts[1] >= 0)


@stage(static=("dtype",), light=True)
def _energy(
    terms: Inexact[Array, " nodes"], cut: Cut, dtype: np.dtype
) -> tuple[Num[Array, ""], Int32[Array, ""], Bool[Array, ""]]:
    """The energy, the status, and whether the dtype is too narrow."""
    own = only(total(jnp.where(cut.nodes & jnp.isfinite(value(terms)), terms, 0)))
    energy, fits = as_total(own + cut.audit.leaving, dtype)
    overflow = (cut.status == Status.OPTIMAL) & ~fits
    status = jnp.where(overflow, jnp.int32(Status.OVERFLOW), cut.status)
    return (
        jnp.where(status == Status.OPTIMAL, energy, no_result(dtype, cost=True)),
        status,
        overflow,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _least_energy(dtype: np.dtype, tables: Any, unary: Any, pairwise: Any) -> _Labels:
    return call_in_float64(_label, tables, unary, pairwise, dtype=dtype)


@functools.partial(_least_energy.defjvp, symbolic_zeros=True)
@own_settings()
def _least_energy_jvp(dtype: np.dtype, primals: Any, tangents: Any) -> Any:
    """The energy is the least of functions that are linear in the terms."""
    result, network = _least_energy(dtype, *primals), primals[0].network
    labels, change = result.labels, zero_tangent(result)
    parts = []
    if (unary := tangent_of(tangents[1])) is not None:
        parts.append(jnp.where(labels & jnp.isfinite(primals[1]), unary.astype(dtype), 0).sum())
    if (pairwise := tangent_of(tangents[2])) is not None:
        crossing = take(labels, network.tail) & ~take(labels, network.head)
        parts.append(jnp.where(crossing, pairwise.astype(dtype), 0).sum())
    return result, change._replace(energy=sum(parts[1:], parts[0])) if parts else change
