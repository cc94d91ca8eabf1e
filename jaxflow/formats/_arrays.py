"""Read images and other arrays, of whichever format their content shows."""

import math
import os
import re

import numpy as np
from jaxtyping import Complex, Num

from jaxflow.formats import _kinds as kinds
from jaxflow.formats._bands import Meaning, Raster, Wanted
from jaxflow.formats._binary import read_nifti, read_npy, read_npz
from jaxflow.formats._errors import FormatError, warn
from jaxflow.formats._geo import read_described, read_pair
from jaxflow.formats._grids import read_csv_grid, read_sheet_grid
from jaxflow.formats._input import Content, Source, other_format, read_content
from jaxflow.formats._labels import Labels
from jaxflow.formats._png import read_png
from jaxflow.formats._raw import raw_phase, raw_weights
from jaxflow.formats._sandbox import DRIVERS
from jaxflow.formats._sidecars import Pair, find_pair

_ARRAYS = {kinds.NPY: read_npy, kinds.NPZ: read_npz, kinds.NIFTI: read_nifti}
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
) -> Num[np.ndarray, "*shape"]:
    """Read an image, a volume or a grid of numbers. Pixels with no data are NaN.

    The format is told by content: `.npy`, `.npz`, PNG, CSV or `.xlsx`; and with the extra `raster`,
    GeoTIFF, NetCDF, ESRI ASCII, VRT, NIfTI, or a raster beside its ISCE, ROI_PAC or ENVI header.

    Args:
        source: A path, an open file, or `"-"` for standard input.
        decimal: `"."` or `","`, the decimal mark of a grid that leaves it ambiguous.
        header: Whether a grid's first row labels its columns. None decides, with a warning.
        index: Whether its first column labels its rows, likewise.
        band: One of several bands or variables, by its name or its number from 1.
        nodata: A value that stands for no data, besides any that the file marks.
    """
    return read_image(source, None, band, decimal, header, index).without(nodata).filled()


def read_raw(
    source: Source,
    width: int,
    *,
    dtype: str | None = None,
    byte_order: str | None = None,
    band: int | str | None = None,
) -> Num[np.ndarray, "height width"]:
    """Read rows of `width` pixels from a file with no header.

    Values that cannot be of the assumed type raise `FormatError`, which names the likely one.

    Args:
        source: A path, an open file, or `"-"` for standard input.
        width: The pixels in a row.
        dtype: NumPy's name for a pixel's type; `"complex64"` by default.
        byte_order: `"little"`, the default, or `"big"`.
        band: 1 or 2, if rows of two bands alternate. Their type is then `"float32"` by default.
    """
    if width < 1:
        raise ValueError(f"width must be at least 1, not {width}")
    # Raw pixels can begin with any bytes, so only the name can tell of compression.
    packed = str(getattr(source, "name", source)).lower().endswith((".gz", ".xz", ".bz2"))
    content = read_content(source, decompress=packed)
    kind = kinds.kind_of(content.data)
    if dtype not in ("int8", "uint8") and _is_numbers(content.data):
        kind = kind or "text"
    if kind:
        raise FormatError(content.name, None, f"this is a {kind} file, which needs no width")
    return raw_phase(content, width, dtype, byte_order, Wanted("phase", band))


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
) -> Num[np.ndarray, "*shape"]:
    """Read what `read_array` does, or else a raw raster for an image of the given shape.

    A raster's type follows from its size, as float32 or uint8, unless `dtype` is given. Of several
    bands, the coherence is taken where the file says which that is.
    """
    return weight_image(source, shape, dtype, byte_order, band, decimal, header, index).filled()


def read_image(
    source: Source,
    meaning: Meaning,
    band: int | str | None,
    decimal: str | None,
    header: bool | None,
    index: bool | None,
) -> Raster:
    """What `read_array` reads, with its marks of no data and its georeferencing."""
    content, wanted = read_content(source), Wanted(meaning, band)
    if not (pair := _pair(source, content)):
        return _parse(content, _path(source), wanted, decimal, Labels(header, index))
    try:
        return read_pair(pair, wanted)
    except FormatError as error:
        if wanted.option in error.cause or pair.pixel_path != _path(source):
            raise
        cause = f"{error.cause}. Or is it to be read as a raw raster?"
        raise FormatError(error.file, error.line, cause) from error


def raw_image(
    source: Source, width: int, dtype: str | None, byte_order: str | None, band: int | str | None
) -> Raster:
    """What `read_raw` reads, unless a header file of that width says more than the caller did."""
    path = _path(source)
    pair = find_pair(path) if path and dtype is None and byte_order is None else None
    if pair and (image := _try_pair(pair, Wanted("phase", band), (-1, width))):
        return image
    values = read_raw(source, width, dtype=dtype, byte_order=byte_order, band=band)
    return Raster(values, files=(pair.header_path,) if pair else ())


def weight_image(
    source: Source,
    shape: tuple[int, ...],
    dtype: str | None,
    byte_order: str | None,
    band: int | str | None,
    decimal: str | None,
    header: bool | None,
    index: bool | None,
) -> Raster:
    """What `read_weights` reads, with its marks of no data and its georeferencing."""
    content, wanted, pixels = read_content(source), Wanted("weight", band), math.prod(shape)
    data, kind, pair = content.data, kinds.kind_of(content.data), _pair(source, content)
    if pair and pair.pixel_path != _path(source):
        return read_pair(pair, wanted)
    if pair and dtype is None:
        if len(data) not in (pixels, 4 * pixels, 8 * pixels):
            return read_pair(pair, wanted)
        if image := _try_pair(pair, wanted, shape):
            return image
    # One byte for each pixel is too few for text, however printable they are.
    one_each = len(data) == pixels and not (_is_numbers(data) and b"\n" in data.rstrip())
    if kind or (dtype is None and not pair and not (one_each and pixels > 1)):
        try:
            return _parse(content, _path(source), wanted, decimal, Labels(header, index))
        except FormatError:
            # The bytes of a few repeated floats may all be letters.
            fits = len(data) in (4 * pixels, 8 * pixels) and not _is_numbers(data)
            if kind or not (fits or _is_binary(data)):
                raise
    return Raster(raw_weights(content, shape, dtype, byte_order, wanted))


def _path(source: Source) -> str | None:
    return os.fspath(source) if isinstance(source, str | os.PathLike) and source != "-" else None


def _pair(source: Source, content: Content) -> Pair | None:
    """The header file and the pixels, if the source is one of them."""
    path, data = _path(source), content.data
    if path is None or kinds.kind_of(data) not in (None, kinds.XML):
        return None
    pair = find_pair(path)
    text = path.lower().endswith((".csv", ".tsv", ".txt", ".gz")) or _is_numbers(data)
    # A grid of text may share its stem with another raster's header.
    return pair if pair and (pair.header_path.startswith(path) or not text) else None


def _try_pair(pair: Pair, wanted: Wanted, shape: tuple[int, ...]) -> Raster | None:
    """The raster, if its header can be read and agrees with `shape`, in which -1 is any size."""
    try:
        image = read_pair(pair, wanted)
        found = image.values.shape
        if shape in (found, (-1, found[1])) or math.prod(shape) == image.values.size and 1 in shape:
            return image
        cause = f"it gives {found[0]:,} rows of {found[1]:,} pixels"
    except FormatError as error:
        if wanted.option in error.cause:
            raise
        cause = error.cause
    warn(
        pair.pixel_path, None, f"read as a raw raster, and {pair.header_path} was not used: {cause}"
    )
    return None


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


def _parse(
    content: Content, path: str | None, wanted: Wanted, decimal: str | None, labels: Labels
) -> Raster:
    file, kind = content.name, kinds.kind_of(content.data)
    if kind in _ARRAYS:
        return Raster(_ARRAYS[kind](content, wanted))
    if kind in DRIVERS:
        return read_described(content, kind, path, wanted)
    if kind == kinds.PNG:
        return read_png(content, wanted)
    if kind not in (None, kinds.WORKBOOK):
        raise other_format(file, kind, "a .npy, PNG or CSV file or a GeoTIFF")
    try:
        grid = (read_sheet_grid if kind else read_csv_grid)(content, decimal, labels)
    except FormatError:
        if kind or not _is_binary(content.data):
            raise
        cause = "its format is not known, and no header file is beside it; is it a raw raster?"
        raise FormatError(file, None, cause) from None
    wanted.choose(file, [""])
    return Raster(grid)
