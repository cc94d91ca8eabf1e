"""Find the files that go with a raster: its header or its pixels, its marks and its place."""

import os
import re
from typing import NamedTuple

from .._errors import FormatError


class Header(NamedTuple):
    """A kind of header file, with GDAL's name for its driver and a pattern for its text."""

    kind: str
    driver: str
    suffix: str
    sign: bytes


class Pair(NamedTuple):
    header: Header
    header_path: str
    pixel_path: str


_HEADERS = (
    Header("ISCE", "ISCE", ".xml", rb"<imageFile"),
    Header("ROI_PAC", "ROI_PAC", ".rsc", rb"(?m)^\s*FILE_LENGTH\s+[0-9]"),
    Header("ENVI", "ENVI", ".hdr", rb"^(\xef\xbb\xbf)?\s*ENVI"),
    Header("ESRI", "EHdr", ".hdr", rb"(?im)^\s*ncols\s+[0-9]"),
    Header("VRT", "VRT", ".vrt", rb"VRTRawRasterBand"),
)
_PIXELS = (".img", ".dat", ".bin", ".raw", ".bil", ".bip", ".bsq", ".flt")
_START = 1 << 16


def find_pair(path: str) -> Pair | None:
    """The two files of which `path` is one."""
    stem, suffix = os.path.splitext(path)
    for header in _HEADERS:
        # A VRT names its own pixels.
        if suffix.lower() == header.suffix and header.kind != "VRT" and _fits(header, path):
            names = [stem, *(stem + ending for ending in _PIXELS if header.suffix == ".hdr")]
            if pixels := next(filter(os.path.isfile, names), None):
                return Pair(header, path, pixels)
            cause = f"this is a header in {header.kind}'s format, but no raster {stem} is beside it"
            raise FormatError(path, None, f"{cause}; give the raster's own name")
    for base in path, stem:
        for header in _HEADERS:
            for name in base + header.suffix, base + header.suffix.upper():
                if (base == path or header.suffix == ".hdr") and _fits(header, name):
                    return Pair(header, name, path)
    return None


def sidecars(path: str) -> dict[str, str]:
    """The files that GDAL would apply to this one, each with the usual ending of its kind."""
    stem, ending = os.path.splitext(path)
    worlds = f"{ending[:2]}{ending[-1:]}w", f"{ending}w", ".tfw", ".wld"
    kinds = [(path, more, more) for more in (".aux.xml", ".msk", ".ovr")]
    kinds += [(stem, more, more) for more in (".prj", ".tab", ".rpb", "_rpc.txt")]
    kinds += [(stem, more, ".wld") for more in worlds[::-1]]
    cases = str.lower, str.upper
    names = {base + case(more): kind for base, more, kind in kinds for case in cases}
    return {name: kind for name, kind in names.items() if name != path and os.path.isfile(name)}


def _fits(header: Header, path: str) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as stream:
        return bool(re.search(header.sign, stream.read(_START).replace(b"\r", b"\n")))
