"""PNG images as brightness times opacity, at their full depth."""

import io
import warnings
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxflow.formats._bands import Raster, Wanted
from jaxflow.formats._errors import FormatError, warn
from jaxflow.formats._input import Content
from jaxflow.runtime.limits import TooLargeError, require_memory

_BYTES_PER_PIXEL = {8: 32, 16: 96}
# ITU-R 601 luma in units of 2⁻¹⁶, as Pillow computes it for eight bits.
_LUMA = np.array([19595, 38470, 7471])


def read_png(content: Content, wanted: Wanted) -> Raster:
    """What cannot be seen has no mass and no weight. As a phase, it has no data."""
    file = content.name
    pixels, indices, white = _decode(content)
    colour, alpha = pixels[..., :3], pixels[..., 3]
    if wanted.band is not None:
        bands = colour if indices is None else indices[..., None]
        names = ["red", "green", "blue"] if indices is None else ["palette index"]
        grey = bands[..., wanted.choose(file, names)].astype(np.int64)
    elif wanted.meaning == "phase" and np.ptp(colour, axis=-1)[alpha > 0].any():
        held = "one channel holds" if indices is None else "the palette's indices are"
        remedy = f"give the data that was drawn, or --band {'N' if indices is None else 1}"
        cause = "this is a picture in colour, and its brightness is not a phase"
        raise FormatError(file, None, f"{cause}; {remedy} if {held} the phase")
    else:
        grey = (np.einsum("ijk,k", colour, _LUMA) + 2**15) >> 16
    if wanted.meaning == "phase":
        return Raster(grey, alpha == 0)
    return Raster((grey * alpha + white // 2) // white)


def _decode(
    content: Content,
) -> tuple[Int[np.ndarray, "height width 4"], Int[np.ndarray, "height width"] | None, int]:
    """Red, green, blue and alpha; the indices, if there is a palette; and the largest value."""
    file, data = content
    try:
        from PIL import Image
    except ImportError as error:
        cause = "reading PNG needs Pillow: python -m pip install pillow"
        raise FormatError(file, None, cause) from error
    width, height = (int.from_bytes(data[at : at + 4]) for at in (16, 20))
    depth = int.from_bytes(data[24:25])
    size = f"{file} has {width:,} by {height:,} pixels"
    require_memory(width * height * _BYTES_PER_PIXEL[16 if depth == 16 else 8], size)
    try:
        with _open(data) as image:
            if getattr(image, "n_frames", 1) > 1:
                warn(file, None, f"only the first of its {image.n_frames} frames was read")
            if depth == 16:
                return _deep(image, data), None, 2**16 - 1
            # Pillow stretches samples of two or four bits to eight, but not the transparent one.
            if image.mode == "L" and image.info.get("transparency", 256) < 2**depth:
                image.info["transparency"] *= 255 // (2**depth - 1)
            if image.mode == "1" and image.info.get("transparency"):  # nor, if old, of one bit
                image.info["transparency"] = 255
            indices = np.asarray(image) if image.mode == "P" else None
            return np.asarray(image.convert("RGBA")), indices, 255
    except MemoryError as error:  # also for a row that is too long for Pillow's decoder
        raise TooLargeError(f"{size}, which is more than can be decoded") from error
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise FormatError(file, None, f"not a usable PNG image ({error})") from error


def _open(data: bytes) -> Any:
    from PIL import Image

    # The size has been checked against the memory there is.
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        return Image.open(io.BytesIO(data), formats=["PNG"])


def _deep(image: Any, data: bytes) -> Int[np.ndarray, "height width 4"]:
    samples = _samples(image, data)
    channels = samples.shape[-1]
    hidden = (samples == image.info.get("transparency", -1)).all(-1)
    alpha = np.where(hidden, 0, 2**16 - 1) if channels % 2 else samples[..., -1]
    return np.dstack([samples[..., [0, 0, 0] if channels < 3 else [0, 1, 2]], alpha])


def _samples(image: Any, data: bytes) -> Int[np.ndarray, "height width channels"]:
    """Pillow keeps one byte of each colour sample, so it is told to unpack the other as well."""
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.int64)[..., None]
    if image.tile and image.tile[0][3] == "LA;16B":
        pairs = _unpacked(data, "RGBA")
        return pairs[..., ::2] << 8 | pairs[..., 1::2]
    return _unpacked(data, f"{image.mode};16B") << 8 | _unpacked(data, f"{image.mode};16L")


def _unpacked(data: bytes, layout: str) -> Int[np.ndarray, "height width bytes"]:
    with _open(data) as image:
        # Tiles are named tuples from Pillow 11 on.
        image.tile = [getattr(tile, "_make", tuple)((*tile[:3], layout)) for tile in image.tile]
        return np.asarray(image).astype(np.int64)
