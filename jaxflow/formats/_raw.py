"""Rasters with no header. Nothing in them says how to read them, so the values are checked."""

import math

import numpy as np
from jaxtyping import Float, Num

from jaxflow.formats._bands import Wanted
from jaxflow.formats._errors import FormatError, warn
from jaxflow.formats._input import Content

_FLOATS = ("complex64", "complex128", "float16", "float32", "float64")
_DTYPES = (*_FLOATS, "uint8", "int8", "uint16", "int16", "uint32", "int32")
_ORDERS = {"little": "<", "big": ">"}
_SAMPLE = 1 << 16
# Measurements lie between these, and two thirds of all floats with random bits do not.
_SMALLEST, _LARGEST = 1e-12, 1e15
# The shares of such wild values at which a reading is in doubt, and at which it is surely wrong.
_DOUBTFUL, _WRONG = 0.1, 0.3
# One reading is surely the right one if it is this many times less wild, or less rough.
_CLEARLY = 4
# Statistics of fewer values than this prove nothing.
_FEWEST = 32


def raw_phase(
    content: Content, width: int, dtype: str | None, byte_order: str | None, wanted: Wanted
) -> Num[np.ndarray, "height width"]:
    file = content.name
    if wanted.band is not None:
        return _band(content, width, dtype or "float32", byte_order, wanted)
    image = _rows(content, width, dtype or "complex64", byte_order)
    if dtype in (None, "float32") and image.size % (2 * width if dtype else 1) == 0:
        bands = image.view(np.float32).reshape(-1, 2, width)
        if _holds_two_bands(bands):
            doubt = "its rows look like two bands in turn, of amplitude and of phase"
            remedy = "give --band 2 for the phase (band= in Python)"
            if dtype:
                warn(file, None, f"{doubt}; if they are, {remedy}")
                return image
            remedy += ", or --dtype complex64 if they are not"
            if not wanted.is_second(file):
                raise FormatError(file, None, f"{doubt}; {remedy}")
            warn(file, None, f"{doubt}, so the second was read; to confirm it, {remedy}")
            return bands[:, 1].copy()
    if image.dtype.kind in "fc":
        _check_parts(file, image, given=dtype is not None)
        _check_width(file, image)
    return image


def raw_weights(
    content: Content,
    shape: tuple[int, ...],
    dtype: str | None,
    byte_order: str | None,
    wanted: Wanted,
) -> Num[np.ndarray, "*shape"]:
    """The size of the file tells the type of its pixels, or that it has two bands."""
    file, size = content.name, len(content.data)
    pixels, width = math.prod(shape), math.prod(shape[1:]) or 1
    for name in [dtype] if dtype else ["float32", "uint8"]:
        if size == pixels * _dtype(name, "little").itemsize:
            wanted.choose(file, [""])
            order = byte_order or "little"
            if name == "complex64" and _holds_coherence(content.data, width, "float32", order):
                remedy = f"if they are, give {wanted.option} 2 in place of --weight-dtype"
                warn(file, None, f"its rows look like two bands in turn; {remedy}")
            return _rows(content, width, name, byte_order).reshape(shape)
    name = dtype or "float32"
    if size == 2 * pixels * _dtype(name, "little").itemsize:
        if wanted.band is not None:
            return _band(content, width, name, byte_order, wanted).reshape(shape)
        if _holds_coherence(content.data, width, name, byte_order or "little"):
            if not wanted.is_second(file):
                guess = "its rows were read as two bands in turn, and the second as the weights"
                warn(
                    file, None, f"{guess}; to confirm it, give {wanted.option} 2 (band= in Python)"
                )
            return _band(content, width, name, byte_order, wanted._replace(band=2)).reshape(shape)
    each = f"one {dtype or 'float32 or uint8'} for each of {' by '.join(map(str, shape))} pixels"
    cause = f"as a raw raster, its {size:,} bytes are not {each}"
    remedy = f"give its type with --weight-dtype, or {wanted.option} if rows of two bands alternate"
    raise FormatError(file, None, f"{cause}; {remedy}")


def _band(
    content: Content, width: int, name: str, byte_order: str | None, wanted: Wanted
) -> Num[np.ndarray, "height width"]:
    place = wanted.choose(content.name, ["", ""])
    return _rows(content, 2 * width, name, byte_order).reshape(-1, 2, width)[:, place].copy()


def _rows(
    content: Content, width: int, name: str, byte_order: str | None
) -> Num[np.ndarray, "height width"]:
    file, data = content
    order = byte_order or "little"
    kind = _dtype(name, order)
    if not data or len(data) % (kind.itemsize * width):
        rows = f"whole rows of {width} {name} pixels ({kind.itemsize} bytes each)"
        cause = f"{len(data):,} bytes are not {rows}; the width is wrong or the file is cut short"
        raise FormatError(file, None, f"{cause}, or it needs another --dtype")
    if kind.kind in "fc":
        _check_floats(content, name, order)
    elif kind.itemsize > 1:
        _check_integers(content, name, order, given=byte_order is not None)
    return np.frombuffer(data, kind).reshape(-1, width).astype(kind.newbyteorder("="))


def _holds_coherence(data: bytes, width: int, name: str, order: str) -> bool:
    """Whether rows of amplitudes alternate with rows of values from 0 to 1."""
    bands = np.frombuffer(data, _dtype(name, order)).reshape(-1, 2, width)
    if bands.dtype.kind != "f" or (name == "float32" and _holds_doubles(data, order)):
        return False
    with np.errstate(invalid="ignore"):
        return not (bands < 0).any() and not (bands[:, 1] > 1.001).any()


def _holds_two_bands(bands: Float[np.ndarray, "height 2 width"]) -> bool:
    """Whether rows of amplitudes alternate with rows of phases, which has complex64's size."""
    with np.errstate(invalid="ignore"):
        sample = bands[:: bands.size // _SAMPLE | 1].astype(np.float64)
    sample[~np.isfinite(sample)] = 0
    first, second = sample[:, 0], sample[:, 1]
    fewest = min(np.count_nonzero(first), np.count_nonzero(second))
    if (first < 0).any() or fewest < _FEWEST // 2 or first.shape[1] < 4:
        return False
    # The parts of complex values alternate, so that a step of two is the shorter one.
    for band in first, second:
        one, two = (np.abs(band[:, lag:] - band[:, :-lag]).mean() for lag in (1, 2))
        if one > 1.5 * two:
            return False
    if second.min() < 0 and 0.95 < np.ptp(second) / (2 * np.pi) < 1.001:
        return True
    # One image has like values on both sides of any line.
    ratio = np.abs(first[first != 0]).mean() / np.abs(second[second != 0]).mean()
    seam = np.abs(first[:, -2:] - second[:, :2]).mean()
    abrupt = seam > 1.5 * np.abs(first[:, -2:] - first[:, -4:-2]).mean()
    return bool(abrupt and ((second < 0).mean() > 0.05 or not 0.5 < ratio < 2))


def _dtype(name: str, order: str) -> np.dtype:
    if name not in _DTYPES:
        raise ValueError(f"the dtype must be one of {', '.join(_DTYPES)}, not {name!r}")
    if order not in _ORDERS:
        raise ValueError(f"the byte order must be 'little' or 'big', not {order!r}")
    return np.dtype(name).newbyteorder(_ORDERS[order])  # type: ignore[arg-type]


def _sample(data: bytes, name: str, order: str) -> Float[np.ndarray, "pairs 2"]:
    """Pairs of neighbouring scalars from all over the file, for its edges may be mere fill."""
    kind = _dtype(name, order)
    kind = np.empty(0, kind).real.dtype
    pairs = np.frombuffer(data, kind, len(data) // (2 * kind.itemsize) * 2).reshape(-1, 2)
    with np.errstate(invalid="ignore"):
        return pairs[:: len(pairs) // _SAMPLE | 1].astype(np.float64)


def _wildness(data: bytes, name: str, order: str) -> float:
    """The share of absurd sizes among the distinct values, so that a fill value counts once."""
    sizes = np.unique(np.abs(_sample(data, name, order)))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    # Rounding leaves such crumbs of a zero, as in the sine of π.
    crumbs = (sizes < _SMALLEST) & (sizes > _SMALLEST * 1e-6)
    wild = (sizes < _SMALLEST) & ~crumbs | (sizes > _LARGEST)
    return float(wild.mean()) if len(sizes) else 0


def _check_floats(content: Content, name: str, order: str) -> None:
    file, data = content
    wild = _wildness(data, name, order)
    doubt = f"as {order}-endian {name}, {wild:.0%} of its values are absurdly large or small"
    other = "big" if order == "little" else "little"
    if name in ("complex64", "float32") and len(data) >= _FEWEST * 8:
        for each in order, other:
            if _holds_doubles(data, each):
                remedy = "--dtype float64 or complex128" + f" --byte-order {each}" * (each != order)
                raise FormatError(file, None, f"its floats have 64 bits, not 32; give {remedy}")
    if wild >= _WRONG and _wildness(data, name, other) * _CLEARLY < wild:
        raise FormatError(file, None, f"{doubt}; give --byte-order {other}")
    if wild >= _DOUBTFUL and len(data) >= _FEWEST * 4:
        warn(file, None, f"{doubt}; check --dtype and --byte-order")


def _holds_doubles(data: bytes, order: str) -> bool:
    """As two float32, a float64 has a sane high half and a wild low one."""
    halves = _sample(data, "uint32", order).astype("<u4")[:, :: 1 if order == "little" else -1]
    low, high = (_wildness(half.tobytes(), "float32", "little") for half in halves.T)
    # A float32 that was widened fills only three bits of the low half.
    widened = not (halves[:, 0] << 3).any() and len(np.unique(halves[:, 0])) > 4
    sane = high * _CLEARLY < _DOUBTFUL and bool(halves[:, 1].any())
    return sane and (widened or low >= _WRONG)


def _check_integers(content: Content, name: str, order: str, *, given: bool) -> None:
    other = "big" if order == "little" else "little"
    rough, swapped = (
        np.abs(np.diff(_sample(content.data, name, each))).sum() for each in (order, other)
    )
    if swapped * _CLEARLY < rough:
        doubt = f"its values are far smoother as {other}-endian {name} than as {order}-endian"
        if not given:
            raise FormatError(content.name, None, f"{doubt}; say which with --byte-order")
        warn(content.name, None, f"{doubt}; check --byte-order")


def _check_parts(file: str, image: Num[np.ndarray, "height width"], *, given: bool) -> None:
    """Tell angles in a row from real and imaginary parts in turn."""
    rows = image[:: image.size // _SAMPLE | 1, :_SAMPLE]
    scalars = np.ascontiguousarray(rows).view(image.real.dtype).ravel()
    quads = scalars[: len(scalars) // 4 * 4].reshape(-1, 4)
    with np.errstate(invalid="ignore"):
        quads = quads[(np.abs(quads.astype(float)) < _LARGEST).all(1) & quads.any(1)].astype(float)
    if quads.size < _FEWEST or not np.ptp(quads):
        return
    low, high = quads.min(), quads.max()
    angles = np.ptp(quads) <= 2 * np.pi * 1.001 and max(-2 * low, high) <= 2 * np.pi * 1.001
    first, second, third, _ = quads.T
    changes = np.stack(
        [second - first, third - second, third - first, np.roll(second, len(quads) // 3) - first]
    )
    # From one scalar to the next, within a pair and between pairs; two on; and far away.
    within, between, alternate, far = np.abs(
        np.angle(np.exp(1j * changes)) if angles else changes
    ).mean(1)
    clearly = 0.97 - 1.5 / np.sqrt(len(quads))  # beyond the noise of these means
    if image.dtype.kind == "f":
        # Steep fringes alternate too, but they fill a turn.
        if alternate < clearly * min(within, between) and not (angles and high - low > 5):
            warn(file, None, "its values alternate like the parts of complex ones; check --dtype")
        return
    modulus = np.hypot(first, second)
    if given or np.ptp(modulus) < 1e-3 * modulus.max():
        return
    # Angles fill a turn up to both ends, and in pairs reach the corners of its square.
    fills = high - low > 2 * np.pi * (1 - max(20 / quads.size, 0.002))
    fills &= modulus.max() > 1.1 * max(-low, high) and quads.std() > 1.2
    # Along a smooth row a step of one is half a step of two. For parts it is at least 0.7.
    smooth = max(within, between) <= 0.6 * alternate
    # In a noisy row the two kinds of neighbour are still alike, and nearer than any others.
    step = max(within, between)
    noisy = step < clearly * far and clearly * step < min(within, between, alternate)
    remedy = f"give --dtype {scalars.dtype} if they are phases, or --dtype {image.dtype} if not"
    if angles and (smooth or (fills and quads.size >= 8 * _FEWEST)):
        raise FormatError(file, None, f"its values look like angles, not complex numbers; {remedy}")
    if smooth or noisy or (angles and fills):
        warn(file, None, f"its values look like real numbers in a row, not complex ones; {remedy}")


def _check_width(file: str, image: Num[np.ndarray, "height width"]) -> None:
    """A wrong width that divides the size puts unrelated pixels above each other."""
    height, width = image.shape
    others = [w for w in range(width // 4 + 2, 4 * width + 1) if image.size % w == 0 and w != width]
    if min(height, width) < _FEWEST or not others:
        return
    middle = image.ravel()[max(image.size // 2 - _SAMPLE // 2, 0) :][: _SAMPLE + 4 * width]
    with np.errstate(invalid="ignore"):
        angle = np.angle(middle) if image.dtype.kind == "c" else middle
        unit = np.where(np.isfinite(angle) & (middle != 0), np.exp(1j * angle), 0)

    def coherence(lag: int) -> float:
        return float(abs(np.mean(unit[lag:] * unit[:-lag].conj())))

    best = max(others, key=coherence)
    if coherence(best) > 2 * coherence(width) + _CLEARLY / np.sqrt(len(unit)):
        warn(
            file, None, f"its rows match far better {best} pixels wide than {width}; check --width"
        )
