"""Split DIMACS text into fields and read their numbers, a block of lines at a time."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from .._errors import FormatError
from .._numbers import EXACT_IN_FLOAT, Column, parse_number

# Blocks keep the temporary arrays in the processor's cache, whatever the size of the file.
_BLOCK = 1 << 18
_LONGEST_LINE = 1 << 24
_SAFE_DIGITS = 18
_LONGEST_FLOAT = 32
_IN_FLOAT = np.isin(np.arange(256), list(b"\x000123456789+-.eE"))


class Block:
    """Whole lines as fields, without comments. A record is a line with at least one field."""

    def __init__(self, file: str, text: bytes, first_line: int) -> None:
        self.file = file
        self.text = text
        self.chars = chars = np.frombuffer(text + b"\n", np.uint8)
        # The subtraction wraps, which leaves only tab, line feed, vertical tab and form feed.
        blank = (chars == ord(" ")) | (chars - np.uint8(9) < 4)
        edges = np.flatnonzero(np.diff(blank, prepend=True))
        start, length = edges[::2], edges[1::2] - edges[::2]
        newlines_before = np.searchsorted(start, np.flatnonzero(chars == ord("\n")))
        line = np.bincount(newlines_before, minlength=len(start) + 1).cumsum()[:-1]

        initial = chars[start]
        leads = np.diff(line, prepend=-1) > 0
        opens_comment = (initial == ord("#")) | (leads & (initial == ord("%")))
        opens_comment |= ((initial | 32) == ord("c")) & (leads | (length == 1))
        if opens_comment.any():
            keep = np.maximum.accumulate(np.where(opens_comment, line, -1)) != line
            start, length, line, leads = start[keep], length[keep], line[keep], leads[keep]

        self.start, self.length = start, length
        self.first = np.flatnonzero(leads)
        self.width = np.diff(self.first, append=len(start))
        self.line = line[self.first] + first_line

    def field(self, record: int, position: int) -> bytes:
        index = self.first[record] + position
        return self.text[self.start[index] : self.start[index] + self.length[index]]

    def begins_with(self, letter: str) -> Bool[np.ndarray, " records"]:
        initial = self.chars[self.start[self.first]] | 32
        return (initial == ord(letter)) & (self.length[self.first] == 1)

    def numbers(self, records: Int[np.ndarray, " n"], position: int, what: str) -> Column:
        """The field at `position` of each record. Only rare spellings are read one by one."""
        index = self.first[records] + position
        start, length = self.start[index], self.length[index]
        whole, is_whole = self._integers(start, length)
        real = np.full(len(index), np.nan)
        rest = np.flatnonzero(~is_whole)
        if len(rest):
            values = self._floats(start[rest], length[rest])
            settled = (np.abs(values) < EXACT_IN_FLOAT) | np.isposinf(values)
            integral = settled & np.isfinite(values) & (values == np.rint(values))
            whole[rest] = np.where(integral, values, 0)
            real[rest] = np.where(integral, np.nan, values)
            rest = rest[~settled]
        for i in rest:
            try:
                value = parse_number(self.field(records[i], position).decode(errors="replace"))
            except ValueError as error:
                raise FormatError(self.file, self.line[records[i]], f"the {what} {error}") from None
            whole[i], real[i] = (value, np.nan) if isinstance(value, int) else (0, value)
        return Column(whole, real, self.line[records])

    def _integers(
        self, start: Int[np.ndarray, " n"], length: Int[np.ndarray, " n"]
    ) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """The fields' values, and which of them are short plain integers and so are valid."""
        negative = self.chars[start] == ord("-")
        digits, end = length - negative, start + length
        valid = (digits > 0) & (digits <= _SAFE_DIGITS)
        value = np.zeros(len(start), np.int64)
        for place in range(digits.max(where=valid, initial=0), 0, -1):
            digit = self.chars.take(end - place, mode="clip") - np.uint8(ord("0"))
            digit *= digits >= place
            valid &= digit < 10
            value *= 10
            value += digit
        return np.where(negative, -value, value), valid

    def _floats(
        self, start: Int[np.ndarray, " n"], length: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, " n"]:
        """The fields' values, or NaN for those that need a closer look."""
        places = np.arange(min(length.max(), _LONGEST_FLOAT))
        padded = self.chars.take(start[:, None] + places, mode="clip") * (places < length[:, None])
        fields = padded.view(f"S{len(places)}")[:, 0]
        plain = (_IN_FLOAT[padded].all(axis=1) & (length <= _LONGEST_FLOAT)) | (fields == b"inf")
        values = np.full(len(start), np.nan)
        try:
            with np.errstate(over="ignore", under="ignore"):
                values[plain] = fields[plain].astype(np.float64)
        except ValueError:
            return np.full(len(start), np.nan)
        return values


def blocks(file: str, text: bytes, offset: int, line: int) -> Iterator[Block]:
    """The text from `offset`, which lies on line number `line`."""
    while offset < len(text):
        end = text.find(b"\n", offset + _BLOCK) + 1 or len(text)
        if end - offset > _BLOCK + _LONGEST_LINE:
            line += text.count(b"\n", offset, offset + _BLOCK)
            raise FormatError(file, line, f"the line is longer than {_LONGEST_LINE:,} characters")
        yield Block(file, text[offset:end], line)
        line += text.count(b"\n", offset, end)
        offset = end
