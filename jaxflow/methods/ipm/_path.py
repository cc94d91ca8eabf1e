"""The loop that follows the central path, for linear, smoothed and convex costs.

The precision is in its `Rules`. The cost is in its `step`, which states the Newton system at a
point, has `mehrotra_step` solve it, and says whether to go on.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxtyping import DTypeLike

from ...cholesky import AnyLayout, Factor, empty_factor
from ...runtime.loops import while_loop
from ...runtime.progress import show
from ...runtime.stages import repeat, stage, tracing
from ._mehrotra import Rules

_Point = TypeVar("_Point")
_State = TypeVar("_State")
_Carry = tuple[Any, Any, Factor]
"""A point, its state, and the last factor, whose storage is used again."""
_Step = Callable[..., _Carry]


def follow_path(
    step: _Step,
    problem: Any,
    layout: AnyLayout,
    rules: Rules,
    point: _Point,
    state: _State,
    stride: int | None,
) -> tuple[_Point, _State]:
    """Repeat `step(problem, layout, rules, point, state, factor)` while `state.running`.

    The state also has `steps` and `barrier`. Outside `jit` the point and the state are donated, and
    Python regains control every `stride` steps: each return costs a fresh work space, and each
    delay the answer to Ctrl-C. With no stride it runs the stages of each step, on several cores.
    """

    def advance(carry: _Carry) -> _Carry:
        if tracing() or stride is None:
            carry = step(problem, layout, rules, *carry)
        else:
            carry = _advance(step, problem, layout, rules, carry, stride)
        show("interior point method, step {:.0f}, barrier {:.1e}", carry[1].steps, carry[1].barrier)
        return carry

    factor = (empty_factor if stride is None else _empty_factor)(layout, rules.precision)
    first: _Carry = point, state, factor
    return repeat(lambda carry: carry[1].running, advance, first)[:2]


@stage(static=("step", "rules"), donate=("carry",))
def _advance(
    step: _Step, problem: Any, layout: AnyLayout, rules: Rules, carry: _Carry, steps: int
) -> _Carry:
    last = carry[1].steps + steps
    return while_loop(
        lambda carry: carry[1].running & (carry[1].steps < last),
        lambda carry: step(problem, layout, rules, *carry),
        carry,
    )


@stage(static=("dtype",), light=True)
def _empty_factor(layout: AnyLayout, dtype: DTypeLike) -> Factor:
    return empty_factor(layout, dtype)
