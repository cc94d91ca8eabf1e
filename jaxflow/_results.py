"""The result of a solve, and what it means in words."""

import abc
import collections
import dataclasses
import enum
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, Num, UInt32

from .runtime.packing import from_bits
from .runtime.pickles import Versioned
from .runtime.precision import own_settings
from .runtime.public_names import by_public_name
from .runtime.values import is_at_hand, is_traced


class Status(enum.IntEnum):
    """How a solve ended. `OPTIMAL`, `INFEASIBLE` and `UNBOUNDED` are verified."""

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    OVERFLOW = 3
    INVALID_INPUT = 4
    NOT_CONVERGED = 5

    __reduce_ex__ = by_public_name


class Cause(enum.IntEnum):
    """What a message adds to a status other than `INFEASIBLE`."""

    NONE = 0
    BARRIER = 1
    CONCAVE = 2
    UNDEFINED = 3
    MIXES = 4
    STEPS_LEFT = 5
    INFINITE = 6
    ROUGH = 7


_FAULTS = {
    Cause.CONCAVE: "is concave on arc {}. Its second derivative must not be negative",
    Cause.UNDEFINED: "gives NaN on arc {}, within its bounds. Narrow them to where it is defined",
    Cause.MIXES: "mixes arcs: its entry {} depends on the flow on others. It must be elementwise",
    Cause.INFINITE: "is infinite on arc {}, at the flow that it must carry. Widen its bounds",
}
# How a message refers to arguments and fields. The command has words of its own.
_IN_PYTHON = {
    "max_steps": "the method's `max_steps`",
    "penalty": "a finite `penalty`",
    "or_penalty": ", or give its nodes a finite `penalty`",
    "cut": " (`cut`)",
    "cycle": " (`cycle`)",
}


class SolveError(RuntimeError):
    """Raised by a result's `check` where there is no optimum."""

    __reduce_ex__ = by_public_name


class Result(Versioned, eqx.Module):
    """What every result has: a `status`, its `message`, and `check()`."""

    if TYPE_CHECKING:  # a field in most results, each of which gives it its own place

        @property
        def status(self) -> Int32[Array, "*batch"]: ...

    @property
    def message(self) -> str:
        """The outcome and its remedy. For a batch, those of its first failure."""
        return self._worded(_IN_PYTHON)

    def _worded(self, words: dict[str, str]) -> str:
        if is_traced(self.status):
            raise TypeError(
                "a traced solution has no message yet: return it from the transformed function "
                "first, or compare `status` with `jaxflow.Status`"
            )
        status = np.asarray(self.status)
        if status.ndim == 0:
            return self._describe(()).format_map(words)
        failed = np.argwhere(status != Status.OPTIMAL)
        if not len(failed):
            return f"All {status.size} flows are optimal, and verified."
        first = tuple(failed[0].tolist())
        name = first[0] if status.ndim == 1 else first
        return (
            f"{len(failed)} of {status.size} instances have no optimum. "
            f"Instance {name}: {self._describe(first).format_map(words)}"
        )

    def check(self) -> Self:
        """Return this result if it is optimal, and raise `SolveError` if not.

        Inside `jit` or `vmap` the error comes at run time, from `equinox.error_if`, and only if
        what this returns is used.
        """
        if is_traced(self.status):
            texts = [f"jaxflow found no optimum: the status is {each.name}" for each in Status]
            with own_settings():
                worst = jnp.max(self.status, initial=0)
                return eqx.branched_error_if(self, worst != Status.OPTIMAL, worst, texts)
        if (np.asarray(self.status) != Status.OPTIMAL).any():
            raise SolveError(self.message)
        return self

    def __repr__(self) -> str:
        """The status and any single number, where they are known; else dtypes and shapes."""
        names = [
            x.name for x in dataclasses.fields(self) if x.name != "status" and x.name[0] != "_"
        ]
        parts = [f"{name}={_shown(getattr(self, name))}" for name in names]
        return f"{type(self).__name__}(status={_shown_status(self.status)}, {', '.join(parts)})"

    @abc.abstractmethod
    def _describe(self, index: tuple[int, ...]) -> str:
        """The message of one instance, with a field of `_IN_PYTHON` for each such reference."""


def _is_known(values: Any) -> bool:
    """Not so inside a trace, nor in a pytree of shapes or of axes."""
    return isinstance(values, np.ndarray | jax.Array) and is_at_hand(values)


def _shown(values: Any) -> str:
    known = _is_known(values) and values.ndim == 0
    return str(np.asarray(values)) if known else eqx.tree_pformat(values, width=10**4)


def _shown_status(status: Any) -> str:
    if not _is_known(status):
        return eqx.tree_pformat(status)
    names = {each.value: each.name for each in Status}
    counts = collections.Counter(names.get(x, str(x)) for x in np.ravel(status).tolist())
    if status.ndim == 0:
        return next(iter(counts))
    return f"[{', '.join(f'{count} {name}' for name, count in counts.most_common())}]"


class Solution(Result):
    """An optimal flow, or the reason for none. Without one, floats are NaN, an integer objective is
    its dtype's largest, and other integers are their dtype's least.

    Attributes:
        flow: The flow on each arc, in the caller's order.
        objective: `cost · flow`, plus any convex cost.
        potential: Optimal duals: the reduced cost is `cost - potential[tail] + potential[head]`.
        status: Compares with `Status`.
        steps: Interior point iterations, over all passes: zero if none were needed.
        cut: If infeasible, nodes whose net supply their crossing arcs cannot carry.
        cycle: If unbounded, the arcs of a negative cycle with no limit.
        unmet: With a `penalty`, the part of each node's supply that is not routed; else zeros.
    """

    flow: Num[Array, "*batch arcs"]
    objective: Num[Array, "*batch"]
    potential: Num[Array, "*batch nodes"]
    status: Int32[Array, "*batch"]
    steps: Int32[Array, "*batch"]
    cut: Bool[Array, "*batch nodes"]
    cycle: Bool[Array, "*batch arcs"]
    unmet: Num[Array, "*batch nodes"]
    _cause: Int32[Array, "*batch"]
    # If infeasible, the supply that cannot leave `cut`: the bits of a float64, which 32-bit mode
    # would otherwise round.
    _shortfall: UInt32[Array, "*batch 2"]
    # The number of arcs that cross the cut's border, or else the arc that the cause concerns.
    _crossing: Int32[Array, "*batch"]

    def _describe(self, index: tuple[int, ...]) -> str:
        cause, arc = (int(np.asarray(x)[index]) for x in (self._cause, self._crossing))
        match Status(np.asarray(self.status)[index]):
            case Status.OPTIMAL:
                return "The flow is optimal, and verified."
            case Status.INFEASIBLE:
                nodes = int(np.asarray(self.cut)[index].sum())
                short = from_bits(np.asarray(self._shortfall)[index]).item()
                return _infeasible(short, nodes, arcs=arc)
            case Status.UNBOUNDED:
                arcs = _count(int(np.asarray(self.cycle)[index].sum()), "arc")
                if cause == Cause.BARRIER:
                    return (
                        f"Unbounded: a cycle of {arcs}{{cycle}} has no limit and costs nothing, "
                        "so the barrier of `smoothing` rewards more flow round it without end. "
                        "Give one of its arcs a capacity or a higher cost, or drop the smoothing."
                    )
                return (
                    f"Unbounded: a cycle of {arcs}{{cycle}} has no limit, and more flow round "
                    "it is always better. Give one of its arcs a capacity or a higher cost."
                )
            case Status.OVERFLOW:
                remedy = "Express the costs or the amounts in larger units"
                if self.flow.dtype.itemsize < 8:
                    remedy = "Turn on `jax_enable_x64`, make a plain call, or use larger units"
                if self.flow.dtype.kind == "i":
                    remedy += ", or pass the costs as floats for a rounded objective"
                return (
                    "Overflow: there is an optimum, but its objective, a flow or a potential "
                    f"does not fit {self.flow.dtype}. Those that fit are kept. {remedy}."
                )
            case Status.INVALID_INPUT if cause in _FAULTS:
                return f"Invalid input: `convex` {_FAULTS[Cause(cause)].format(arc)}."
            case Status.INVALID_INPUT:
                return (
                    "Invalid input: a value is NaN or wrongly infinite, a capacity is below its "
                    "lower bound, the smoothing or a penalty is negative, or an arc's end is no "
                    "node. Solve this instance outside `jit` and `vmap` to see which."
                )
            case Status.NOT_CONVERGED:
                steps = _count(int(np.asarray(self.steps)[index]), "step")
                remedy = "Raise {max_steps}, or narrow"
                if cause == Cause.STEPS_LEFT:
                    remedy = "More steps would not help. Narrow"
                elif cause == Cause.ROUGH:
                    remedy = "Make `convex` less steep and free of kinks, or narrow"
                return (
                    f"Not converged: no answer was verified in {steps}. {remedy} the range of "
                    "the data."
                )


def first_status(rules: dict[Status, Bool[Array, ""]], otherwise: int) -> Int32[Array, ""]:
    """The status of the first rule that applies."""
    status = jnp.int32(otherwise)
    for named, applies in reversed(rules.items()):
        status = jnp.where(applies, jnp.int32(named), status)
    return status


def no_result(dtype: np.dtype, cost: bool = False) -> np.ndarray:
    """What stands in for a missing number. No comparison prefers it as a `cost`, or as a gain."""
    if dtype.kind != "i":
        return np.array(np.nan, dtype)
    return np.array(np.iinfo(dtype).max if cost else np.iinfo(dtype).min, dtype)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _infeasible(short: float, nodes: int, arcs: int) -> str:
    amount = (
        f"{abs(short):,.0f}" if short.is_integer() and abs(short) < 2**53 else f"{abs(short):.9g}"
    )
    start = f"Infeasible: a set of {_count(nodes, 'node')}{{cut}}"
    if arcs == 0:
        kind = "supply than demand" if short > 0 else "demand than supply"
        return (
            f"{start} has {amount} more {kind}, and 0 arcs join it to other nodes. "
            "Make its supplies sum to zero{or_penalty}."
        )
    verb = "send out" if short > 0 else "take in"
    return (
        f"{start} must {verb} {amount} more than the {_count(arcs, 'arc')} across its border "
        "can carry. Widen the bounds of those arcs, or change the supplies."
    )
