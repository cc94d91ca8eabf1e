"""Moving whole excesses to deficits as far as they fit, in kernels that can pause.

The search trees are many times faster where paths are short, and the pseudoflow algorithm where
they are long. So the first begins, and if it gives up the second goes on from the same flow.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int8, Int32, Int64

from ..methods import slice_for
from ..runtime.kernels import kernel
from ..runtime.memory import Memory, at
from ..runtime.stages import either, repeat, stage
from ._links import SimpleGraph
from ._pseudoflow import STUCK, Labelling, Pseudoflow
from ._search_trees import Patience, SearchTrees, plant, search

_Scalar = Int32[Array, ""]
_ForNodes = Int64[Array, " nodes"]
_ZERO = np.int32(0)
# The search trees do this much work in the time that the pseudoflow algorithm passes a node.
_LOOKS = 4


class Moved(NamedTuple):
    residual: Int64[Array, " places"]
    excess: _ForNodes
    stuck: Bool[Array, " nodes"]
    """The nodes that can reach no deficit."""


class _Pushing(NamedTuple):
    """Phase 0 moves excess to deficits, and phase 1 finds the cut. If there is a source, phase 2
    hands stuck excess back to nodes that it feeds."""

    residual: Int64[Array, " places"]
    excess: _ForNodes
    labelling: Labelling
    stuck: Int8[Array, " nodes"]
    unfilled: _ForNodes | None
    """The deficits, which phase 2 sets aside."""
    phase: _Scalar
    level: _Scalar
    """The label at which a phase has paused, or a negative number between phases."""
    running: Bool[Array, ""]


def move_excess(
    links: SimpleGraph,
    residual: Int64[Array, " places"],
    excess: _ForNodes,
    fed: _ForNodes | None,
    portable: Int64[Array, ""] | None,
    patience: Patience,
) -> Moved:
    """Use up `residual` and `excess`. What a node holds or could be sent must fit int64.

    Excess that is stuck may end anywhere, unless `fed` gives the most that each node may keep.
    Without `fed`, each node may pass on up to `portable` although it need not.
    """
    per_slice = slice_for(links.place.size)
    grow = functools.partial(_search, links, patience=patience, per_slice=_LOOKS * per_slice)
    found = repeat(lambda state: state.running, grow, _plant(links, residual, excess, portable))
    excess, stuck = _outcome(found)

    def by_pseudoflow() -> Moved:
        push = functools.partial(_push, links, fed, per_slice=per_slice)
        first = _begin_pushing(found.residual, excess, fed)
        end = repeat(lambda state: state.running, push, first)
        return Moved(end.residual, *_left_over(end.excess, end.stuck, end.unfilled, fed))

    return either(found.gave_up, by_pseudoflow, lambda: Moved(found.residual, excess, stuck))


@stage(donate=("residual", "excess"))
def _plant(
    links: SimpleGraph,
    residual: Int64[Array, " places"],
    excess: _ForNodes,
    portable: Int64[Array, ""] | None,
) -> SearchTrees:
    return plant(links, residual, excess, portable)


@stage(donate=("last",))
def _search(
    links: SimpleGraph, last: SearchTrees, patience: Patience, per_slice: Any
) -> SearchTrees:
    return search(links, last, patience, per_slice)


@stage(light=True)
def _outcome(found: SearchTrees) -> tuple[_ForNodes, Bool[Array, " nodes"]]:
    return found.outcome()


@stage(donate=("residual", "excess"), light=True)
def _begin_pushing(
    residual: Int64[Array, " places"], excess: _ForNodes, fed: _ForNodes | None
) -> _Pushing:
    nodes, unfilled = excess.size, None if fed is None else jnp.zeros_like(fed)
    arrays = Labelling.empty(nodes), jnp.zeros(nodes, jnp.int8), unfilled
    return _Pushing(residual, excess, *arrays, jnp.int32(0), jnp.int32(-1), jnp.array(True))


@stage(donate=("last",))
@kernel
def _push(links: SimpleGraph, fed: _ForNodes | None, last: _Pushing, per_slice: Any) -> _Pushing:
    """Go on for one slice of work, or to the end."""
    memory, pause, phases = Memory(), per_slice.astype(jnp.int64), 2 if fed is None else 3
    state = Pseudoflow(memory, links, last.residual, last.excess, last.labelling)
    stuck = memory.hold(last.stuck)
    unfilled = None if last.unfilled is None else memory.hold(last.unfilled)
    now = memory.variables(phase=last.phase, level=last.level)

    def turn_back(node: _Scalar) -> None:
        stuck[node] = is_stuck = state.label[node] == STUCK
        if fed is not None and unfilled is not None:
            unfilled[node] = excess = state.excess[node]
            state.excess[node] = jnp.where(is_stuck, excess - at(fed, node), 0)

    def begin_phase() -> None:
        state.label_by_distance()
        moves = now.phase != 1
        now.level = lax.select(moves, state.activate_all(moves), now.level)
        memory.each(_ZERO, ~moves * state.nodes, turn_back)

    # All phases are one loop, which compiles once.
    def go_on() -> None:
        memory.when(now.level < 0, begin_phase)
        now.level = state.discharge(now.level, pause)
        now.phase += now.level < 0

    memory.repeat(lambda: (now.phase < phases) & (state.work.done < pause), go_on)
    arrays = state.residual.array, state.excess.array, state.labelling, stuck.array
    set_aside = None if unfilled is None else unfilled.array
    return _Pushing(*arrays, set_aside, now.phase, now.level, now.phase < phases)


@stage(light=True)
def _left_over(
    excess: _ForNodes, stuck: Int8[Array, " nodes"], unfilled: Any, fed: _ForNodes | None
) -> tuple[_ForNodes, Bool[Array, " nodes"]]:
    return excess if fed is None else jnp.where(stuck != 0, fed + excess, unfilled), stuck != 0
