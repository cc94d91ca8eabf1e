"""Tell a file's format by its first bytes, so that even one that is not read gets its name."""

import contextlib
import io
import re
import zipfile
import zlib

ZIP = b"PK\x03\x04"
NPY, NPZ, PNG, NIFTI = "NumPy .npy", "NumPy .npz", "PNG", "NIfTI"
TIFF, NETCDF, HDF5, ESRI_ASCII, VRT = "TIFF", "NetCDF", "NetCDF-4 or HDF5", "ESRI ASCII", "VRT"
WORKBOOK, ARCHIVE, OLD_WORKBOOK, XML = ".xlsx", "zip", "old or locked Excel", "XML or HTML"
_XLSB, _ODS, _NUMBERS = "binary Excel (.xlsb)", "OpenDocument", "Apple Numbers"
SPREADSHEETS = WORKBOOK, OLD_WORKBOOK, _XLSB, _ODS, _NUMBERS

_MARK = rb"(\xef\xbb\xbf)?\s*"
# Each is long enough that raw pixels and tables do not begin so by chance.
_SIGNATURES = {
    NPY: rb"\x93NUMPY",
    PNG: rb"\x89PNG",
    TIFF: rb"II\*\0|MM\0\*|II\+\0\x08|MM\0\+\0\x08",
    NETCDF: rb"CDF[\x01\x02\x05].{4}\0\0\0",
    HDF5: rb"\x89HDF\r\n",
    NIFTI: rb".{344}n\+1\0|.{4}n\+2\0\r\n",
    "two-file NIfTI": rb".{344}ni1\0|.{4}ni2\0\r\n",
    ESRI_ASCII: _MARK + rb"(?i:(n(cols|rows)[ \t]+[0-9]+\s+){2}[xy]ll)",
    VRT: _MARK + rb"(<[?!][^<>]*>\s*)*<VRTDataset",
    XML: _MARK + rb"<(\?xml |(?i:!DOCTYPE |html\b))",
    OLD_WORKBOOK: rb"\xd0\xcf\x11\xe0",
    "MATLAB": rb"MATLAB [57]\.[0-9] MAT-file",
    "JPEG": rb"\xff\xd8\xff[\xe0\xe1\xdb\xee]",
    "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51\0",
    "GIF": rb"GIF8[79]a",
    "BMP": rb"BM.{4}\0{4}.{4}[\x0c\x28\x38\x6c\x7c]\0\0\0",
    "WebP": rb"RIFF.{4}WEBP",
    "Netpbm": rb"P[4-6fF]\n(#[^\n]*\n)*[0-9]+ [0-9]+\s",
    "PDF": rb"%PDF-[12]\.",
    "FITS": rb"SIMPLE  = ",
    "DICOM": rb".{128}DICM\x02\0",
    "NRRD": rb"NRRD000",
    "MRC": rb".{208}MAP [\x44\x11][\x41\x44\x11]\0\0",
    "HDF4": rb"\x0e\x03\x13\x01\0",
    "GRIB": rb"GRIB.{3}[\x01\x02]",
    "Surfer grid": rb"DSAA\r?\n|DSRB\x04\0",
    "Erdas Imagine": rb"EHFA_HEADER_TAG",
    "Parquet": rb"PAR1\x15",
    "Arrow or Feather": rb"ARROW1\0",
    "SQLite or GeoPackage": rb"SQLite format 3\0",
    "shapefile": rb"\0\0\x27\x0a\0{20}.{4}\xe8\x03",
    "Python pickle": rb"\x80[\x04\x05]\x95.{4}\0{4}[\x8c\]}(]",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "7-Zip": rb"7z\xbc\xaf\x27\x1c",
    "RAR": rb"Rar!\x1a\x07",
    "tar": rb".{257}ustar(\0|  \0)",
}
_START = 4096
# The members that give a zip archive away.
_MEMBERS = {
    r"xl/.*workbook.*\.bin": _XLSB,
    r"content\.xml": _ODS,
    r"word/document\.xml": "Word",
    r"Index/Document\.iwa": _NUMBERS,
    r"xl/workbook\.xml|\[Content_Types\]\.xml": WORKBOOK,
    r".*\.npy": NPZ,
}


def kind_of(data: bytes) -> str | None:
    """The format's name, or None for plain text and raw pixels."""
    if data.startswith(ZIP):
        return _kind_of_archive(data)
    start = data[:_START]
    return next((kind for kind, sign in _SIGNATURES.items() if re.match(sign, start, re.S)), None)


def _kind_of_archive(data: bytes) -> str:
    broken = zipfile.BadZipFile, zlib.error, ValueError, NotImplementedError, OverflowError
    with contextlib.suppress(*broken), zipfile.ZipFile(io.BytesIO(data)) as archive:
        for pattern, kind in _MEMBERS.items():
            if any(re.fullmatch(pattern, name) for name in archive.namelist()):
                return kind
        return ARCHIVE
    # A file that is cut short has lost its directory, but still names its first member.
    return NPZ if b".npy" in data[:256] else WORKBOOK
