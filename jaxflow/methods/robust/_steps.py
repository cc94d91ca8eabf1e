"""The steps between two restarts, on the implicit vectors (Algorithm 2, lines 10 to 19)."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from ...runtime.stages import stage
from ...schur import iota
from ._centrality import step_length
from ._gate import coast, measure_speed
from ._implicit import exact
from ._reduction import PathPoint, Scalar
from ._reweight import reweight, update
from ._sampler import SamplerLists, descend, examine, first_search
from ._state import Frame, Implicit, Work, counted, initialise

_State = TypeVar("_State")


def when(condition: Bool[Array, ""], body: Callable[[_State], _State], state: _State) -> _State:
    """`body(state)` if the condition holds. Unlike `lax.cond`, it updates the state in place."""
    start: tuple[Any, _State] = condition, state
    return lax.while_loop(lambda s: s[0], lambda s: (False, body(s[1])), start)[1]


def renew(frame: Frame, state: Implicit, search: SamplerLists) -> Implicit:
    """Lines 12 to 15: new weights and a new direction at the coordinates that a search found."""
    size = frame.buffer_tiles

    def turn(number: Array, state: Implicit) -> Implicit:
        tiles = lax.dynamic_slice_in_dim(search.found, number * size, size)
        used = number * size + iota(size) < search.num_found
        return update(frame, state, jnp.where(used[:, None], tiles, frame.live.size))

    def all_turns(state: Implicit) -> Implicit:
        state = lax.fori_loop(jnp.int32(0), (search.num_found + size - 1) // size, turn, state)
        return measure_speed(frame, reweight(frame, state))

    return when(search.num_found > 0, all_turns, state)


def advance(frame: Frame, state: Implicit, limit: Int32[Array, ""]) -> Implicit:
    """Lines 11, 16 and 17: the moves up to the next search, or up to step `limit`."""
    length = step_length(frame.size, state.energy, frame.constants.step_size)
    return state._replace(windows=coast(state.windows, length, state.speed, frame.threshold, limit))


def approximate(
    frame: Frame, state: Implicit, search: SamplerLists, last: Bool[Array, ""]
) -> tuple[Implicit, SamplerLists]:
    """Lines 18 and 19: search. After the `last` step all fronts are settled instead."""
    state, search = descend(frame, state, search, last)
    search = search._replace(num_settled=jnp.where(last, 0, search.num_settled))
    return examine(frame, counted(state, searches=~last), search)


@stage(scatters_rows=True)
def implicit_steps(
    frame: Frame, point: PathPoint, barrier: Scalar, steps: Int32[Array, ""], salt: Int32[Array, ""]
) -> tuple[PathPoint, Work]:
    """Initialise, make the steps, and give the exact point and the work that it took."""

    def turn(carry: tuple[Implicit, SamplerLists]) -> tuple[Implicit, SamplerLists]:
        state, search = carry
        state = advance(frame, renew(frame, state, search), steps)
        return approximate(frame, state, search, state.windows.step == steps)

    start = initialise(frame, point, barrier, salt), first_search(frame)
    state, _ = lax.while_loop(lambda carry: carry[0].windows.step < steps, turn, start)
    return exact(frame, state), state.work
