"""The one place where input is opened, decompressed and decoded."""

import bz2
import gzip
import importlib
import io
import lzma
import os
import re
import sys
import zlib
from typing import IO, Any, NamedTuple

import chardet

from ..runtime.advice import Option
from ..runtime.limits import available_memory, require_memory
from ._errors import FormatError, quote
from ._kinds import ARCHIVE, ESRI_ASCII, OLD_WORKBOOK, WORKBOOK, kind_of

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

# Working on a file takes at least this many times its size, so a larger one is of no use.
MEMORY_PER_BYTE = 20
_BLOCK = 1 << 20
_COMPRESSIONS: tuple[tuple[str, bytes, Any], ...] = (
    ("gzip", rb"\x1f\x8b\x08", gzip.open),
    ("xz", rb"\xfd7zXZ\x00", lzma.open),
    ("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
)
# A few lines of a table are too little to tell Western text from that of more code pages.
_ENCODINGS = ["utf-8", "utf-8-sig", "cp1252"]
_ENCODINGS += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
# Western text has its accented letters among plain ones. Other scripts make runs of them,
# and Central European letters show as signs within words.
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0]{3}|[a-z][³¹¿¾][a-zó]{2}|£[óu]|\ufffd")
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


def decode_text(content: Content, encoding: str | None = None, has_names: bool = False) -> str:
    """The text with `\\n` line ends. The code page matters only in a file that `has_names`."""
    name, data = content
    if (kind := kind_of(data)) not in (None, ESRI_ASCII):
        raise other_format(name, kind, "plain text")
    found = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data) + 1)["encoding"]
    is_unicode = found is not None and found.lower().startswith("utf")
    try:
        text = data.decode((found if is_unicode else encoding or found) or "utf-8", "replace")
    except LookupError as error:
        raise FormatError(name, None, f"unknown encoding {quote(encoding or '')}") from error
    # Joined files carry marks in the middle, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (at := text.find("\0")) >= 0:
        cause = "a NUL byte: the file is damaged or is not text"
        raise FormatError(name, text.count("\n", 0, at) + 1, cause)
    wrong = _NOT_WESTERN if found and not encoding else re.compile("\ufffd")
    if has_names and not is_unicode and (foreign := wrong.search(text)):
        cause = "the text is in an unknown code page, so save the file as UTF-8"
        line = text.count("\n", 0, foreign.start()) + 1
        raise FormatError(name, line, cause, Option("encoding", ..., "such as cp1250 or shift_jis"))
    return text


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


def _read_bounded(stream: IO[bytes] | IO[str], name: str) -> bytes:
    """Read in blocks, so that an endless stream or a decompression bomb is stopped early."""
    limit = available_memory() // MEMORY_PER_BYTE
    buffer = io.BytesIO()
    while block := stream.read(_BLOCK):
        buffer.write(block.encode(errors="replace") if isinstance(block, str) else block)
        if (size := buffer.tell()) > limit:
            require_memory(size * MEMORY_PER_BYTE, f"{name} holds {size:,} bytes or more")
    return buffer.getvalue()
