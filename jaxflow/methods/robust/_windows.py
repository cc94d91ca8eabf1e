"""The dyadic windows of Algorithm 7.

A *channel* is a span of steps: first since the restart, then since the start of each window.
Every sum has all channels, and a stamp tells which of them have begun anew since it was written,
so opening a window touches nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32

from ...schur import iota
from ._reduction import Scalar


class Windows(NamedTuple):
    """All that a step changes if it updates no coordinate."""

    step: Int32[Array, ""]
    coefficient: Float64[Array, " channels"]
    """The paper's c: the sum of the step lengths."""
    reach: Float64[Array, " channels"]
    """No coordinate has moved further than this in the local norms."""


def move(windows: Windows, length: Scalar, speed: Scalar) -> Windows:
    """Move (Algorithm 4, line 59): `f += h W^½ v⊥` and `s += t̄ h W^-½ v∥`, in constant time."""
    ended = closing(windows)
    return Windows(
        windows.step + 1,
        jnp.where(ended, 0, windows.coefficient) + length,
        jnp.where(ended, 0, windows.reach) + jnp.abs(length) * speed,
    )


def closing(windows: Windows) -> Bool[Array, " channels"]:
    """The windows that end with this step: those whose length divides its number (line 22)."""
    levels = iota(windows.reach.size - 1)
    return jnp.pad(windows.step & ((1 << levels) - 1) == 0, (1, 0))


def current(windows: Windows, stamp: Int32[Array, "*shape"]) -> Bool[Array, "*shape channels"]:
    """The channels in which a sum with this stamp still counts."""
    levels = iota(windows.reach.size - 1)
    opened = (windows.step - 1) >> levels << levels
    return stamp[..., None] > jnp.pad(opened, (1, 0), constant_values=-1)
