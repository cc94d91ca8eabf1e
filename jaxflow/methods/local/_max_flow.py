"""A maximum flow for capacities of any kind, counted in int64 multiples of one unit.

Whole numbers make the pseudoflow algorithm conserve flow exactly, and end. No minimum cut changes
if capacities are clipped above the flow's value, so a bound on that value sets the unit.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32, Int64

from ...exact import Wide, value, widen
from ...runtime.arrays import take
from ...runtime.reductions import largest, least, only, together, total
from ...runtime.stages import repeat, stage
from ...tree import Adjacency, PaddedNetwork
from ._limits import slice_for
from ._whole_flow import Merged, Pushing, begin_pushing, flow_and_cut, push

# All the capacities at one node together count fewer units than 2 to this power.
_BITS = 62
_MANTISSA, _BIAS = 52, 1023
# Filling the cut's arcs may add this share of the value, far less than the verifier allows.
_ROUNDING = 1e-13
# Another round, with the last cut as the bound, must gain at least this factor.
_GAIN = 4


class FlowAndCut(NamedTuple):
    """A proposal: a flow that fills the cut. If a path has no limit, no flow and no cut."""

    flow: Wide
    cut: Bool[Array, " nodes"]
    """The nodes that cannot reach the sink in the residual graph."""


class _Counted(NamedTuple):
    capacity: Int64[Array, " arcs"]
    """Clipped, and rounded down to whole units."""
    unit: Float64[Array, ""]
    """A power of two."""
    merged: Merged


class _Round(NamedTuple):
    bound: Float64[Array, ""]
    running: Bool[Array, ""]
    result: FlowAndCut


def maximum_flow(
    network: PaddedNetwork,
    adjacency: Adjacency,
    upper: Wide,
    whole: Bool[Array, ""],
    ends: Int32[Array, " 2"],
) -> FlowAndCut:
    """Propose a maximum flow from `ends[0]` to `ends[1]`. Bounds past the last arc are ignored.

    One round is enough, unless the capacities at both ends dwarf the flow by many decades.
    """

    def improve(last: _Round) -> _Round:
        counted, first = _in_units(network, adjacency, upper, whole, ends, last.bound)
        step = functools.partial(_push, counted.merged, per_slice=slice_for(network.num_arcs))
        end = repeat(lambda state: state.running, step, first)
        return _fill_cut(network, upper, whole, ends, last.bound, counted, end)

    return repeat(lambda last: last.running, improve, _first_bound(network, upper, ends)).result


def _usable(network: PaddedNetwork, upper: Wide, ends: Int32[Array, " 2"]) -> Wide:
    tail, head = network.tail, network.head
    useful = (tail != head) & (head != ends[0]) & (tail != ends[1])
    return jnp.where(useful, upper[: network.num_arcs], 0)


@stage(light=True)
def _first_bound(network: PaddedNetwork, upper: Wide, ends: Int32[Array, " 2"]) -> _Round:
    capacity = value(_usable(network, upper, ends))
    cuts = network.tail == ends[0], network.head == ends[1], jnp.isfinite(capacity)
    bounds = together(*(total(jnp.where(arcs, capacity, 0)) for arcs in cuts))
    nothing = FlowAndCut(jnp.zeros(network.num_arcs, complex), jnp.zeros(network.num_nodes, bool))
    return _Round(jnp.stack(bounds).min(), jnp.array(True), nothing)


@stage(light=True)
def _in_units(
    network: PaddedNetwork,
    adjacency: Adjacency,
    upper: Wide,
    whole: Bool[Array, ""],
    ends: Int32[Array, " 2"],
    bound: Float64[Array, ""],
) -> tuple[_Counted, Pushing]:
    """The problem in whole units, and the state in which the algorithm begins on it."""
    upper = _usable(network, upper, ends)
    capacity, degree = value(upper), jnp.diff(adjacency.first)
    widest, narrowest = together(largest(capacity), least(capacity, capacity > 0))
    # Even above a bound of zero, an open arc must stay open for the cut's sake.
    ceiling = jnp.maximum(2 * bound, jnp.where(jnp.isinf(narrowest), 1, narrowest))
    ceiling = jnp.minimum(ceiling, np.finfo(float).max)
    nodes = jnp.arange(degree.size)
    most_arcs = only(largest(degree, (nodes != ends[0]) & (nodes != ends[1]))) + 1
    power = _bit_length(jnp.minimum(widest, ceiling)) + _bit_length(most_arcs.astype(float)) - _BITS
    power = jnp.maximum(power, jnp.where(whole, 0, 1 - _BIAS))
    unit = lax.bitcast_convert_type((power + _BIAS) << _MANTISSA, jnp.float64)

    def count(amount: Array) -> Array:
        return jnp.floor(amount / unit).astype(jnp.int64)

    exact = jnp.maximum(count(upper.real) + count(upper.imag), 0)
    units = jnp.where(capacity > ceiling, count(ceiling), exact)
    merged, first = begin_pushing(network, adjacency, units, ends[0], ends[1])
    return _Counted(units, unit, merged), first


@stage(donate=("last",))
def _push(merged: Merged, last: Pushing, per_slice: Any) -> Pushing:
    return push(merged, last, per_slice)


@stage(light=True)
def _fill_cut(
    network: PaddedNetwork,
    upper: Wide,
    whole: Bool[Array, ""],
    ends: Int32[Array, " 2"],
    bound: Float64[Array, ""],
    counted: _Counted,
    end: Pushing,
) -> _Round:
    """Give the cut's arcs back what rounding took from them, and judge whether that was little."""
    upper = upper[: network.num_arcs]
    units, cut = flow_and_cut(counted.merged, end, counted.capacity, ends[1])
    limbs, unit = widen(units), counted.unit
    flow = widen(limbs.real * unit) + widen(limbs.imag * unit)
    crossing = take(cut, network.tail) & ~take(cut, network.head)
    capacity, added = together(
        total(jnp.where(crossing, value(upper), 0)),
        total(jnp.where(crossing, value(upper - flow), 0)),
    )
    bounded = jnp.isfinite(capacity)
    flow = jnp.where(bounded, jnp.where(crossing, upper, flow), 0)
    coarse = added > jnp.where(whole, 0, _ROUNDING * capacity)
    return _Round(capacity, coarse & (_GAIN * capacity < bound), FlowAndCut(flow, cut & bounded))


def _bit_length(number: Float64[Array, ""]) -> Int64[Array, ""]:
    """The least power of two that is above a number, as its exponent."""
    return (lax.bitcast_convert_type(number, jnp.int64) >> _MANTISSA) - _BIAS + 1
