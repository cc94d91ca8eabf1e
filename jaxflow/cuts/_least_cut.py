"""The function in front: a search or a circulation proposes a cut, and one verdict names it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int32, Num

from .._results import Status
from ..exact import value
from ..methods import Method
from ..runtime.stages import stage
from ..tree import Tables
from ._circulation import by_circulation
from ._links import SimpleGraph
from ._rounds import by_search
from ._units import as_int64
from ._verify import Audit, CutProblem, Survey, survey, verdict


class Cut(NamedTuple):
    """`INFEASIBLE` means that every cut is infinite. With `OVERFLOW` the nodes may yet hold."""

    status: Int32[Array, ""]
    nodes: Bool[Array, " nodes"]
    """Those inside, or none if the cut is not verified."""
    flow: Num[Array, " arcs"]
    audit: Audit
    whole: Bool[Array, ""]
    """Whether all the data is."""
    steps: Int32[Array, ""]


def least_cut(
    tables: Tables,
    problem: CutProblem,
    valid: Bool[Array, ""],
    links: SimpleGraph | None,
    method: Method,
    bits: int = 64,
) -> Cut:
    """By a search of the `links` if there are any, and else by the `method`.

    `valid` is what the caller has found of the unary terms or the ends. A whole flow is made to fit
    a signed integer of so many `bits`, if its value does.
    """
    facts = survey(problem, tables.counts)
    if links is None:
        found, steps = by_circulation(tables, problem, facts, method, bits)
    else:
        found, steps = by_search(problem, links, facts, bits), np.int32(0)  # type: ignore[assignment]
    status, nodes = _judged(problem, tables.counts, facts, valid, found.cut, found.audit)
    return Cut(status, nodes, found.flow, found.audit, facts.whole, steps)


@stage(light=True)
def _judged(
    problem: CutProblem,
    counts: Int32[Array, " 2"],
    facts: Survey,
    valid: Bool[Array, ""],
    cut: Bool[Array, " nodes"],
    checked: Audit,
) -> tuple[Int32[Array, ""], Bool[Array, " nodes"]]:
    status = jnp.where(valid, verdict(problem, facts, checked), jnp.int32(Status.INVALID_INPUT))
    proved = status == Status.OPTIMAL
    # An unsigned capacity that int64 cannot hold was clipped.
    clipped = proved & (problem.capacity.dtype == jnp.uint64) & (checked.paid >= 2.0**63)
    nodes = cut & (jnp.arange(cut.size) < counts[0]) & proved
    return jnp.where(clipped, jnp.int32(Status.OVERFLOW), status), nodes


def as_total(total: Inexact[Array, ""], dtype: np.dtype) -> tuple[Num[Array, ""], Bool[Array, ""]]:
    """A sum of what `summable` gives, in a result's dtype, and whether it fits."""
    if dtype.kind != "i":
        return total.astype(dtype), jnp.abs(total) <= jnp.finfo(dtype).max
    integer, limit = as_int64(total), 2.0**63
    fits = (value(total + limit) >= 0) & (value(total - limit) < 0)
    return integer.astype(dtype), fits & (integer == integer.astype(dtype))
