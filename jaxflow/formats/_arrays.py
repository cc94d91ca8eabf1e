"""Read images and other arrays: `.npy`, CSV, PNG and raw complex64."""

import io
import math
import re
import tokenize
import warnings

import numpy as np
from jaxtyping import Complex, Num, Real

from jaxflow._limits import require_memory
from jaxflow.formats._cells import (
    DELIMITERS,
    Row,
    decimal_mark,
    read_number,
    split_rows,
    tidy,
    try_number,
)
from jaxflow.formats._errors import FormatError, FormatWarning
from jaxflow.formats._input import Content, Source, read_content, text_bytes
from jaxflow.formats._numbers import Column

_BYTES_PER_PIXEL = 32


def read_array(source: Source, *, decimal: str | None = None) -> Num[np.ndarray, "*shape"]:
    """Read a `.npy` file, a PNG image or a CSV grid of numbers, told apart by content.

    `decimal` (`"."` or `","`) is the decimal mark of a CSV file that leaves it ambiguous.
    """
    content = read_content(source)
    if content.data.startswith(b"\x93NUMPY"):
        return _read_npy(content)
    if content.data.startswith(b"\x89PNG"):
        return _read_png(content)
    if content.data.startswith((b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"GIF8", b"PK\x03\x04")):
        raise FormatError(content.name, None, "not a .npy, PNG or CSV file; save it as one of them")
    return _read_grid(content, decimal)


def read_raw_complex(source: Source, width: int) -> Complex[np.ndarray, "height width"]:
    """Read rows of `width` little-endian complex64 pixels from a file with no header."""
    if width < 1:
        raise ValueError(f"width must be at least 1, not {width}")
    # Raw pixels can begin with any bytes, so only the name can tell of compression.
    packed = str(getattr(source, "name", source)).lower().endswith((".gz", ".xz", ".bz2"))
    file, data = read_content(source, decompress=packed)
    if data.startswith(b"\x93NUMPY"):
        raise FormatError(file, None, "this is a .npy file, which needs no width")
    if not data or len(data) % (8 * width):
        cause = f"{len(data):,} bytes are not whole rows of {width} complex64 pixels (8 bytes each)"
        raise FormatError(file, None, f"{cause}; the width is wrong or the file is cut short")
    return np.frombuffer(data, "<c8").reshape(-1, width).astype(np.complex64)


def _read_npy(content: Content) -> Num[np.ndarray, "*shape"]:
    try:
        array = np.load(io.BytesIO(content.data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, OverflowError, tokenize.TokenError) as error:
        raise FormatError(content.name, None, f"not a usable .npy file ({error})") from error
    if array.dtype.kind not in "biufc":
        raise FormatError(content.name, None, f"the array holds {array.dtype}, not numbers")
    # JAX takes only the machine's own byte order.
    return array.astype(np.uint8 if array.dtype.kind == "b" else array.dtype.newbyteorder("="))


def _read_png(content: Content) -> Real[np.ndarray, "height width"]:
    file = content.name
    try:
        from PIL import Image
    except ImportError as error:
        cause = "reading PNG needs Pillow: python -m pip install pillow"
        raise FormatError(file, None, cause) from error
    width, height = (int.from_bytes(content.data[at : at + 4]) for at in (16, 20))
    require_memory(width * height * _BYTES_PER_PIXEL, f"{file} has {width:,} by {height:,} pixels")
    try:
        with Image.open(io.BytesIO(content.data), formats=["PNG"]) as image:
            if image.mode.startswith("I"):
                return np.asarray(image).astype(np.int64)
            grey, alpha = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")), -1, 0)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise FormatError(file, None, f"not a usable PNG image ({error})") from error
    # What cannot be seen has no mass.
    return (grey.astype(np.int64) * alpha + 127) // 255


def _read_grid(content: Content, decimal: str | None) -> Real[np.ndarray, "height width"]:
    file, data = content.name, text_bytes(content)
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # numbers are alike in every code page
    text = re.sub(r"(?m)^[ \t]*#(?![A-Z/]{3}).*", "", tidy(text))  # comments, but not #N/A or #REF!
    # The last row is sure to be data, where the first may be a title.
    last = text.rstrip(" \n").rpartition("\n")[2].strip(" ")
    if re.search(r"[,;|][ \t]", last):
        last = last.replace("\t", "")
    delimiter = next((mark for mark in DELIMITERS if mark in last), " ")
    rows = _without_labels(file, list(split_rows(file, text, delimiter)))
    mark = decimal_mark(file, rows, delimiter, decimal)
    width = len(rows[0].cells)
    values: list[int | float] = []
    for line, cells in rows:
        if len(cells) != width:
            cause = f"{len(cells)} cells, where line {rows[0].line} has {width}"
            raise FormatError(file, line, cause)
        for place, cell in enumerate(cells, 1):
            try:
                values.append(math.nan if cell.lower() == "nan" else read_number(cell, mark))
            except ValueError as error:
                cause = f"in column {place}, {error if cell else 'the cell is empty'}"
                raise FormatError(file, line, cause) from None
    if any(isinstance(value, float) and math.isnan(value) for value in values):
        return np.array(values, np.float64).reshape(-1, width)
    column = Column.of(values, [row.line for row in rows for _ in row.cells])
    return column.pack(file, "value").reshape(-1, width)


def _without_labels(file: str, rows: list[Row]) -> list[Row]:
    """The rows without titles, headings, an index and the empty columns around them."""
    first = next((i for i, row in enumerate(rows) if any(map(_is_numeric, row.cells))), None)
    if first is None:
        raise FormatError(file, None, "the file holds no numbers")
    above, rows = rows[first - 1].cells if first else [], rows[first:]
    if sum(map(bool, above)) > 1:
        _warn(file, f"the text above line {rows[0].line} was skipped")
    used = [place for row in rows for place, cell in enumerate(row.cells) if cell]
    start, stop = min(used), max(used) + 1
    top, headings = rows[0].cells[start:stop], above[start:stop]
    counting = [str(place) for place in range(len(top))]
    if len(rows) > 1 and len(top) > 1 and top == ["", *counting[:-1]]:
        start, rows = start + 1, rows[1:]  # as pandas writes a frame
    elif len(headings) == len(top) > 2 and not headings[0] and all(headings[1:]):
        start += 1  # under an empty corner, the first column labels the rows
    elif len(rows) > 1 and len(top) > 2 and top == counting:
        _warn(file, f"line {rows[0].line} (0, 1, 2, ...) was read as data; delete it if it is not")
    return [Row(line, cells[start:stop]) for line, cells in rows]


def _is_numeric(cell: str) -> bool:
    return cell.lower() == "nan" or any(try_number(cell, mark) is not None for mark in ".,")


def _warn(file: str, message: str) -> None:
    warnings.warn(f"{file}: {message}", FormatWarning, stacklevel=5)
