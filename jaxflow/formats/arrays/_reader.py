"""Read images and other arrays, of whichever format their content shows."""

import math
import os
import re
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Num

from ...runtime.advice import Option
from ...runtime.narrowing import guarded
from .. import _kinds as kinds
from .._errors import FormatError
from .._input import Content, Source, other_format, read_content
from ._binary import read_nifti, read_npy, read_npz
from ._geo import read_described, read_pair
from ._grids import read_csv_grid, read_sheet_grid
from ._png import read_png
from ._raster import Raster, Wanted
from ._raw import raw_phase, raw_weights
from ._sandbox import DRIVERS
from ._sidecars import Pair, find_pair

_READERS = {
    kinds.NPY: read_npy,
    kinds.NPZ: read_npz,
    kinds.NIFTI: read_nifti,
    kinds.PNG: read_png,
    kinds.WORKBOOK: read_sheet_grid,
}
# Enough of a file to tell text from pixels.
_SAMPLE = 4096


def read_array(
    source: Source,
    *,
    decimal: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
    band: int | str | None = None,
    nodata: float | None = None,
    empty: str | None = None,
    allow_folder: str | os.PathLike[str] | None = None,
) -> Num[np.ndarray, "*shape"]:
    """Read an image, a volume or a grid of numbers. Pixels with no data are NaN.

    The format is told by content: `.npy`, `.npz`, PNG, CSV or `.xlsx`; and with the extra `raster`,
    GeoTIFF, NetCDF, ESRI ASCII, VRT, NIfTI, or a raster beside its ISCE, ROI_PAC or ENVI header.

    Args:
        source: A path, an open file, or `"-"` for standard input.
        decimal: `"."` or `","`, the decimal mark of a grid that leaves it ambiguous.
        header: Whether a grid's first row labels its columns. None refuses what is in doubt.
        index: Whether its first column labels its rows, likewise.
        band: One of several bands or variables, by its name or its number from 1.
        nodata: A stored value that stands for no data, besides any that the file marks.
        empty: `"nodata"` if a grid's empty cells have no data, or `"skip"` to leave empty rows out.
        allow_folder: A folder whose files this one may name, besides its own.
    """
    wanted = Wanted(None, band, decimal, header, index, empty, allow_folder)
    return guarded(read_image(source, wanted).without(nodata).filled())


def read_raw(
    source: Source,
    width: int,
    *,
    dtype: str | None = None,
    byte_order: str | None = None,
    band: int | str | None = None,
    interleave: str | None = None,
    height: int | None = None,
) -> Num[np.ndarray, "height width"]:
    """Read rows of `width` pixels from a file with no header.

    Values that cannot be of the assumed type raise `FormatError`, which names the likely one.

    Args:
        source: A path, an open file, or `"-"` for standard input.
        width: The pixels in a row.
        dtype: NumPy's name for a pixel's type; `"complex64"` by default.
        byte_order: `"little"`, the default, or `"big"`.
        band: 1 or 2, if two bands alternate. Their type is then `"float32"` by default.
        interleave: Whether they do so by `"line"`, as is usual, or by `"pixel"`.
        height: The number of rows, which settles any doubt about the shape.
    """
    how = Wanted("phase", band, dtype=dtype, byte_order=byte_order)
    return _raw(source, width, replace(how, interleave=interleave, height=height))


def _raw(source: Source, width: int, wanted: Wanted) -> Num[np.ndarray, "height width"]:
    if width < 1:
        raise ValueError(f"width must be at least 1, not {width}")
    # Raw pixels can begin with any bytes, so only the name can tell of compression.
    packed = str(getattr(source, "name", source)).lower().endswith((".gz", ".xz", ".bz2"))
    content = read_content(source, decompress=packed)
    kind = kinds.kind_of(content.data)
    if wanted.dtype not in ("int8", "uint8") and _is_numbers(content.data):
        kind = kind or "text"
    if kind:
        raise FormatError(content.name, None, f"this is a {kind} file, which needs no width")
    return raw_phase(content, width, wanted)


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
    band: int | str | None = None,
    empty: str | None = None,
    allow_folder: str | os.PathLike[str] | None = None,
    interleave: str | None = None,
) -> Num[np.ndarray, "*shape"]:
    """Read what `read_array` does, or else a raw raster for an image of the given shape.

    A raster's type follows from its size, as float32 or uint8, unless `dtype` is given. Of several
    bands, the coherence is taken where the file says which that is.
    """
    how = band, decimal, header, index, empty, allow_folder, dtype, byte_order, interleave
    return guarded(weight_image(source, shape, Wanted("weight", *how)).filled())


def read_image(source: Source, wanted: Wanted) -> Raster:
    """What `read_array` reads, with its marks of no data and its place."""
    content, path = read_content(source), _path(source)
    pair = _pair(path, content)
    return read_pair(pair, path, wanted) if pair else _parse(content, path, wanted)


def raw_image(source: Source, width: int, wanted: Wanted) -> Raster:
    """What `read_raw` reads, unless a header file says more than the caller did."""
    path = _path(source)
    pair = find_pair(path) if path else None
    if pair and wanted.dtype is None and wanted.byte_order is None:
        return _by_header(pair, path, wanted, (wanted.height or -1, width))
    return Raster(_raw(source, width, wanted), files=(pair.header_path,) if pair else ())


def weight_image(source: Source, shape: tuple[int, ...], wanted: Wanted) -> Raster:
    """What `read_weights` reads, with its marks of no data and its place."""
    content, path, pixels = read_content(source), _path(source), math.prod(shape)
    data, kind, pair = content.data, kinds.kind_of(content.data), _pair(path, content)
    if pair and (pair.pixel_path != path or wanted.dtype is None):
        return _by_header(pair, path, wanted, shape)
    is_text = _is_numbers(data) and (len(data) != pixels or b"\n" in data.rstrip())
    fits = len(data) in (pixels, 4 * pixels, 8 * pixels) and pixels > 1
    if kind or (wanted.dtype is None and (is_text or not (fits or _is_binary(data)))):
        return _parse(content, path, wanted)
    return Raster(raw_weights(content, shape, wanted))


def _path(source: Source) -> str | None:
    return os.fspath(source) if isinstance(source, str | os.PathLike) and source != "-" else None


def _pair(path: str | None, content: Content) -> Pair | None:
    """The header file and the pixels, if the source is one of them."""
    if path is None or kinds.kind_of(content.data) not in (None, kinds.XML):
        return None
    pair = find_pair(path)
    text = path.lower().endswith((".csv", ".tsv", ".txt", ".gz")) or _is_numbers(content.data)
    # A grid of text may share its stem with another raster's header.
    return pair if pair and (pair.header_path.startswith(path) or not text) else None


def _by_header(pair: Pair, path: str | None, wanted: Wanted, shape: tuple[int, ...]) -> Raster:
    """The raster, whose header must agree with `shape`, in which -1 is any size."""
    raw = Option("dtype", ..., f"to read it as a raw raster, without {pair.header_path}")
    try:
        image = read_pair(pair, path, wanted)
    except FormatError as error:
        error.options = error.options or (raw,)
        raise
    found = image.values.shape
    if shape in (found, (-1, found[1])) or math.prod(shape) == image.values.size and 1 in shape:
        return image
    cause = f"its header gives {found[0]:,} rows of {found[1]:,} pixels"
    raise FormatError(pair.pixel_path, None, cause, raw)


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


def _parse(content: Content, path: str | None, wanted: Wanted) -> Raster:
    file, kind = content.name, kinds.kind_of(content.data)
    if kind in _READERS:
        return _READERS[kind](content, wanted)
    if kind in DRIVERS:
        return read_described(content, kind, path, wanted)
    if kind:
        raise other_format(file, kind, "a .npy, PNG or CSV file or a GeoTIFF")
    try:
        return read_csv_grid(content, wanted)
    except FormatError:
        if not _is_binary(content.data):
            raise
    cause = "its format is not known, and no header file is beside it"
    raw = [Option("width", ..., "if it is a raw raster")] * (wanted.meaning == "phase")
    raise FormatError(file, None, cause + "; is it a raw raster?" * (not raw), *raw)
