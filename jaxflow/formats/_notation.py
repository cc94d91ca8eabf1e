"""Numbers as people write them: decimal marks, thousands, currencies and accountants' signs."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..runtime.advice import Option
from ._cells import Row
from ._errors import FormatError, quote
from ._numbers import parse_number

# None of these multiplies its number, as the k of 5k would.
CURRENCY = r"(?:us|[acr])?\$|[€£¥₹₩₽₺₪]|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|brl|sek|pln|kr|zł"
MEASURE = r"t|tons?|tonnes?|kg|lbs?|l|m3|m³|[kmg]wh?|units?|pcs|pallets?|cases?|teu"

_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2014’－．，０１２３４５６７８９", "---'-.,0123456789")
# Groups of three, or of two before the last three as in India.
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}([{group} '])(([0-9]{{3}}\1)*|([0-9]{{2}},)+)[0-9]{{3}}"
        rf"([{mark}][0-9]*)?"
    )
    for mark, group in (".,", ",.")
}
_AMOUNT = re.compile(
    rf"(?P<a>[-+( ]*)(?P<before>{CURRENCY})?(?P<b>[-+( ]*)(?P<digits>[0-9., ']*[0-9])"
    rf"(?:[.,]--?)?(?P<c>[-) ]*)(?P<after>(?:{CURRENCY}|{MEASURE})(?: ?/ ?\w+)?)?(?P<d>\)?)",
    re.IGNORECASE,
)
_ACCOUNTING_ZERO = re.compile(rf"(?:{CURRENCY}) *-|- *(?:{CURRENCY})", re.IGNORECASE)
_IMAGINARY = re.compile(r"(?:(?<=[0-9.])|(?<=nan)|(?<=[0-9][-+]))[ij](?=\)?$)", re.I)
_SIGNS = {"": "", "+": "", "-": "-", "()": "-"}
_LONGEST_AMOUNT = 64


class Stored(str):
    """A number that a workbook or a DataFrame holds as one, in float32 if it is `single`."""

    value: int | float
    single: bool

    def __new__(cls, value: int | float, single: bool = False) -> "Stored":
        cell = super().__new__(cls, repr(value).removesuffix(".0"))
        cell.value, cell.single = value, single
        return cell


def read_number(cell: str, mark: str) -> int | float:
    """The cell's value with `mark` as the decimal mark. Raises `ValueError` like `parse_number`."""
    if isinstance(cell, Stored):
        # A whole number is checked for its size, and becomes an `int`.
        return cell.value if abs(cell.value) < 2**53 and cell.value % 1 else parse_number(cell)
    plain = cell.translate(_TYPOGRAPHY)
    if grouped := _GROUPED[mark].fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    if ("," if mark == "." else ".") in plain:
        raise ValueError(f"{quote(cell)} is not a number with the decimal mark '{mark}'")
    return parse_number(plain.replace(mark, "."))


def try_number(cell: str, mark: str) -> int | float | None:
    try:
        return read_number(cell, mark)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return any(try_number(cell, mark) is not None for mark in ".,")


def try_complex(cell: str) -> complex | None:
    """A complex number as NumPy, MATLAB or a spreadsheet writes it: `(1+2j)` or `1-2i`."""
    if not _IMAGINARY.search(cell):
        return None
    plain = re.sub(r" ?([-+]) ?", r"\1", cell.strip("()")).replace("+-", "-")
    try:
        return complex(_IMAGINARY.sub("j", plain))
    except ValueError:
        return None


def split_unit(cell: str) -> tuple[str, str]:
    """The bare number and its unit: `($1.50)` is `-1.50` and `$`. Other cells stay as they are."""
    if cell.isdigit() or isinstance(cell, Stored) or len(cell) > _LONGEST_AMOUNT:
        return cell, ""
    plain = cell.translate(_TYPOGRAPHY)
    if _ACCOUNTING_ZERO.fullmatch(plain):
        return "0", ""
    if parts := _AMOUNT.fullmatch(plain):
        sign = _SIGNS.get("".join(parts.group(*"abcd")).replace(" ", ""))
        if sign is not None:
            unit = (parts["before"] or "") + (parts["after"] or "")
            return sign + parts["digits"], unit.replace(" ", "").casefold()
    return cell, ""


class Clues(NamedTuple):
    """What a file shows of its decimal mark, or else a cell whose value depends on it.

    `usual` says that the cell is a fraction as programs write one between commas or spaces.
    """

    file: str
    delimiter: str
    mark: str | None = None
    line: int | None = None
    doubtful: str = ""
    usual: bool = True


def survey(file: str, rows: Iterable[Row], delimiter: str) -> Clues:
    """Look through the cells for one that only one mark can read."""
    clues, whole, padded = Clues(file, delimiter), set(), {}
    for line, cells in rows:
        for place, cell in enumerate(split_unit(cell)[0] for cell in cells):
            if cell.lstrip("-").isdigit():
                whole.add(place)
                continue
            point, comma = try_number(cell, "."), try_number(cell, ",")
            if (point is None) != (comma is None):
                return Clues(file, delimiter, "." if comma is None else ",")
            if point != comma and clues.usual:
                usual = "," not in cell and delimiter in (",", " ")
                clues = Clues(file, delimiter, None, line, cell, usual)
                if cell.endswith("0"):
                    padded[place] = clues._replace(usual=False)
    # What writes 800 would write the fraction 1.200 as 1.2.
    return next((padded[place] for place in padded if place in whole), clues)


def decimal_marks(files: Sequence[Clues], given: str | None) -> list[str]:
    """Each file's decimal mark. Files with one delimiter share what any of them shows."""
    if given not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {given!r}")
    if given is not None:
        meant_for_one = any(clues.doubtful for clues in files)
        return [clues.mark if meant_for_one and clues.mark else given for clues in files]
    witness = next((clues for clues in files if clues.mark), None)
    for clues in files:
        # With another delimiter, another program may have written it.
        shown = witness and witness.delimiter == clues.delimiter
        if clues.doubtful and not shown and not (clues.usual and (witness or clues).mark != ","):
            point, comma = (read_number(clues.doubtful, mark) for mark in ".,")
            either = Option("decimal", ".", f"for {point}"), Option("decimal", ",", f"for {comma}")
            cause = f"{quote(clues.doubtful)} is ambiguous"
            raise FormatError(clues.file, clues.line, cause, *either)
    return [clues.mark or (witness and witness.mark) or "." for clues in files]
