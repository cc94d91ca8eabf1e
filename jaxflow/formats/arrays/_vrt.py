"""Rewrite a VRT so that it holds only plain sources, each a local file that has been checked.

GDAL would fetch a source or run a band's code. It reads a key from an element or an attribute, in
any case, so the rewritten file keeps only names that are known to do neither.
"""

import os
import re
from collections.abc import Callable
from xml.etree import ElementTree

from .._errors import FormatError, quote
from .._input import Content

_KEPT = frozenset(
    """
    vrtdataset rasterxsize rasterysize srs dataaxistosrsaxismapping coordinateepoch geotransform
    gcplist projection gcp id info pixel line x y z gcpz maskband
    vrtrasterband datatype band subclass blockxsize blockysize description unittype offset scale
    nodatavalue hidenodatavalue colorinterp colortable entry c1 c2 c3 c4
    sourcefilename relativetovrt imageoffset pixeloffset lineoffset byteorder
    simplesource complexsource averagedsource resampling sourceband srcrect dstrect
    xoff yoff xsize ysize nodata usemaskband scaleoffset scaleratio lut colortablecomponent
    exponent srcmin srcmax dstmin dstmax pixelfunctiontype sourcetransfertype
    """.split()  # noqa: SIM905
)
# These change no pixel.
_DROPPED = frozenset(
    """
    metadata histograms overview overviewlist categorynames gdalrasterattributetable
    sourceproperties shared name
    """.split()  # noqa: SIM905
)
_CLASSES = ("vrtrawrasterband", "vrtsourcedrasterband", "vrtderivedrasterband")
_FUNCTIONS = ("real", "imag", "complex", "mod", "phase", "conj", "cmul", "intensity", "sqrt")
_ELSEWHERE = re.compile(r"[/\\]vsi|[/\\]{2}|\w{2,}:|.*(://|<)", re.IGNORECASE | re.DOTALL)
_VARIABLE = re.compile(r'netcdf:"?(.+?)"?:([^:"]+)', re.IGNORECASE)
_SIZES = {"byte": 8, "cint16": 32, "cint32": 64, "cfloat32": 64, "cfloat64": 128}


def local_vrt(
    content: Content,
    folder: str,
    stage_raw: Callable[[str, int], str],
    stage_raster: Callable[[str, str | None], str],
) -> bytes:
    """The VRT with each source replaced by the name that its stager gives.

    Args:
        content: The VRT.
        folder: Where its relative names start.
        stage_raw: Takes the path of bare pixels, and how many bytes they must have.
        stage_raster: Takes the path of a raster, and the name of a variable in it.
    """
    file = content.name
    if b"<!DOCTYPE" in content.data:
        raise _unknown(file, "a document type")
    root = ElementTree.fromstring(content.data.lstrip())
    for element in root.iter():
        _prune(file, element)
    for parent in root.iter():
        for source in (child for child in parent if child.tag.lower() == "sourcefilename"):
            name, raw = (source.text or "").strip(), parent.tag.lower() == "vrtrasterband"
            variable = None if raw else _VARIABLE.fullmatch(name)
            # As in GDAL, only a raw band's name starts at the VRT unless the file says so.
            relative = _value(source, "relativetovrt", "1" if raw else "0") != "0"
            if _ELSEWHERE.match(name := variable[1] if variable else name):
                cause = f"its source {quote(name)} is not a local file, and nothing is ever fetched"
                raise FormatError(file, None, f"{cause}; name a local copy")
            path = os.path.join(folder if relative else "", name)
            if raw:
                staged = stage_raw(path, _extent(root, parent))
            else:
                staged = stage_raster(path, variable[2] if variable else None)
            source.clear()
            source.text, source.attrib = staged, {"relativeToVRT": "0"}
    return ElementTree.tostring(root, "unicode").encode()


def _prune(file: str, element: ElementTree.Element) -> None:
    element[:] = [child for child in element if child.tag.lower() not in _DROPPED]
    element.attrib = {key: text for key, text in element.items() if key.lower() not in _DROPPED}
    if any(key.lower() == "sourcefilename" for key in element.attrib):
        raise _unknown(file, "SourceFilename as an attribute")
    for key, text in (element.tag, (element.text or "").strip()), *element.items():
        allowed = {"subclass": _CLASSES, "pixelfunctiontype": _FUNCTIONS}.get(key.lower())
        if key.lower() not in _KEPT or (allowed and text.lower() not in allowed):
            raise _unknown(file, text if allowed else key)
        if key.lower() in ("srs", "projection") and re.match(r"\s*([/\\]|\w+://)", text):
            raise _unknown(file, text)


def _unknown(file: str, what: str) -> FormatError:
    cause = f"the VRT uses {quote(what)}, but only plain local sources are read and no code is run"
    return FormatError(file, None, f"{cause}; make a GeoTIFF of it with gdal_translate")


def _value(element: ElementTree.Element, key: str, default: str) -> str:
    pairs = [*element.items(), *((child.tag, child.text or "") for child in element)]
    return next((text.strip() for name, text in pairs if name.lower() == key), default)


def _extent(root: ElementTree.Element, band: ElementTree.Element) -> int:
    """The bytes that a raw band reaches. GDAL would read zeros past the end of its file."""
    width, height = (int(_value(root, f"raster{axis}size", "")) for axis in "xy")
    kind = _value(band, "datatype", "byte").lower()
    size = (_SIZES.get(kind) or int(re.sub(r"\D", "", kind))) // 8
    pixel = int(_value(band, "pixeloffset", str(size)))
    line = int(_value(band, "lineoffset", str(pixel * width)))
    start = int(_value(band, "imageoffset", "0"))
    return start + max(line * (height - 1), 0) + max(pixel * (width - 1), 0) + size
