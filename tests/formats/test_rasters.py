import io
import struct
import zlib

import numpy as np
import pytest

from jaxflow.formats import FormatError, read_array, read_raw, read_weights
from tests.formats.samples import readings

pytestmark = pytest.mark.filterwarnings("error")
ROWS, COLUMNS = np.indices((48, 64))
NOISE = np.random.default_rng(0).normal(size=(2, 48, 64))
HILL = 20 * np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 30) ** 2) / 400)
PHASES = {
    "hill": HILL,
    "noisy": HILL + NOISE[0],
    "noise": 10 * NOISE[0],
    "gentle": HILL / 10,
    "steep": -np.pi / 2 * COLUMNS + 0.1 * ROWS,
}


def raw(image, dtype):
    return io.BytesIO(np.asarray(image).astype(dtype).tobytes())


def png(samples, colour_type, extra=()):
    """Sixteen bits a sample, with each row stored as its difference from the one above."""
    rows = np.asarray(samples, ">u2").view(np.uint8).reshape(len(samples), -1)
    rows = np.pad(np.diff(rows, axis=0, prepend=np.uint8(0)), ((0, 0), (1, 0)), constant_values=2)
    header = struct.pack(">IIBBBBB", len(samples[0]), len(samples), 16, colour_type, 0, 0, 0)
    return framed(b"IHDR" + header, *extra, b"IDAT" + zlib.compress(rows.tobytes()))


def framed(*chunks):
    parts = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in (*chunks, b"IEND"))
    return io.BytesIO(b"\x89PNG\r\n\x1a\n" + b"".join(parts))


@pytest.mark.parametrize(
    ("colour_type", "greys", "alphas"), [(0, 1, 0), (2, 3, 0), (4, 1, 1), (6, 3, 1)]
)
def test_sixteen_bits_are_kept(colour_type, greys, alphas):
    grey = np.array([[100, 255, 4000], [65535, 0, 257]])
    samples = np.stack([grey] * greys + [np.full_like(grey, 65535)] * alphas, -1)
    assert read_array(png(samples, colour_type)).tolist() == grey.tolist()


def test_sixteen_bits_of_colour_and_opacity():
    assert read_array(png([[[1000, 0, 0, 65535], [900, 900, 900, 21845]]], 6)).tolist() == [
        [299, 300]
    ]
    assert read_array(png([[[300], [7]]], 0, [b"tRNS\1\x2c"])).tolist() == [[0, 7]]


@pytest.mark.parametrize("name", PHASES)
@pytest.mark.parametrize("amplitude", [1, 3.1, np.abs(NOISE[1]), 1e6 * np.abs(NOISE[1])])
def test_complex_pixels_of_either_byte_order(name, amplitude):
    image = (amplitude * np.exp(1j * PHASES[name])).astype(np.complex64)
    image[:5], image[5, :9] = 0, np.nan
    np.testing.assert_array_equal(read_raw(raw(image, "<c8"), 64), image)
    np.testing.assert_array_equal(read_raw(raw(image, ">c8"), 64, byte_order="big"), image)
    with pytest.raises(FormatError, match="give byte_order='big'"):
        read_raw(raw(image, ">c8"), 64)
    with pytest.raises(FormatError, match="give byte_order='little'"):
        read_raw(raw(image, "<c8"), 64, byte_order="big")


@pytest.mark.parametrize("name", ["hill", "noisy", "noise", "gentle"])
@pytest.mark.parametrize("start", [-np.pi, 0])
def test_angles_are_not_taken_for_complex_pixels(name, start):
    phase = ((PHASES[name] - start) % (2 * np.pi) + start).astype(np.float32)
    np.testing.assert_array_equal(read_raw(raw(phase, "<f4"), 64, dtype="float32"), phase)
    with pytest.raises(FormatError, match="give dtype='float32'"):
        read_raw(raw(phase, "<f4"), 64)
    for doubles in PHASES[name], phase:
        with pytest.raises(FormatError, match="give dtype='float64'"):
            read_raw(raw(doubles, "<f8"), 64)
    with pytest.raises(FormatError, match="real numbers"):
        read_raw(raw(np.degrees(PHASES["noisy"]), "<f4"), 32)


def test_other_wrong_assumptions_are_noticed():
    signal, counts = np.exp(1j * HILL), np.round(HILL * 200)
    with pytest.raises(FormatError, match="complex ones' parts"):
        read_raw(raw(signal, "<c8"), 128, dtype="float32")
    wide, narrow = readings(lambda width=32, **x: read_raw(raw(signal, "<c8"), width, **x), "wide")
    assert (wide.shape, narrow.shape) == ((48, 64), (96, 32))
    with pytest.raises(FormatError, match="smoother as big-endian"):
        read_raw(raw(counts, ">u2"), 64, dtype="uint16")
    with pytest.raises(FormatError, match="text file, which needs no width"):
        read_raw(io.BytesIO(b"0.5,1.5\n" * 8), 2)
    assert (read_raw(raw(counts, ">u2"), 64, dtype="uint16", byte_order="big") == counts).all()


def test_raw_weights():
    coherence = (HILL / 20).astype(np.float32)
    for dtype, image, options in [
        ("<f4", coherence, {}),
        ("<f4", coherence > 0.5, {}),
        (">f4", coherence, {"byte_order": "big"}),
        ("<f8", coherence, {"dtype": "float64"}),
        ("u1", coherence > 0.5, {}),
        ("u1", np.round(255 * coherence), {}),
    ]:
        np.testing.assert_array_equal(read_weights(raw(image, dtype), (48, 64), **options), image)
    for image in coherence, coherence > 0.5:
        with pytest.raises(FormatError, match="byte_order='big'"):
            read_weights(raw(image, ">f4"), (48, 64))
    with pytest.raises(FormatError, match="give dtype="):
        read_weights(raw(coherence, "<f8"), (48, 64))
    # Text of a raster's size is still text.
    with pytest.raises(FormatError, match="'x' is not a number"):
        read_weights(io.BytesIO(b"1.5,2.5\n3.125,x\n"), (2, 2))


@pytest.mark.parametrize("name", ["hill", "noisy", "noise", "gentle"])
@pytest.mark.parametrize("scale", [1, 5000])
def test_two_bands_are_not_taken_for_complex_pixels(save, name, scale):
    phase = np.angle(np.exp(1j * (PHASES[name] - 1))).astype(np.float32)
    bands = np.stack([scale * np.hypot(*NOISE), phase], 1)
    with pytest.raises(FormatError, match="two bands .* band=2"):
        read_raw(raw(bands, "<f4"), 64)
    second, both = readings(
        lambda **x: read_raw(raw(bands, "<f4"), 64, dtype="float32", **x), "two"
    )
    assert (second == phase).all() and both.shape == (96, 64)
    np.testing.assert_array_equal(read_raw(raw(bands, ">f4"), 64, band=2, byte_order="big"), phase)
    np.testing.assert_array_equal(read_raw(save("a.unw", raw(bands, "<f4").read()), 64), phase)
    pairs = bands.swapaxes(1, 2)
    for given in {}, {"band": 2}:
        found = readings(lambda g=given, **x: read_raw(raw(pairs, "<f4"), 64, **g, **x), "pixel")
        np.testing.assert_array_equal(found[0], phase)


def test_coherence_is_the_second_of_two_bands(save):
    coherence = (HILL / 20).astype(np.float32)
    bands = np.stack([900 * np.hypot(*NOISE), coherence], 1)
    named = save("a.cor", raw(bands, "<f4").read())
    np.testing.assert_array_equal(read_weights(named, (48, 64)), coherence)
    np.testing.assert_array_equal(read_weights(raw(bands, "<f4"), (48, 64), band=2), coherence)
    with pytest.raises(FormatError, match="band=2"):
        read_weights(raw(bands, "<f4"), (48, 64))


@pytest.mark.parametrize(("low", "high"), [(0, 101), (40, 101), (48, 58)])
def test_bytes_that_can_be_printed_are_still_weights(low, high):
    weights = np.random.default_rng(0).integers(low, high, (48, 64))
    np.testing.assert_array_equal(read_weights(raw(weights, "u1"), (48, 64)), weights)


@pytest.mark.parametrize("depth", [1, 2, 4, 8])
def test_a_transparent_grey_of_any_depth(depth):
    white = 2**depth - 1
    row = b"\0" + (white << 16 - depth | 1 << 16 - 2 * depth).to_bytes(2)[: 1 + depth // 8]
    header = struct.pack(">IIBBBBB", 2, 1, depth, 0, 0, 0, 0)
    image = framed(b"IHDR" + header, b"tRNS" + white.to_bytes(2), b"IDAT" + zlib.compress(row))
    assert read_array(image).tolist() == [[0, 255 // white % 255]]


def test_a_png_that_unpacks_to_more_than_its_pixels():
    header = b"IHDR" + struct.pack(">IIBBBBB", 2, 1, 8, 0, 0, 0, 0)
    with pytest.raises(FormatError, match="more pixels than its header"):
        read_array(framed(header, b"IDAT" + zlib.compress(bytes(10**6))))
