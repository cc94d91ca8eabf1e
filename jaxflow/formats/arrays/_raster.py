"""What every reader of images is asked for, and what it returns."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Num

from ...runtime.advice import Option
from ...runtime.limits import require_memory
from .._cells import words
from .._errors import FormatError, quote
from .._input import MEMORY_PER_BYTE

_MEANS = {"phase": "phase|pha|phs|wrapped", "weight": "coherence|correlation|weights?|coh|corr?|cc"}
# Any other word, as in "phase_std" or "coherence_mask", may make the band something else.
_NEUTRAL = (
    r"\d+|\w|[hv]{2}|iw|ifg|interferogram|filt|filtered|fine|geo|rad|radians?|band|data|image|map"
    "|magnitude|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
)
# ROI_PAC and ISCE put the amplitude first in files of these names.
_SECOND = {"phase": "unw|hgt|phs|rmg", "weight": "cor|coh|rmg", None: "unw|hgt|phs|cor|coh|rmg"}
_MOST_LISTED = 200


@dataclass(frozen=True)
class Wanted:
    """What an image is to mean, and the arguments of the public readers that say how to read it."""

    meaning: Literal["phase", "weight"] | None = None
    band: int | str | None = None
    decimal: str | None = None
    header: bool | None = None
    index: bool | None = None
    empty: str | None = None
    allow_folder: Any = None
    dtype: str | None = None
    byte_order: str | None = None
    interleave: str | None = None
    height: int | None = None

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
        else:
            found = [at for at, name in enumerate(names) if len(names) == 1 or self._fits(name)]
        if len(found) == 1:
            return found[0]
        listed = [f"{at} is {quote(name, 250)}" for at, name in enumerate(names, 1) if name]
        there = f"it has {len(names):,} {noun}{'s' * (len(names) != 1)}"
        there += f" ({', '.join(listed[:_MOST_LISTED])})" * bool(listed)
        if self.band is not None:
            there = f"{quote(str(self.band))} names no single {noun}: {there}"
        raise FormatError(file, None, there, Option("band", ..., "to choose one, counting from 1"))

    def _fits(self, name: str) -> bool:
        telling = [word for word in words(name) if not re.fullmatch(_NEUTRAL, word)]
        pattern = _MEANS.get(self.meaning or "", "")
        return bool(telling) and all(re.fullmatch(pattern, word) for word in telling)


class Place(NamedTuple):
    """Where the cells are: cell `(i, j)` has its centre at `ticks[0][i] * axes[0] + ...`.

    Attributes:
        ticks: The coordinates along each axis of the array.
        axes: The direction of each, as a unit vector. By default rows follow y, and columns x.
        system: The coordinate system, as rasterio has it.
        source: `"points"` for a list, which may leave cells out, or `"labels"` for those of a grid.
        in_degrees: Whether x and y are longitude and latitude.
        units: What the file says of its coordinates' units, in its own words.
        labels: Those of a grid's rows and of its columns, where they are text.
    """

    ticks: Sequence[Float[np.ndarray, " side"]]
    axes: Float[np.ndarray, "ndim space"] = np.eye(2)[::-1]
    system: Any = None
    source: Literal["points", "labels"] | None = None
    in_degrees: bool = False
    units: str = ""
    labels: Sequence[Sequence[str]] = ((), ())

    @classmethod
    def of(cls, affine: Float[np.ndarray, "space _"], shape: Sequence[int]) -> "Place | None":
        """From the matrix that takes a cell's indices, and a final 1, to its centre."""
        steps = affine[:, : len(shape)]
        if not np.abs(affine).max() < 1e100 or np.linalg.matrix_rank(steps) < len(shape):
            return None
        sizes, first = np.linalg.norm(steps, axis=0), np.linalg.lstsq(steps, affine[:, -1])[0]
        sides = zip(sizes, first, shape, strict=True)
        return cls([size * (at + np.arange(side)) for size, at, side in sides], (steps / sizes).T)


class Raster(NamedTuple):
    """An image or a volume.

    Attributes:
        values: The pixels, whether or not they have data.
        missing: Where the file marks them as having none.
        place: Where they are, if the file says.
        stored: The pixels before the file's scale and offset, if it has any.
        header: What an output copies: rasterio's keywords, or a NIfTI header under `"nifti"`.
        files: Every file that was read, other than the source.
    """

    values: Num[np.ndarray, "*shape"]
    missing: Bool[np.ndarray, "*shape"] | bool = False
    place: Place | None = None
    stored: Num[np.ndarray, "*shape"] | None = None
    header: dict[str, Any] = {}
    files: tuple[str, ...] = ()

    def without(self, *marks: float | None) -> "Raster":
        """With the pixels that store any of these values missing too."""
        stored = self.values if self.stored is None else self.stored
        found = [equals(stored, mark) for mark in marks if mark is not None]
        return self._replace(missing=self.missing | np.any(found, axis=0))

    def as_stored(self, value: Any) -> Any:
        """What the file stores in the pixels that have this value."""
        if self.stored is None or not (same := self.values == value).any():
            return value
        return self.stored[same][0]

    def filled(self, fill: float = np.nan) -> Num[np.ndarray, "*shape"]:
        return np.where(self.missing, fill, self.values) if np.any(self.missing) else self.values


def equals(values: Num[np.ndarray, "*shape"], mark: float) -> Bool[np.ndarray, "*shape"]:
    """Where the values are `mark`, as their own type rounds it."""
    if np.isnan(mark):
        return np.isnan(values)
    with np.errstate(over="ignore", invalid="ignore"):
        return (values.real if mark else values) == float(mark)


def brightness(colour: Num[np.ndarray, "*shape 3"]) -> Num[np.ndarray, "*shape"]:
    """ITU-R 601 luma, with weights in units of 2⁻¹⁶."""
    return (colour @ np.array([19595, 38470, 7471]) + 2**15) >> 16


def require_pixels(file: str, shape: Sequence[int], itemsize: int) -> None:
    """A header can promise any size, so it is held to the limit of a file that large."""
    size = itemsize * MEMORY_PER_BYTE * math.prod(map(int, shape))
    require_memory(size, f"{file} has {' by '.join(f'{side:,}' for side in shape)} pixels")
