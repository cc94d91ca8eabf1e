"""The labels of least energy, as the source's side of a minimum cut.

On the CPU layout the kernels take `unary` as each node's excess, with no further arcs. On the GPU
layout it bounds each node's arc to the hub, in a circulation that earns 1 for each unit drained.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, Num

from .._results import Solution, Status, no_result
from ..exact import Data, StandardForm, as_solution, find_optimum, standard_form
from ..methods import PredictorCorrector
from ..network import PaddedNetwork
from ..runtime.reductions import all_of, together, total
from ..runtime.rehearsal import rehearsed
from ..runtime.stages import either, stage
from ..tree import Tables, WithHub
from ._edges import links_of
from ._minimum_cut import FlowAndCut, Survey, minimum_cut, survey
from ._units import as_amount
from ._verify import CutProblem, audit, rounded, summable

# A cut of real data may pay this share more than the least.
_RELATIVE_GAP = 1e-9
INTERIOR = PredictorCorrector()
_Counts = Int32[Array, " 2"]
_Unary = Num[Array, " #nodes"]
_Pairwise = Num[Array, " #arcs"]


class Labelling(NamedTuple):
    labels: Bool[Array, " nodes"]
    energy: Num[Array, ""]
    status: Int32[Array, ""]


def label(
    tables: Tables, unary: _Unary, pairwise: _Pairwise, *, dtype: np.dtype, widen: bool = False
) -> Labelling:
    """The verified labels for padded data, with an energy of this dtype.

    Outside a trace, `widen` gives it 64 bits in place of an overflow.
    """
    links = links_of(tables) if tables.platform == "cpu" else None
    unary, pairwise = jax.device_put((unary, pairwise))

    @rehearsed
    def run(unary: _Unary, pairwise: _Pairwise) -> Labelling:
        network, counts = tables.network, tables.counts
        terms, valid = _terms(network, counts, unary, dtype.kind == "i")
        problem = CutProblem(network, pairwise, terms, None)
        facts = survey(problem, counts)
        if links is not None:
            found = minimum_cut(problem, links, facts)
        else:
            found = _by_interior_point(tables, problem, unary, facts, dtype)
        verdict = functools.partial(_verdict, problem, counts, facts, valid, found)
        labelling, overflow = verdict(dtype)
        wide = _wide_type(dtype.kind == "i")
        return either(widen and overflow, lambda: verdict(wide)[0], lambda: labelling)

    return run(unary, pairwise)


def _wide_type(whole: bool) -> np.dtype:
    return np.dtype(np.int64 if whole else np.float64)


@stage(static=("whole",), light=True)
def _terms(
    network: PaddedNetwork, counts: _Counts, unary: _Unary, whole: bool
) -> tuple[Array, Bool[Array, ""]]:
    """The unary terms in a form that adds up, and whether they and the arcs are valid."""
    unary = jnp.where(jnp.arange(network.num_nodes) < counts[0], unary, 0)
    terms = summable(unary) if whole else jnp.where(jnp.isnan(unary), 0, unary.astype(float))
    return terms, all_of(unary == unary) & (counts[1] >= 0)


def _by_interior_point(
    tables: Tables, problem: CutProblem, unary: _Unary, facts: Survey, dtype: np.dtype
) -> FlowAndCut:
    hub, wide = WithHub(tables), _wide_type(dtype.kind == "i")
    closed, counts = hub.network, tables.counts
    circulation = _circulation(closed, counts, unary, problem.capacity, facts, wide)
    propose = functools.partial(INTERIOR.propose, hub)
    outcome = find_optimum(closed, circulation, propose, INTERIOR.max_steps, 64)
    solution = as_solution(closed, counts, circulation, outcome, wide, True)
    flow, cut = _beside_hub(solution)
    return FlowAndCut(flow, cut, audit(problem, flow, cut, sequential=False))


@stage(static=("dtype",), light=True)
def _circulation(
    closed: PaddedNetwork,
    counts: _Counts,
    unary: _Unary,
    pairwise: _Pairwise,
    facts: Survey,
    dtype: np.dtype,
) -> StandardForm:
    nodes = closed.num_nodes - 1
    unary = jnp.where(jnp.arange(nodes) < counts[0], unary, 0).astype(dtype)
    if dtype.kind == "f":
        ample = jnp.where(facts.bound > 0, 2 * facts.bound, 1)
        unary = jnp.clip(unary, -ample, ample)
    is_arc = jnp.arange(closed.num_arcs - nodes) < counts[1]
    capacity, none = jnp.where(is_arc, as_amount(pairwise, dtype), 0), jnp.zeros(is_arc.size, dtype)
    data = Data(
        cost=jnp.append(none, jnp.where(unary > 0, -1, 0)),
        supply=jnp.int32(0),
        capacity=jnp.append(capacity, jnp.maximum(unary, 0)),
        lower=jnp.append(none, jnp.minimum(unary, 0)),
    )
    return standard_form(closed, jnp.array([closed.num_nodes, closed.num_arcs]), data)


@stage(light=True)
def _beside_hub(solution: Solution) -> tuple[Num[Array, " arcs"], Bool[Array, " nodes"]]:
    """A node that could be fed more has the hub's potential, and one that could drain more, -1."""
    missing = solution.flow == no_result(solution.flow.dtype)
    return jnp.where(missing, 0, solution.flow), solution.potential > -0.5


@stage(static=("dtype",), light=True)
def _verdict(
    problem: CutProblem,
    counts: _Counts,
    facts: Survey,
    valid: Bool[Array, ""],
    found: FlowAndCut,
    dtype: np.dtype,
) -> tuple[Labelling, Bool[Array, ""]]:
    """With whether the energy has overflowed."""
    terms, (paid, gap, leaving, outflow, sound) = jnp.asarray(problem.unary), found.audit
    unary = rounded(terms)
    # No labels can pay less than `least`, and those that keep every rule pay at most `finite`.
    own, least = together(
        total(jnp.where(found.cut & jnp.isfinite(unary), terms, 0)),
        total(jnp.minimum(jnp.maximum(-unary, 0), jnp.maximum(unary, 0) + rounded(outflow))),
    )
    energy = own + leaving
    if dtype.kind == "i":
        fits = (energy.real >= -(2.0**63)) & (rounded(energy) < 2.0**63)
        energy = energy.real.astype(jnp.int64) + energy.imag.astype(jnp.int64)
        fits &= energy == energy.astype(dtype)
        # An unsigned capacity that int64 cannot hold was clipped.
        fits &= (problem.capacity.dtype != jnp.uint64) | (paid < 2.0**63)
        allowed = jnp.zeros(())
    else:
        fits, allowed = jnp.abs(energy) <= jnp.finfo(dtype).max, _RELATIVE_GAP * paid
        allowed = jnp.where(facts.whole & (paid < 2.0**53), 0, allowed)
    proved = jnp.isfinite(gap) & ((sound & (gap <= allowed)) | (paid == 0))
    rules = {
        Status.INVALID_INPUT: ~(valid & facts.valid),
        Status.INFEASIBLE: jnp.isinf(paid) & (least > 1.5 * facts.finite),
        Status.OPTIMAL: proved & fits,
        Status.OVERFLOW: proved | jnp.isinf(facts.finite),
    }
    status = jnp.int32(Status.NOT_CONVERGED)
    for verdict, applies in reversed(rules.items()):
        status = jnp.where(applies, jnp.int32(verdict), status)
    overflow = status == Status.OVERFLOW
    solved = (status == Status.OPTIMAL) | (overflow & proved)
    labels = found.cut & (jnp.arange(found.cut.size) < counts[0]) & solved
    energy = jnp.where(status == Status.OPTIMAL, energy.astype(dtype), no_result(dtype, cost=True))
    return Labelling(labels, energy, status), overflow
