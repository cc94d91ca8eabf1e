"""PNG images as brightness times opacity, at their full depth."""

import zlib

import numpy as np
import png
from jaxtyping import Int

from ...runtime.advice import Option
from .._errors import FormatError, parsing
from .._input import Content
from ._raster import Raster, Wanted, brightness, require_pixels


def read_png(content: Content, wanted: Wanted) -> Raster:
    """What cannot be seen has no mass and no weight. As a phase, it has no data."""
    file = content.name
    with parsing(file, "PNG"):
        pixels, indices, white = _decode(content, wanted.band is not None)
    colour, alpha = pixels[..., :3], pixels[..., 3]
    grey = brightness(colour)
    if wanted.band is not None:
        names = ["red", "green", "blue"] if indices is None else ["palette index"]
        grey = (colour if indices is None else indices)[..., wanted.choose(file, names)]
    elif wanted.meaning == "phase" and np.ptp(colour, axis=-1)[alpha > 0].any():
        cause = "this is a picture in colour, whose brightness is no phase; use the data it shows"
        held = "one channel is" if indices is None else "the palette's indices are"
        raise FormatError(file, None, cause, Option("band", ..., f"if {held} the phase"))
    if wanted.meaning == "phase":
        return Raster(grey, alpha == 0)
    return Raster((grey * alpha + white // 2) // white)


def _decode(
    content: Content, first_frame: bool
) -> tuple[Int[np.ndarray, "height width 4"], Int[np.ndarray, "height width 1"] | None, int]:
    """Red, green, blue and alpha; the indices, if there is a palette; and the largest value."""
    file, data = content
    chunks, reader = [*png.Reader(bytes=data).chunks()], png.Reader(bytes=data)
    if not first_frame and any(x == b"acTL" and int.from_bytes(body[:4]) > 1 for x, body in chunks):
        first = Option("band", ..., "for a channel of its first frame")
        raise FormatError(file, None, "it is an animation; save one frame on its own", first)
    reader.preamble()
    reader.sbit = None  # or the samples would lose their low bits
    shape = reader.height, reader.width
    require_pixels(file, shape, 5)
    # pypng unpacks whatever there is. A pixel has eight bytes at most, and a row one more.
    most, packed = 10 * shape[0] * shape[1], b"".join(x for name, x in chunks if name == b"IDAT")
    if len(zlib.decompressobj().decompress(packed, most)) == most:
        raise ValueError("it holds more pixels than its header says")
    *_, rows, facts = reader.asRGBA()
    white = 2 ** max(facts["bitdepth"], 8) - 1
    stretch = white // (2 ** facts["bitdepth"] - 1)
    pixels = np.array([*rows], np.int64).reshape(*shape, 4) * stretch
    if not reader.colormap:
        return pixels, None, white
    return pixels, np.array([*png.Reader(bytes=data).read()[2]], np.int64)[..., None], white
