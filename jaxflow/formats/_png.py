"""PNG images as brightness times opacity, at their full depth."""

import io
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxflow.formats._errors import FormatError, warn
from jaxflow.formats._input import Content
from jaxflow.runtime.limits import require_memory

PNG = b"\x89PNG"
_BYTES_PER_PIXEL = {8: 32, 16: 96}
# ITU-R 601 luma in units of 2⁻¹⁶, as Pillow computes it for eight bits.
_LUMA = np.array([19595, 38470, 7471])
_WHITE = 2**16 - 1


def read_png(content: Content) -> Int[np.ndarray, "height width"]:
    file, data = content
    try:
        from PIL import Image
    except ImportError as error:
        cause = "reading PNG needs Pillow: python -m pip install pillow"
        raise FormatError(file, None, cause) from error
    width, height = (int.from_bytes(data[at : at + 4]) for at in (16, 20))
    depth = 16 if data[24:25] == b"\x10" else 8
    size = f"{file} has {width:,} by {height:,} pixels"
    require_memory(width * height * _BYTES_PER_PIXEL[depth], size)
    try:
        with _open(data) as image:
            if getattr(image, "n_frames", 1) > 1:
                warn(file, None, f"only the first of its {image.n_frames} frames was read")
            if depth == 16:
                return _deep(image, data)
            grey, alpha = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")), -1, 0)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise FormatError(file, None, f"not a usable PNG image ({error})") from error
    # What cannot be seen has no mass.
    return (grey.astype(np.int64) * alpha + 127) // 255


def _open(data: bytes) -> Any:
    from PIL import Image

    return Image.open(io.BytesIO(data), formats=["PNG"])


def _deep(image: Any, data: bytes) -> Int[np.ndarray, "height width"]:
    samples = _samples(image, data)
    channels = samples.shape[-1]
    grey = samples[..., 0] if channels < 3 else (samples[..., :3] @ _LUMA + 2**15) >> 16
    if channels % 2 == 0:
        return (grey * samples[..., -1] + _WHITE // 2) // _WHITE
    return np.where((samples == image.info.get("transparency", -1)).all(-1), 0, grey)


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
