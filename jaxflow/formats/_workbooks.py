"""Excel workbooks, through openpyxl."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

from ..runtime.advice import Option
from ..runtime.limits import available_memory, require_memory
from ._cells import Row, tidy
from ._errors import FormatError, parsing, quote
from ._input import MEMORY_PER_BYTE, Content, other_format, require_extra
from ._kinds import WORKBOOK, kind_of
from ._notation import Stored

_UNCALCULATED, _OUTDATED = "#NOT CALCULATED", "#NOT UP TO DATE"
_MOST_ROWS = 1 << 20  # the format's own limit
_BYTES_PER_CELL = 100
_MERGE = re.compile(rb"mergeCell [^<>]*?ref=[\"']([A-Z]{1,3})([0-9]{1,7}):[A-Z]{1,3}([0-9]{1,7})")
_HIDDEN_ROW = re.compile(rb"[<:]row(?=[^<>]*? hidden=[\"'][1t])[^<>]*? r=[\"']([0-9]{1,7})")
_MANUAL = re.compile(rb"calcCompleted=.[0f]|calcPr(?=[^<>]*Mode=.manual)[^<>]*OnSave=.[0f]")
_STALE = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
_NO_VALUE = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f( [^<>]*)?/>)\s*</(\w+:)?c>")
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")
_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|DIV/0|NUM|NULL|SPILL|CALC|ERROR)!)|Err:5[0-9]{2}")


class Sheet(NamedTuple):
    """A sheet's rows that are not empty. `file` names the workbook and the sheet, for messages.

    `merged` holds the first line, last line and column of each cell that spans several rows,
    and `hidden` the lines that are hidden or filtered out.
    """

    file: str
    title: str
    visible: bool
    rows: list[Row]
    merged: list[tuple[int, int, int]]
    hidden: set[int]


def require_openpyxl(file: str) -> Any:
    return require_extra("openpyxl", "xlsx", file, WORKBOOK)


def refuse_failed_formula(file: str, line: int, what: str, cell: str, ask: bool = True) -> None:
    """Raise if the cell is a formula with no result that can be trusted, or `ask` for trust."""
    if cell == _UNCALCULATED:
        cause = "is a formula with no stored value; open the workbook and save it again"
        raise FormatError(file, line, f"{what} {cause}")
    if cell == _OUTDATED:
        cause = "is a formula in a workbook that is not calculated on saving, so turn that on"
        trust = Option("accept", ["formulas"], "if the stored values are up to date")
        raise FormatError(file, line, f"{what} {cause}", *[trust] * ask)
    if _ERROR.fullmatch(cell):
        raise FormatError(file, line, f"{what} is the spreadsheet's error {cell}; correct it")


def read_sheets(content: Content, trusted: bool = False) -> list[Sheet]:
    """Every worksheet, with each formula as the value that was last calculated for it."""
    file = content.name
    if (kind := kind_of(content.data)) not in (WORKBOOK, None):
        raise other_format(file, kind, "CSV or .xlsx")
    with parsing(file, WORKBOOK), zipfile.ZipFile(io.BytesIO(content.data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_memory(size * MEMORY_PER_BYTE, f"{file} unpacks to {size:,} bytes")
        sheets = list(_sheets(content, archive, trusted))
    if not sheets:
        raise FormatError(file, None, "the workbook has no sheet of cells; save the table as CSV")
    return sheets


def _transitional(archive: zipfile.ZipFile) -> bytes:
    """A "Strict Open XML" workbook under the usual namespaces, which alone openpyxl knows."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as copy:
        for name in set(archive.namelist()):
            usual = rb"http://schemas.openxmlformats.org/\1/2006/"
            copy.writestr(name, _STRICT.sub(usual, archive.read(name)))
    return stream.getvalue()


def _sheets(content: Content, archive: zipfile.ZipFile, trusted: bool) -> Iterator[Sheet]:
    openpyxl = require_openpyxl(content.name)
    # The main part may have any name, but it is the one that lists the sheets.
    parts = (archive.read(name) for name in archive.namelist() if "worksheets/" not in name)
    main = next((part for part in parts if re.search(rb"[<:]sheets[ >]", part)), b"")
    data = _transitional(archive) if _STRICT.search(main) else content.data
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=calculated)
        for calculated in (True, False)
    )
    # Programs that cannot calculate store 0 for a formula, and ask Excel to calculate on opening.
    stale, manual = bool(_STALE.search(main)), bool(_MANUAL.search(main)) and not trusted
    count, most = 0, available_memory() // _BYTES_PER_CELL
    for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
        file = f"{content.name}, sheet {quote(sheet.title)}"
        # openpyxl's streaming reader does not report merged cells.
        source = archive.read(sheet._worksheet_path)
        merged = [
            (int(top), int(bottom), openpyxl.utils.column_index_from_string(left.decode()) - 1)
            for left, top, bottom in _MERGE.findall(source)
            if top != bottom
        ]
        for each in sheet, twin:
            each.reset_dimensions()  # some programs store a range that is too small
        written = twin.rows if re.search(rb"[<:]f[ />]", source) else itertools.repeat(())
        # To openpyxl, a formula with no value looks like one whose value is empty text.
        unsure = stale or bool(_NO_VALUE.search(source))
        rows = []
        for line, (cells, typed) in enumerate(zip(sheet.rows, written, strict=False), 1):
            if line > _MOST_ROWS:
                raise FormatError(file, line, "the sheet has more rows than a workbook can")
            if (count := count + len(cells)) > most:
                require_memory(count * _BYTES_PER_CELL, f"{file} has {count:,} cells or more")
            pairs = itertools.zip_longest(cells, typed)
            texts = [_text(*pair, stale, unsure, manual) for pair in pairs]
            if any(texts):
                rows.append(Row(line, texts))
        hidden = {*map(int, _HIDDEN_ROW.findall(source))}
        yield Sheet(file, sheet.title, sheet.sheet_state == "visible", rows, merged, hidden)


def _text(cell: Any, typed: Any, stale: bool, unsure: bool, manual: bool) -> str:
    value = cell.value
    if typed is not None and typed.data_type == "f":
        empty = value is None and (unsure or cell.data_type not in ("s", "str", "inlineStr"))
        if empty or (stale and value in (0, "0") and cell.data_type != "b"):
            return _UNCALCULATED
        if manual:
            return _OUTDATED
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else tidy(str(value)).strip()


def write_sheet(stream: IO[bytes], file: str, title: str, rows: Iterable[Sequence[Any]]) -> None:
    """A workbook of one sheet, in which no text is taken for a formula."""
    openpyxl = require_openpyxl(file)
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = title
    for line, row in enumerate(rows, 1):
        if line > _MOST_ROWS:
            raise FormatError(file, None, "there are more rows than a sheet holds; write CSV")
        for place, value in enumerate(row, 1):
            # A workbook's numbers have 15 digits, so longer whole ones stay exact only as text.
            if isinstance(value, str) or (isinstance(value, int) and abs(value) >= 10**15):
                text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
                sheet.cell(line, place, text).data_type = "s"
            else:
                sheet.cell(line, place, value)
    book.save(stream)
