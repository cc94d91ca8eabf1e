"""Numbers as people write them: decimal marks, thousands, currencies and accountants' signs."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxflow.formats._cells import Row
from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._numbers import parse_number

# None of these multiplies its number, as the k of 5k would.
CURRENCY = r"(?:us|[acr])?\$|[€£¥₹₩₽₺₪]|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|brl|sek|pln|kr|zł"
MEASURE = r"t|tons?|tonnes?|kg|lbs?|l|m3|m³|[kmg]wh?|units?|pcs|pallets?|cases?|teu"
DECIMAL_OPTION = "--decimal (decimal= in Python)"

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
    """A number that a workbook holds as one, so that no decimal mark applies to it."""


def read_number(cell: str, mark: str) -> int | float:
    """The cell's value with `mark` as the decimal mark. Raises `ValueError` like `parse_number`."""
    if isinstance(cell, Stored):
        return parse_number(cell)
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
    """What a file shows of its decimal mark, or else a cell whose value depends on it."""

    file: str
    delimiter: str
    mark: str | None = None
    line: int | None = None
    doubtful: str = ""


def survey(
    file: str, rows: Iterable[Row], delimiter: str, bare: Callable[[str], str] = lambda cell: cell
) -> Clues:
    """Look through the cells, each as `bare` leaves it, for one that only one mark can read."""
    clues = Clues(file, delimiter)
    for line, cells in rows:
        for cell in (bare(cell) for cell in cells if not cell.isdigit()):
            point, comma = try_number(cell, "."), try_number(cell, ",")
            if (point is None) != (comma is None):
                return Clues(file, delimiter, "." if comma is None else ",")
            if point != comma and (not clues.doubtful or "," in cell and "," not in clues.doubtful):
                clues = Clues(file, delimiter, None, line, cell)
    return clues


def decimal_marks(files: Sequence[Clues], given: str | None) -> list[str]:
    """Each file's decimal mark. Files that belong together share what any of them shows."""
    if given is not None:
        if given not in (".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {given!r}")
        return [given] * len(files)
    witness = next((clues for clues in files if clues.mark), None)
    for clues in files:
        if clues.doubtful:
            _settle(clues, witness)
        elif witness and clues.mark not in (None, witness.mark):
            cause = f"read with the decimal mark '{clues.mark}', though {witness.file} has"
            warn(clues.file, None, f"{cause} '{witness.mark}'")
    return [clues.mark or (witness and witness.mark) or "." for clues in files]


def _settle(clues: Clues, witness: Clues | None) -> None:
    cell = clues.doubtful
    point, comma = read_number(cell, "."), read_number(cell, ",")
    remedy = f"give the decimal mark, '.' or ',', with {DECIMAL_OPTION}"
    if witness is None:
        # Programs that separate cells with commas or spaces write 1.234 for a fraction.
        if "," in cell or clues.delimiter not in (",", " "):
            cause = f"{quote(cell)} is ambiguous: it may mean {point} or {comma}"
            raise FormatError(clues.file, clues.line, f"{cause}; {remedy}")
        warn(clues.file, clues.line, f"{quote(cell)} was read as {point}, not {comma}; {remedy}")
    elif witness.delimiter != clues.delimiter:  # so another program may have written it
        value = point if witness.mark == "." else comma
        cause = f"{quote(cell)} was read as {value}, with the decimal mark of {witness.file}"
        warn(clues.file, clues.line, f"{cause}; if that is wrong, {remedy}")
