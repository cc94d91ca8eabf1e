"""The one place where input is opened, decompressed and decoded."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import os
import re
import sys
import zlib
from typing import IO, Any, NamedTuple

from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._kinds import ARCHIVE, ESRI_ASCII, OLD_WORKBOOK, WORKBOOK, kind_of
from jaxflow.runtime.limits import available_memory, require_memory

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

# Working on a file takes at least this many times its size, so a larger one is of no use.
MEMORY_PER_BYTE = 20
_BLOCK = 1 << 20
_COMPRESSIONS: tuple[tuple[str, bytes, Any], ...] = (
    ("gzip", rb"\x1f\x8b\x08", gzip.open),
    ("xz", rb"\xfd7zXZ\x00", lzma.open),
    ("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
)
# UTF-32 comes first because its little-endian mark begins with UTF-16's. The patterns without a
# mark rely on a file's first characters being Latin.
_WIDE_ENCODINGS = (
    ("utf-32", rb"\xff\xfe\0\0|\0\0\xfe\xff"),
    ("utf-16", rb"\xff\xfe|\xfe\xff"),
    ("utf-32-le", rb"([^\0]\0\0\0){2}"),
    ("utf-32-be", rb"(\0\0\0[^\0]){2}"),
    ("utf-16-le", rb"([^\0]\0){2}"),
    ("utf-16-be", rb"(\0[^\0]){2}"),
)
# Western text has its accented letters among plain ones; other scripts make runs or symbols.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|[^\0-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž€£°²³–—‘’“”\xa0]")
_REMEDIES = {
    WORKBOOK: "give the workbook as a table",
    OLD_WORKBOOK: "save it as CSV, or as .xlsx with no password",
    **dict.fromkeys((ARCHIVE, "Zstandard", "7-Zip", "RAR", "tar"), "unpack it"),
}


class Content(NamedTuple):
    """A file's decompressed bytes, with its name for messages."""

    name: str
    data: bytes


def read_content(source: Source, *, decompress: bool = True) -> Content:
    """Read a path, an open file or, for `"-"`, standard input. Compression is told by content."""
    if isinstance(source, str) and source == "-":
        source = sys.stdin.buffer
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "read"):
        raise TypeError(f"a source is a path or an open file, not {type(source).__name__}")
    name = str(source if is_path else getattr(source, "name", "<input>"))
    try:
        if isinstance(source, str | os.PathLike):
            name = os.fspath(source)
            with open(source, "rb") as stream:
                data = _read_bounded(stream, name)
        else:
            data = _read_bounded(source, name)
    except (OSError, EOFError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FormatError(name, None, f"cannot be read: {reason}") from error
    for kind, magic, opener in _COMPRESSIONS:
        if decompress and re.match(magic, data):
            try:
                with opener(io.BytesIO(data)) as stream:
                    return Content(name, _read_bounded(stream, name))
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                cause = f"the {kind} data is damaged or cut short ({error})"
                raise FormatError(name, None, cause) from error
    return Content(name, data)


def text_bytes(content: Content) -> bytes:
    """The text with `\\n` line ends, in UTF-8 or in the legacy code page that it came in."""
    name, data = content
    if (kind := kind_of(data)) not in (None, ESRI_ASCII):
        raise other_format(name, kind, "plain text")
    for encoding, pattern in _WIDE_ENCODINGS:
        if re.match(pattern, data):
            data = _decode(name, data, encoding).encode()
            break
    # Joined files carry marks in the middle, and DOS programs end a file with Ctrl-Z.
    data = data.replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise FormatError(name, line, "a NUL byte: the file is damaged or is not text")
    return data


def other_format(name: str, kind: str, wanted: str) -> FormatError:
    """The refusal of a sound file that is not of the format `wanted`."""
    remedy = _REMEDIES.get(kind, "save its content in that form")
    return FormatError(name, None, f"its format is {kind}, not {wanted}; {remedy}")


def require_extra(module: str, extra: str, name: str, kind: str) -> Any:
    """The library that reads or writes files of this kind."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cause = f"{kind} files need {module}, from the extra '{extra}'"
        remedy = f"python -m pip install {module}"
        raise FormatError(name, None, f"{cause}: {remedy}") from error


def decode_text(content: Content, encoding: str | None = None) -> str:
    """The text with `\\n` line ends. `encoding` is for files that are not Unicode."""
    data = text_bytes(content)
    try:
        return data.decode()
    except UnicodeDecodeError:
        if encoding is not None:
            return _decode(content.name, data, encoding)
    text = data.decode("cp1252", errors="replace")
    remedy = "save the file as UTF-8, or give its encoding (such as cp1250, cp1251 or shift_jis)"
    if foreign := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, foreign.start()) + 1
        raise FormatError(content.name, line, f"the text is in an unknown code page; {remedy}")
    example = next(word for word in re.split(r"[\t\n ,;|]", text) if not word.isascii())
    guess = f"not UTF-8, so read as Windows-1252; if {quote(example)} is wrong"
    warn(content.name, None, f"{guess}, {remedy}")
    return text


def _decode(name: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError as error:
        raise FormatError(name, None, f"unknown encoding {quote(encoding)}") from error
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise FormatError(name, line, f"not valid {encoding} text ({error.reason})") from error


def _read_bounded(stream: IO[bytes] | IO[str], name: str) -> bytes:
    """Read in blocks, so that an endless stream or a decompression bomb is stopped early."""
    limit = available_memory() // MEMORY_PER_BYTE
    buffer = io.BytesIO()
    while block := stream.read(_BLOCK):
        buffer.write(block.encode(errors="replace") if isinstance(block, str) else block)
        if (size := buffer.tell()) > limit:
            require_memory(size * MEMORY_PER_BYTE, f"{name} holds {size:,} bytes or more")
    return buffer.getvalue()
