"""Boolean labels of least energy."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int32, Num

from .._graph import Graph, as_values, is_ragged, platform_of, tables_of
from .._results import Result, Status
from ..cuts import INTERIOR, Labelling, label
from ..network import padded_sizes
from ..runtime.arrays import take
from ..runtime.packing import pack, tangent_of, zero_tangent
from ..runtime.precision import call_in_float64, may_widen, own_settings
from ..runtime.undefined import undefined_unless
from ..runtime.values import Values, is_at_hand, leading, narrowed, padded, refuse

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
        whole = all(jnp.issubdtype(part.dtype, jnp.integer) for part in terms)
        dtype = jax.dtypes.canonicalize_dtype(np.int64 if whole else np.float64)
        tables = tables_of(
            graph, ["adjacency"] if platform == "cpu" else INTERIOR.needs(tables_of(graph, ()))
        )
        if may_widen(tables, terms):
            labels, energy, status = call_in_float64(label, tables, *terms, dtype=dtype, widen=True)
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _least_energy(dtype: np.dtype, tables: Any, unary: Any, pairwise: Any) -> Labelling:
    return call_in_float64(label, tables, unary, pairwise, dtype=dtype)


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
