"""Rasters with no header. Nothing in them says how to read them, so the values are checked."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Num

from ...runtime.advice import Option
from .._errors import FormatError
from .._input import Content
from ._raster import Wanted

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
_PAIRS = Option("interleave", "pixel", "if two bands alternate so")


def raw_phase(content: Content, width: int, wanted: Wanted) -> Num[np.ndarray, "height width"]:
    file, dtype, height = content.name, wanted.dtype, wanted.height
    if wanted.band is not None or wanted.interleave:
        image = _band(content, width, replace(wanted, band=wanted.band or 2))
    else:
        image = _rows(content, width, dtype or "complex64", wanted)
        doubtful = dtype is None or (dtype == "float32" and not height and len(image) % 2 == 0)
        if doubtful and _holds_two_bands(bands := image.view(np.float32).reshape(-1, 2, width)):
            if not wanted.is_second(file):
                one = Option("height", len(image)) if dtype else Option("dtype", "complex64")
                either = Option("band", 2, "for the phase"), one._replace(when="if they are not")
                raise FormatError(file, None, "its rows look like two bands in turn", *either)
            image = bands[:, 1].copy()
        elif image.dtype.kind in "fc" and not (dtype and (height or image.dtype.kind == "c")):
            _check_parts(file, image)
    if height is None:
        _check_width(file, image)
    elif height != len(image):
        raise FormatError(file, None, f"it has {len(image):,} rows, and not {height:,}")
    return image


def raw_weights(
    content: Content, shape: tuple[int, ...], wanted: Wanted
) -> Num[np.ndarray, "*shape"]:
    """The size of the file tells the type of its pixels, or that it has two bands."""
    file, size, dtype = content.name, len(content.data), wanted.dtype
    pixels, width = math.prod(shape), math.prod(shape[1:]) or 1
    for name in [dtype] if dtype else ["float32", "uint8"]:
        if size == pixels * _dtype(name, "little").itemsize:
            wanted.choose(file, [""])
            return _rows(content, width, name, wanted).reshape(shape)
    if size == 2 * pixels * _dtype(dtype or "float32", "little").itemsize:
        if wanted.band is not None:
            return _band(content, width, wanted).reshape(shape)
        if wanted.is_second(file):
            coherence = _band(content, width, replace(wanted, band=2)).reshape(shape)
            if not ((coherence < 0) | (coherence > 1.001)).any():
                return coherence
    each = f"one {dtype or 'float32 or uint8'} for each of {' by '.join(map(str, shape))} pixels"
    either = Option("dtype"), Option("band", 2, "if it is the second of two bands")
    raise FormatError(file, None, f"as a raw raster, its {size:,} bytes are not {each}", *either)


def _band(content: Content, width: int, wanted: Wanted) -> Num[np.ndarray, "height width"]:
    place = wanted.choose(content.name, ["", ""])
    rows = _rows(content, 2 * width, wanted.dtype or "float32", wanted)
    if wanted.interleave not in (None, "line", "pixel"):
        raise ValueError(f"interleave must be 'line' or 'pixel', not {wanted.interleave!r}")
    if wanted.interleave is None and width > 3 and _alternates(_tamed(rows)):
        either = Option("interleave", "pixel", "if they do"), Option("interleave", "line")
        raise FormatError(content.name, None, "its bands seem to alternate pixel by pixel", *either)
    by_line = rows.reshape(-1, 2, width)[:, place]
    return (rows[:, place::2] if wanted.interleave == "pixel" else by_line).copy()


def _rows(
    content: Content, width: int, name: str, wanted: Wanted
) -> Num[np.ndarray, "height width"]:
    (file, data), order = content, wanted.byte_order or "little"
    kind, other = _dtype(name, order), "big" if order == "little" else "little"
    if not data or len(data) % (kind.itemsize * width):
        rows = f"whole rows of {width} {name} pixels ({kind.itemsize} bytes each)"
        cause = f"{len(data):,} bytes are not {rows}; the width is wrong or the file is cut short"
        raise FormatError(file, None, cause, Option("dtype", ..., "if they are of another type"))
    if kind.kind in "fc":
        _check_floats(content, name, order, other, bool(wanted.dtype and wanted.byte_order))
    elif kind.itemsize > 1 and not wanted.byte_order:
        rough, swapped = (np.abs(np.diff(_sample(data, name, x))).sum() for x in (order, other))
        if swapped * _CLEARLY < rough:
            cause = f"its values are far smoother as {other}-endian {name} than as {order}-endian"
            raise FormatError(file, None, cause, *(Option("byte_order", x) for x in (other, order)))
    return np.frombuffer(data, kind).reshape(-1, width).astype(kind.newbyteorder("="))


def _tamed(rows: Num[np.ndarray, "height *rest"]) -> Float[np.ndarray, "some *rest"]:
    """Rows from all over the image, with zero for what no statistic could take."""
    with np.errstate(invalid="ignore"):
        sample = rows[:: rows.size // _SAMPLE | 1].real.astype(np.float64)
    return np.where(np.abs(sample) < _LARGEST, sample, 0)


def _alternates(rows: Float[np.ndarray, "height width"]) -> bool:
    """Whether a step of two along a row is clearly shorter than one, or signs take turns."""
    one, two = (np.abs(rows[:, lag:] - rows[:, :-lag]).mean() for lag in (1, 2))
    even, odd = sorted((rows[:, start::2] < 0).sum() for start in (0, 1))
    return bool(one > 1.5 * two or (not even and odd > _FEWEST // 2))


def _holds_two_bands(bands: Float[np.ndarray, "height 2 width"]) -> bool:
    """Whether rows of amplitudes alternate with rows of phases, which has complex64's size."""
    first, second = _tamed(bands).swapaxes(0, 1)
    fewest = min(np.count_nonzero(first), np.count_nonzero(second))
    if (first < 0).any() or fewest < _FEWEST // 2 or first.shape[1] < 4:
        return False
    if _alternates(first) or _alternates(second):  # as the parts of complex values do
        return False
    ratio = np.abs(first[first != 0]).mean() / np.abs(second[second != 0]).mean()
    return bool((second < 0).mean() > 0.05 or not 0.5 < ratio < 2)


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


def _check_floats(content: Content, name: str, order: str, other: str, stated: bool) -> None:
    file, data = content
    wild = _wildness(data, name, order)
    doubt = f"as {order}-endian {name}, {wild:.0%} of its values are absurdly large or small"
    if name in ("complex64", "float32") and len(data) >= _FEWEST * 8:
        for each in filter(lambda each: _holds_doubles(data, each), (order, other)):
            either = Option("dtype", "float64"), Option("dtype", "complex128")
            raise FormatError(file, None, f"it holds {each}-endian floats of 64 bits", *either)
    if wild >= _WRONG and _wildness(data, name, other) * _CLEARLY < wild:
        raise FormatError(file, None, doubt, Option("byte_order", other))
    if wild >= _DOUBTFUL and len(data) >= _FEWEST * 4 and not stated:
        sure = Option("byte_order", order, "as well as the type, to confirm them")
        raise FormatError(file, None, doubt, Option("dtype", ..., "for another type"), sure)


def _holds_doubles(data: bytes, order: str) -> bool:
    """As two float32, a float64 has a sane high half and a wild low one."""
    halves = _sample(data, "uint32", order).astype("<u4")[:, :: 1 if order == "little" else -1]
    low, high = (_wildness(half.tobytes(), "float32", "little") for half in halves.T)
    # A float32 that was widened fills only three bits of the low half.
    widened = not (halves[:, 0] << 3).any() and len(np.unique(halves[:, 0])) > 4
    sane = high * _CLEARLY < _DOUBTFUL and bool(halves[:, 1].any())
    return sane and (widened or low >= _WRONG)


def _check_parts(file: str, image: Num[np.ndarray, "height width"]) -> None:
    """Tell angles in a row from real and imaginary parts in turn."""
    parts = np.ascontiguousarray(image).view(image.real.dtype)
    scalars = _tamed(parts).ravel()
    quads = scalars[: len(scalars) // 4 * 4].reshape(-1, 4)
    quads = quads[quads[:, :2].any(1) & quads[:, 2:].any(1)]
    if quads.size < _FEWEST or not np.ptp(quads):
        return
    if np.ptp(quads) > 350 and _is_in_one_turn(np.radians(quads)):
        quads = np.radians(quads)
    low, high = quads.min(), quads.max()
    angles = _is_in_one_turn(quads)
    first, second, third, _ = quads.T
    # From one scalar to the next, within a pair and between pairs; two on; and far away.
    changes = [second, third, third, np.roll(second, len(quads) // 3)] - quads.T[[0, 1, 0, 0]]
    changes = np.angle(np.exp(1j * changes)) if angles else changes
    within, between, alternate, far = np.abs(changes).mean(1)
    clearly = 0.97 - 1.5 / np.sqrt(len(quads))  # beyond the noise of these means
    if image.dtype.kind == "f":
        # Steep fringes alternate too, but they fill a turn.
        if alternate < clearly * min(within, between) and not (angles and high - low > 5):
            either = Option("dtype", ...), _PAIRS, Option("height", len(image), "if it is one band")
            raise FormatError(file, None, "its values alternate like complex ones' parts", *either)
        return
    modulus = np.hypot(first, second)
    if np.ptp(modulus) < 1e-3 * modulus.max():
        return
    # Angles fill a turn up to both ends, and in pairs reach the corners of its square.
    fills = high - low > 2 * np.pi * (1 - max(20 / quads.size, 0.002))
    fills &= modulus.max() > 1.1 * max(-low, high) and quads.std() > 1.2
    # Along a smooth row a step of one is half a step of two. For parts it is at least 0.7.
    smooth = max(within, between) <= 0.6 * alternate
    # In a noisy row the two kinds of neighbour are still alike, and much nearer than others.
    step = max(within, between)
    noisy = step < 0.6 * far and clearly * step < min(within, between, alternate)
    as_complex = Option("dtype", str(image.dtype), "if they are complex")
    if smooth or noisy or (angles and fills):
        phases = Option("dtype", str(parts.dtype), "if they are phases")
        raise FormatError(file, None, "its values look like real numbers", phases, as_complex)
    for amplitude, phase in (quads[:, ::2], quads[:, 1::2]), (quads[:, 1::2], quads[:, ::2]):
        # A complex value's parts are of like size, and are no smoother than its angle.
        angle = np.arctan2(phase, amplitude)
        unlike = np.diff(phase).std() * angle.std() < 0.5 * np.diff(angle).std() * phase.std()
        unlike |= np.ptp(phase) > 5.5 or amplitude.mean() > 2 * np.pi
        if amplitude.min() >= 0 and unlike and np.ptp(phase) and _is_in_one_turn(phase):
            raise FormatError(file, None, "it may hold amplitude and phase", _PAIRS, as_complex)


def _is_in_one_turn(values: Float[np.ndarray, "*shape"]) -> bool:
    return bool(max(np.ptp(values), -2 * values.min(), values.max()) <= 2 * np.pi * 1.001)


def _check_width(file: str, image: Num[np.ndarray, "height width"]) -> None:
    """A wrong width that divides the size puts unrelated pixels above each other."""
    height, width = image.shape
    others = [w for w in range(width // 4 + 2, 4 * width + 1) if image.size % w == 0 and w != width]
    if min(height, width) < _FEWEST or not others or image.dtype.kind not in "fc":
        return
    middle = image.ravel()[max(image.size // 2 - _SAMPLE // 2, 0) :][: _SAMPLE + 4 * width]
    with np.errstate(invalid="ignore"):
        angle = np.angle(middle) if image.dtype.kind == "c" else middle
        unit = np.where(np.isfinite(angle) & (middle != 0), np.exp(1j * angle), 0)

    def coherence(lag: int) -> float:
        return float(abs(np.mean(unit[lag:] * unit[:-lag].conj())))

    best = max(others, key=coherence)
    if coherence(best) > 2 * coherence(width) + _CLEARLY / np.sqrt(len(unit)):
        either = Option("width", best), Option("height", height, "to confirm the shape")
        raise FormatError(file, None, f"its rows match far better {best} pixels wide", *either)
