"""A caller's function as static data, which is equal to any other that computes the same."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ._compat import Jaxpr, Tracer, eval_jaxpr, jaxprs_in_params


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of the arrays that the original closed over, and then of its arguments."""

    digest: bytes
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)

    def __call__(self, *arrays: Any) -> list[Array]:
        count = len(self.jaxpr.constvars)
        return eval_jaxpr(self.jaxpr, arrays[:count], *arrays[count:])


def formula_of(function: Callable[..., Any], *arguments: Any) -> tuple[Formula, list[Any]]:
    """Trace a function of arrays. Also gives what it closes over: tracers, or arrays."""
    traced = jax.make_jaxpr(function)(*arguments)
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for constant in _constants(traced.jaxpr):
        known = not isinstance(constant, Tracer)
        digest.update(np.asarray(constant).tobytes() if known else str(id(constant)).encode())
    arrays = [x if isinstance(x, jax.Array) else np.asarray(x) for x in traced.consts]
    return Formula(digest.digest(), traced.jaxpr), arrays


def _constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """What the text of a program abridges or leaves out."""
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if hasattr(atom, "val"))
        for parameter in equation.params.values():
            for each in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from getattr(each, "consts", ())
        for inner in jaxprs_in_params(equation.params):
            yield from _constants(inner)
