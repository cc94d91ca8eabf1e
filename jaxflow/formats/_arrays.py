"""Read images and other arrays, of whichever format their content shows."""

import io
import math
import re
import tokenize

import numpy as np
from jaxtyping import Complex, Num

from jaxflow.formats._errors import FormatError
from jaxflow.formats._grids import read_csv_grid, read_sheet_grid
from jaxflow.formats._input import Content, Source, read_content
from jaxflow.formats._kinds import ZIP
from jaxflow.formats._labels import Labels
from jaxflow.formats._png import PNG, read_png
from jaxflow.formats._raw import raster, weight_dtype

_NPY = b"\x93NUMPY"
_OTHER_FORMATS = {
    b"\xff\xd8\xff\xe0": "JPEG",
    b"\xff\xd8\xff\xe1": "JPEG",
    b"\xff\xd8\xff\xdb": "JPEG",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0\x08": "TIFF",
    b"GIF8": "GIF",
    b"\x89HDF\r\n": "HDF5",
    b"\xd0\xcf\x11\xe0\xa1": "old Excel",
}
_FORMATS = {_NPY: ".npy", PNG: "PNG", ZIP: "zip or .xlsx", **_OTHER_FORMATS}
# Enough of a file to tell text from pixels.
_SAMPLE = 4096


def read_array(
    source: Source,
    *,
    decimal: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
) -> Num[np.ndarray, "*shape"]:
    """Read a `.npy` file, a PNG image or a grid in a CSV file or workbook, told apart by content.

    Args:
        source: A path, an open file, or `"-"` for standard input.
        decimal: `"."` or `","`, the decimal mark of a grid that leaves it ambiguous.
        header: Whether a grid's first row labels its columns. None decides, with a warning.
        index: Whether its first column labels its rows, likewise.
    """
    return _parse(read_content(source), decimal, Labels(header, index))


def read_raw(
    source: Source, width: int, *, dtype: str | None = None, byte_order: str | None = None
) -> Num[np.ndarray, "height width"]:
    """Read rows of `width` pixels from a file with no header.

    Values that cannot be of the assumed type raise `FormatError`, which names the likely one.

    Args:
        source: A path, an open file, or `"-"` for standard input.
        width: The pixels in a row.
        dtype: NumPy's name for a pixel's type; `"complex64"` by default.
        byte_order: `"little"`, the default, or `"big"`.
    """
    if width < 1:
        raise ValueError(f"width must be at least 1, not {width}")
    # Raw pixels can begin with any bytes, so only the name can tell of compression.
    packed = str(getattr(source, "name", source)).lower().endswith((".gz", ".xz", ".bz2"))
    content = read_content(source, decompress=packed)
    kind = _format(content.data)
    if dtype not in ("int8", "uint8") and _is_numbers(content.data):
        kind = kind or "text"
    if kind:
        raise FormatError(content.name, None, f"this is a {kind} file, which needs no width")
    return raster(content, width, dtype, byte_order, is_phase=True)


def read_raw_complex(source: Source, width: int) -> Complex[np.ndarray, "height width"]:
    """Read rows of `width` little-endian complex64 pixels from a file with no header."""
    return read_raw(source, width)


def read_weights(
    source: Source,
    shape: tuple[int, ...],
    *,
    dtype: str | None = None,
    byte_order: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
) -> Num[np.ndarray, "*shape"]:
    """Read what `read_array` does, or else a raw raster for an image of the given shape.

    A raster's type follows from its size, as float32 or uint8, unless `dtype` is given.
    """
    content = read_content(source)
    if dtype is None or _format(content.data):
        try:
            return _parse(content, decimal, Labels(header, index))
        except FormatError:
            # The bytes of a few repeated floats may all be letters.
            fits = len(content.data) == 4 * math.prod(shape) and not _is_numbers(content.data)
            if _format(content.data) or not (fits or _is_binary(content.data)):
                raise
    dtype = weight_dtype(content, shape, dtype)
    width = math.prod(shape[1:]) or 1
    return raster(content, width, dtype, byte_order, is_phase=False).reshape(shape)


def _format(data: bytes) -> str | None:
    return next((name for magic, name in _FORMATS.items() if data.startswith(magic)), None)


def _is_numbers(data: bytes) -> bool:
    """Whether the file's start is text, and for the most part that of numbers."""
    sample = data[:_SAMPLE]
    numeric = len(re.findall(rb"[-+.,;0-9 \t\r\n]", sample))
    return bool(re.fullmatch(rb"[ -~\t\r\n]{16,}", sample)) and numeric > 0.6 * len(sample)


def _is_binary(data: bytes) -> bool:
    """Whether the file's start has too few printable characters for text, in any encoding."""
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8"
    sample = data[:_SAMPLE].decode(encoding, errors="replace")
    return len(re.findall(r"[\0-\x08\x0e-\x19\ufffd]", sample)) > 0.2 * len(sample)


def _parse(content: Content, decimal: str | None, labels: Labels) -> Num[np.ndarray, "*shape"]:
    file, data = content
    if data.startswith(_NPY):
        return _read_npy(content)
    if data.startswith(PNG):
        return read_png(content)
    if data.startswith(ZIP):
        return read_sheet_grid(content, decimal, labels)
    if kind := _format(data):
        raise FormatError(file, None, f"not a .npy, PNG or CSV file, but {kind}; save it as one")
    try:
        return read_csv_grid(content, decimal, labels)
    except FormatError:
        if not _is_binary(data):
            raise
    raise FormatError(file, None, "not a .npy, PNG or CSV file; is it a raw raster?")


def _read_npy(content: Content) -> Num[np.ndarray, "*shape"]:
    try:
        array = np.load(io.BytesIO(content.data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, OverflowError, tokenize.TokenError) as error:
        raise FormatError(content.name, None, f"not a usable .npy file ({error})") from error
    if array.dtype.kind not in "biufc":
        raise FormatError(content.name, None, f"the array holds {array.dtype}, not numbers")
    # JAX takes only the machine's own byte order.
    return array.astype(np.uint8 if array.dtype.kind == "b" else array.dtype.newbyteorder("="))
