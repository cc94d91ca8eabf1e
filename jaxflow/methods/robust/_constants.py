"""The method's constants, and the schedule that follows from them."""

import math
from numbers import Real

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float64, Int32, Integer


class Constants(eqx.Module):
    """The numbers that `RobustPath` documents."""

    sharpness: float = eqx.field(static=True, default=8.0, kw_only=True)
    step_size: float = eqx.field(static=True, default=1.0, kw_only=True)
    rate: float = eqx.field(static=True, default=0.5, kw_only=True)
    tolerance: float = eqx.field(static=True, default=0.2, kw_only=True)
    barrier_tolerance: float = eqx.field(static=True, default=0.1, kw_only=True)
    epsilon: float = eqx.field(static=True, default=0.0, kw_only=True)
    sketch_width: int = eqx.field(static=True, default=16, kw_only=True)
    samples: float = eqx.field(static=True, default=4.0, kw_only=True)
    buffer: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        for name in "sharpness", "step_size", "samples":
            self._require(name, Real, 0, math.inf, "a positive number")
        for name in "rate", "tolerance", "barrier_tolerance":
            self._require(name, Real, 0, 1, "a number between 0 and 1")
        self._require("sketch_width", int, 0, 2**31, "a whole number from 1")
        if self.buffer is not None:
            self._require("buffer", int, 0, 2**31, "None or a whole number from 1")
        if self.epsilon != 0:
            self._require("epsilon", Real, 0, math.inf, "zero or a positive number")

    def _require(self, name: str, kind: type, above: float, below: float, wanted: str) -> None:
        value = getattr(self, name)
        if not (isinstance(value, kind) and above < value < below):  # type: ignore[operator]
            raise ValueError(f"{name} must be {wanted}, not {value!r}")

    @property
    def _least_size(self) -> float:
        """With fewer coordinates than this, one of them would get enough of a step to overshoot."""
        return max(1.0, 8 * (self.sharpness * self.step_size) ** 2)

    def size(self, coordinates: Integer[Array, ""]) -> Float64[Array, ""]:
        """The m of the step length and of the rate of t."""
        return jnp.maximum(coordinates.astype(float), self._least_size)

    def stretch(self, size: Float64[Array, ""]) -> tuple[Int32[Array, ""], Float64[Array, ""]]:
        """The steps between two restarts, and the factor by which t falls over them."""
        fall = jnp.log1p(-self.rate / jnp.sqrt(size))
        steps = jnp.ceil(math.log1p(-self.barrier_tolerance) / fall)
        return steps.astype(jnp.int32), jnp.exp(steps * fall)

    def windows(self, coordinates: int) -> int:
        """The dyadic windows that can close between two restarts."""
        fall = math.log1p(-self.rate / math.sqrt(max(coordinates, self._least_size)))
        return max(1, (math.ceil(math.log1p(-self.barrier_tolerance) / fall) - 1).bit_length())

    def threshold(self, coordinates: int) -> float:
        """A coordinate's error is at most one unreported change for each length of window."""
        return self.tolerance / self.windows(coordinates)

    def buffer_size(self, coordinates: int) -> int:
        """A step changes several √m coordinates on average."""
        return min(self.buffer or 8 * math.isqrt(coordinates), coordinates)
