"""What every reader of images returns, and which of several bands it takes."""

import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Num

from jaxflow.formats._errors import FormatError, quote
from jaxflow.formats._fill import equals
from jaxflow.formats._input import MEMORY_PER_BYTE
from jaxflow.runtime.limits import require_memory

Meaning = Literal["phase", "weight"] | None
_NAMES = {
    "phase": r"phase|(?<![a-z])(pha|phs|wrapped)(?![a-z])",
    "weight": r"coherence|correlation|weight|(?<![a-z])(coh|corr?|cc)(?![a-z])",
}
# ROI_PAC and ISCE put the amplitude first in files of these names.
_SECOND = {"phase": "unw|hgt|phs|rmg", "weight": "cor|coh|rmg", None: "unw|hgt|phs|cor|coh|rmg"}
_MOST_LISTED = 12


class Raster(NamedTuple):
    """An image or a volume.

    Attributes:
        values: The pixels, whether or not they have data.
        missing: Where the file marks them as having none.
        place: The georeferencing, as rasterio's keywords.
        files: Every file that was read, other than the source.
    """

    values: Num[np.ndarray, "*shape"]
    missing: Bool[np.ndarray, "*shape"] | bool = False
    place: dict[str, Any] | None = None
    files: tuple[str, ...] = ()

    def without(self, nodata: float | None) -> "Raster":
        """With the pixels of this value missing too."""
        if nodata is None:
            return self
        return self._replace(missing=self.missing | equals(self.values, nodata))

    def filled(self, fill: float = np.nan) -> Num[np.ndarray, "*shape"]:
        return np.where(self.missing, fill, self.values) if np.any(self.missing) else self.values


class Wanted(NamedTuple):
    """What the image is to mean, and the band that the user named, if any."""

    meaning: Meaning = None
    band: int | str | None = None

    @property
    def option(self) -> str:
        return "--weight-band" if self.meaning == "weight" else "--band"

    def is_second(self, file: str) -> bool:
        """Whether this file's name says that the second of two bands is the one."""
        pattern = rf"\.({_SECOND[self.meaning]})(\.(geo|full|vrt|xml|rsc|hdr|gz|xz|bz2))*$"
        return bool(re.search(pattern, file.lower()))

    def choose(self, file: str, names: Sequence[str], noun: str = "band") -> int:
        """The place of the band among those of these names, which may be empty."""
        if self.band is not None:
            band = str(self.band)
            found = [at for at, name in enumerate(names) if name.casefold() == band.casefold()]
            if band.isdecimal() and 1 <= int(band) <= len(names):
                found = [int(band) - 1]
        elif len(names) > 1:
            pattern = _NAMES.get(self.meaning or "")
            found = [at for at, n in enumerate(names) if pattern and re.search(pattern, n.lower())]
        else:
            found = [0]
        if len(found) == 1:
            return found[0]
        listed = [f"{at} is {quote(name)}" for at, name in enumerate(names, 1) if name]
        there = f"it has {len(names):,} {noun}{'s' * (len(names) != 1)}"
        there += f" ({', '.join(listed[:_MOST_LISTED])})" * bool(listed)
        if self.band is not None:
            there = f"{quote(str(self.band))} names no single {noun}: {there}"
        remedy = f"choose one with {self.option}, counting from 1 (band= in Python)"
        raise FormatError(file, None, f"{there}; {remedy}")


def require_pixels(file: str, shape: Sequence[int], itemsize: int) -> None:
    """A header can promise any size, so it is held to the limit of a file that large."""
    size = itemsize * MEMORY_PER_BYTE
    for side in shape:
        size *= int(side)
    require_memory(size, f"{file} has {' by '.join(f'{side:,}' for side in shape)} pixels")


def native(file: str, array: np.ndarray) -> Num[np.ndarray, "*shape"]:
    """The array as JAX takes it: numbers, in the machine's own byte order."""
    if array.dtype.kind not in "biufc":
        raise FormatError(file, None, f"the array holds {array.dtype}, not numbers")
    return array.astype(np.uint8 if array.dtype.kind == "b" else array.dtype.newbyteorder("="))
