"""A minimum cut as the cheapest circulation, for a method that has no search of its own.

Each node's arc to the hub carries between `min(unary, 0)` and `max(unary, 0)`, and earns 1 for each
unit that it drains. Every front of the separator tree has the hub already, so the graph's own
analysis serves for any terms, and for any source and sink.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, Num

from .._results import Status
from ..exact import Data, Outcome, StandardForm, find_optimum, standard_form, value, widen
from ..methods import Method
from ..network import PaddedNetwork
from ..runtime.stages import stage
from ..tree import Tables, WithHub
from ._units import as_amount, as_int64
from ._verify import CutProblem, FlowAndCut, Survey, audit


def by_circulation(
    tables: Tables, problem: CutProblem, facts: Survey, method: Method, bits: int
) -> tuple[FlowAndCut, Int32[Array, ""]]:
    """The cut, and the steps that the method took. A whole flow should fit so many `bits`."""
    hub = WithHub(tables)
    closed, propose = hub.network, functools.partial(method.propose, hub)
    circulation = _circulation(closed, tables.counts, problem, facts)
    outcome = find_optimum(closed, circulation, propose, method.max_steps, bits, bounded=True)
    flow, cut, sound = _beside_hub(outcome, problem.amount_type)
    checked = audit(problem, flow, cut, sequential=False)._replace(sound=sound)
    return FlowAndCut(flow, cut, checked), outcome.steps


@stage(light=True)
def _circulation(
    closed: PaddedNetwork, counts: Int32[Array, " 2"], problem: CutProblem, facts: Survey
) -> StandardForm:
    """A term beyond `±2 · bound` fixes a label, and is clipped there."""
    dtype, unary = problem.amount_type, value(problem.terms)
    ample = jnp.where(facts.bound > 0, jnp.minimum(2 * facts.bound, np.finfo(float).max), 1)
    fixed = jnp.abs(unary) > ample
    terms = jnp.where(fixed, 0, problem.terms)
    terms = as_int64(terms) if dtype.kind == "i" else terms
    is_arc = jnp.arange(problem.network.num_arcs) < counts[1]
    none = jnp.zeros(is_arc.size, dtype)
    capacity = jnp.where(is_arc, as_amount(problem.capacity, dtype), 0)
    data = Data(
        cost=jnp.append(none, jnp.where(unary > 0, -1, 0)),
        supply=jnp.int32(0),
        capacity=jnp.append(capacity, jnp.maximum(terms, 0)),
        lower=jnp.append(none, jnp.minimum(terms, 0)),
    )
    form = standard_form(closed, jnp.array([closed.num_nodes, closed.num_arcs]), data)
    # The clipped terms come in afterwards, so that they cannot make whole data count as real.
    limit = widen(jnp.where(form.whole_amounts, jnp.ceil(ample), ample))
    if dtype.kind == "i":  # an arc with no limit must still carry an int64
        limit = jnp.where(jnp.isinf(facts.widest), widen(ample.astype(dtype)), limit)
    fed, drained = (
        jnp.append(none, jnp.where(fixed & x, limit, 0)) for x in (unary < 0, unary > 0)
    )
    return form._replace(lower=form.lower - fed, upper=form.upper + drained)


@stage(static=("dtype",), light=True)
def _beside_hub(
    outcome: Outcome, dtype: np.dtype
) -> tuple[Num[Array, " arcs"], Bool[Array, " nodes"], Bool[Array, ""]]:
    """A node that could be fed more has the hub's potential, and one that could drain more, -1."""
    potential = value(outcome.potential[:-1] - outcome.potential[-1])
    flow = outcome.flow[: -potential.size]
    flow = as_int64(flow) if dtype.kind == "i" else value(flow)
    return flow, potential > -0.5, outcome.status == Status.OPTIMAL
