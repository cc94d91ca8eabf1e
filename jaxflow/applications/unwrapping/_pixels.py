"""Phases as they are given, and in turns. A pixel may as well be a voxel or a node."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32, Num

from ...runtime.reductions import all_of


class Image(NamedTuple):
    phase: Num[Array, "*shape"]
    """NaN where a pixel is masked."""
    weight: Num[Array, "..."]
    """For each pixel, or for all. NaN masks a pixel too."""
    empty: Bool[Array, "..."]
    """The pixels that have no data, but are not masked."""
    period: Float64[Array, ""]
    shape: Int32[Array, " 2"] | None = None
    """Of a plane, the rows and columns that are not padding."""


class Pixels(NamedTuple):
    wrapped: Float64[Array, "*shape"]
    """In turns, within half a turn of zero."""
    given: Float64[Array, "*shape"]
    """The whole turns that were taken off."""
    weight: Num[Array, "*shape"]
    masked: Bool[Array, "*shape"]
    valid: Bool[Array, ""]


def read_pixels(image: Image, inside: Bool[Array, "*shape"]) -> Pixels:
    """A pixel with no data has any phase and no weight, so a hole passes its residue on freely."""
    masked = jnp.isnan(image.phase) | jnp.isnan(image.weight) | ~inside
    absent = masked | image.empty
    turns = jnp.where(absent, 0, image.phase.astype(float) / image.period)
    weight = jnp.where(absent, 0, image.weight)
    sound = jnp.isfinite(turns) & jnp.isfinite(weight) & (weight >= 0)
    turns, weight = jnp.where(sound, turns, 0), jnp.where(sound, weight, 0)
    given = jnp.round(turns)
    return Pixels(turns - given, given, weight, masked, all_of(sound.ravel()))
