"""Options that commands share, and values that Typer cannot parse."""

import enum
import math
from typing import Annotated

from typer import Option


class MethodName(enum.StrEnum):
    auto = "auto"
    simplex = "network-simplex"
    shortest_paths = "shortest-paths"
    predictor_corrector = "predictor-corrector"
    robust = "robust"


class Metric(enum.StrEnum):
    cityblock = "cityblock"
    euclidean = "euclidean"


class ByteOrder(enum.StrEnum):
    little = "little"
    big = "big"


class Mark(enum.StrEnum):
    point = "."
    comma = ","


class Empty(enum.StrEnum):
    nodata = "nodata"
    skip = "skip"


class Interleave(enum.StrEnum):
    line = "line"
    pixel = "pixel"


class Doubt(enum.StrEnum):
    names = "names"
    merged = "merged"
    formulas = "formulas"


Json = Annotated[bool, Option("--json", help="Give the result as one JSON object.")]
Output = Annotated[
    str | None, Option("--output", "-o", metavar="FILE", help="Write the result to this file.")
]
Plot = Annotated[str | None, Option(metavar="FILE", help="Draw the result: .png, .svg or .pdf.")]
Method = Annotated[
    MethodName,
    Option(
        metavar="NAME",
        help="auto, network-simplex, shortest-paths, predictor-corrector, or robust (the paper's).",
    ),
]
MaxSteps = Annotated[
    int | None,
    Option(min=1, max=2**31 - 1, metavar="N", help="Give up after this many interior point steps."),
]
Decimal = Annotated[
    Mark | None, Option(metavar="MARK", help="The decimal mark of CSV input: '.' or ','.")
]
Header = Annotated[
    bool | None, Option("--header/--no-header", help="Whether a grid's first row is labels.")
]
Index = Annotated[
    bool | None, Option("--index/--no-index", help="Whether a grid's first column is labels.")
]
Band = Annotated[
    str | None, Option(metavar="N", help="One of several bands: its number from 1, or its name.")
]
NoData = Annotated[
    list[float] | None,
    Option("--nodata", metavar="VALUE", help="Pixels that store this have no data. Repeatable."),
]
EmptyCells = Annotated[
    Empty | None,
    Option(help="Whether a grid's empty cells have no data, or empty rows are layout."),
]
AllowFolder = Annotated[
    str | None, Option(metavar="DIR", help="Let an input name files in this folder too.")
]
ByIndex = Annotated[
    bool,
    Option("--by-index", help="Match cells as they are stored, wherever the files place them."),
]
Force = Annotated[bool, Option("--force", help="Replace a workbook that has other sheets.")]


def price(text: str | None) -> int | float | None:
    """The penalty: an `int` if it is whole, so that whole data keeps its exact answer."""
    if text is None:
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value >= 0:
        raise ValueError(f"--penalty must be a number that is not negative, not {text!r}")
    if value >= 2**63 or not value.is_integer():
        return value
    return int(text) if text.isdecimal() else int(value)


def sizes(text: str | None) -> list[float] | None:
    """The numbers of `--spacing`."""
    if text is None:
        return None
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(0 < number < math.inf for number in numbers):
        raise ValueError(
            f"--spacing takes a positive number, or one for each axis as in 2,0.5, not {text!r}"
        )
    return numbers


def factors(values: list[str] | None) -> dict[str, float]:
    """The values of `--scale`."""
    found = pairs("--scale", "ROLE=FACTOR", values)
    try:
        return {role: float(text) for role, text in found.items()}
    except ValueError:
        raise ValueError("--scale takes ROLE=FACTOR, as in capacity=0.001") from None


def chosen(choice: enum.StrEnum | None) -> str | None:
    return choice and choice.value


def pairs(option: str, form: str, values: list[str] | None) -> dict[str, str]:
    """The values of a repeated option of the form KEY=VALUE."""
    found: dict[str, str] = {}
    for text in values or ():
        key, equals, value = text.partition("=")
        key = key.strip().lower()
        if not equals:
            raise ValueError(f"{option} takes {form}, not {text!r}")
        if found.setdefault(key, value) != value:
            raise ValueError(f"{option} gives {key!r} twice: as {found[key]!r} and as {value!r}")
    return found
