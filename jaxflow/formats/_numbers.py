"""Numbers from text, with no whole number ever rounded."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from ._errors import FormatError, quote

NO_LIMIT = 2**63 - 1
EXACT_IN_FLOAT = 2**53
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,4})?")
_INFINITY = re.compile(r"[+-]?inf(inity)?")
# The largest double as printed with six digits or more: C programs' infinity.
_LARGEST_FLOAT = 1.79769e308
_LONGEST = 400


def parse_number(text: str) -> int | float:
    """An `int` for a whole number within int64, else a `float`.

    Raises `ValueError` with a phrase that can follow the name of the quantity.
    """
    plain = text.lower()
    if _INFINITY.fullmatch(plain):
        return float(plain)
    if len(plain) > _LONGEST or not _NUMBER.fullmatch(plain):
        raise ValueError(f"{quote(text)} is not a number")
    value = float(plain)
    if abs(value) < EXACT_IN_FLOAT:
        return int(value) if value.is_integer() else value
    exact = Decimal(plain)
    if exact == exact.to_integral_value():
        if -NO_LIMIT - 1 <= exact <= NO_LIMIT:
            return int(exact)
        # An exponent marks a real number, which is expected to round; written-out digits are not.
        if "e" not in plain and exact != Decimal(value):
            raise ValueError(
                f"{quote(text)} does not fit 64 bits; use a larger unit, or inf for no limit"
            )
    return math.copysign(math.inf, value) if abs(value) >= _LARGEST_FLOAT else value


class Column(NamedTuple):
    """Parsed numbers. Each is in `whole` where `real` is NaN, and else in `real`."""

    whole: Int[np.ndarray, " n"]
    real: Float[np.ndarray, " n"]
    line: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, values: Sequence[int | float], lines: Sequence[int]) -> "Column":
        return cls(
            np.array([v if isinstance(v, int) else 0 for v in values], np.int64),
            np.array([math.nan if isinstance(v, int) else v for v in values], np.float64),
            np.array(lines, np.int64),
        )

    @classmethod
    def join(cls, parts: Sequence["Column"]) -> "Column":
        return cls(*map(np.concatenate, zip(cls.of([], []), *parts, strict=True)))

    def approximate(self) -> Float[np.ndarray, " n"]:
        return np.where(np.isnan(self.real), self.whole, self.real)

    def refuse(self, wrong: Bool[np.ndarray, " n"], file: str, cause: str) -> None:
        """Raise for the first wrong number, which replaces `{}` in `cause`."""
        if wrong.any():
            first = wrong.argmax()
            value = self.whole[first] if np.isnan(self.real[first]) else self.real[first]
            raise FormatError(file, self.line[first], cause.format(value))

    def pack(self, file: str, what: str) -> Real[np.ndarray, " n"]:
        """An int64 array if every number is whole, else float64 if that loses no whole number."""
        if np.isnan(self.real).all():
            return self.whole
        large = np.flatnonzero((self.whole > EXACT_IN_FLOAT) | (self.whole < -EXACT_IN_FLOAT))
        rounded = np.zeros(len(self.whole), bool)
        rounded[large] = [float(value) != value for value in self.whole[large].tolist()]
        other = self.line[np.isnan(self.real).argmin()]
        cause = f"the {what} {{}} would be rounded, because line {other} makes that column real"
        self.refuse(rounded, file, cause + "; scale it so that all its numbers are whole")
        return self.approximate()

    def pack_finite(self, file: str, what: str) -> Real[np.ndarray, " n"]:
        self.refuse(np.isinf(self.real), file, f"the {what} must be finite, not {{}}")
        return self.pack(file, what)

    def pack_cost(self, file: str) -> Real[np.ndarray, " n"]:
        self.refuse(self.real == -np.inf, file, "the cost cannot be {}")
        return self.pack(file, "cost")

    def pack_capacity(
        self, file: str, lower: Real[np.ndarray, " n"], unlimited: Bool[np.ndarray, " n"] | bool
    ) -> Real[np.ndarray, " n"]:
        """Capacities checked against `lower`, with "no limit" as their dtype spells it."""
        absent = unlimited | (self.real == np.inf) | (self.whole == NO_LIMIT)
        finite = Column(
            np.where(absent, 0, self.whole), np.where(absent, np.nan, self.real), self.line
        )
        capacity = finite.pack(file, "capacity")
        cause = "the capacity {} is below the arc's lower bound"
        self.refuse((capacity < lower) & ~absent, file, cause)
        capacity[absent] = NO_LIMIT if capacity.dtype.kind == "i" else np.inf
        return capacity
