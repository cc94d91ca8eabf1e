"""`jaxflow emd`."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Real

import jaxflow

from ..formats import FormatError, Raster, Wanted, read_image
from ..runtime.advice import AdviceError, Option
from ._console import WORDS, flags_for, say, solving, stage
from ._files import check_outputs, plain_number, print_number
from ._places import cell_sizes, on_one_grid


class Reading(NamedTuple):
    """How to read the files. The band and the marks of no data are for the masses alone."""

    masses: Wanted
    nodata: list[float]
    cost_band: str | None
    by_index: bool


class Travel(NamedTuple):
    """How mass may move. `cost` is the name of a file."""

    metric: str
    spacing: list[float] | None
    neighbours: int | None
    cost: str | None


def compare(
    first: str,
    second: str,
    normalize: bool,
    penalty: int | float | None,
    travel: Travel,
    plot: str | None,
    force: bool,
    how: Reading,
) -> None:
    files = [first, second] + [travel.cost] * (travel.cost is not None)
    check_outputs(files, None, plot, force=force)
    with stage("Reading"):
        rasters = _read([name for name in files if name is not None], how)
    check_outputs([name for raster in rasters for name in raster.files], None, plot, force=force)
    a, b = (
        _masses(*pair, normalize, travel) for pair in zip((first, second), rasters, strict=False)
    )
    # A CSV file cannot say whether its one column is a vector, and it changes no distance.
    if a.squeeze().shape != b.squeeze().shape:
        raise ValueError(f"{first} has shape {a.shape}, but {second} has shape {b.shape}")
    if a.shape != b.shape:
        a, b = np.atleast_1d(a.squeeze(), b.squeeze())
    cost = None if travel.cost is None else _cost(travel.cost, rasters[2], a.shape)
    if plot is not None and a.ndim > 2:
        raise ValueError(f"--plot draws one or two dimensions, not shape {a.shape}")
    spacing: Any = travel.spacing or _spacing(files, rasters, a.shape)
    if spacing and len(spacing) not in (1, a.ndim):
        raise ValueError(f"--spacing has {len(spacing)} numbers, but {first} has shape {a.shape}")
    with solving("Solving"):
        try:
            plan = jaxflow.transport(
                a,
                b,
                penalty=penalty,
                metric=travel.metric,
                spacing=spacing and np.broadcast_to(spacing, a.ndim),
                cost=cost,
                neighbours=travel.neighbours,
            )
        except AdviceError as error:
            if any(option.name == "penalty" for option in error.options):
                error.options = Option("normalize", True), *error.options
            raise
    if plan.status != jaxflow.Status.OPTIMAL:
        raise jaxflow.SolveError(plan._worded(WORDS))
    print_number(plain_number(plan.distance))
    if spacing and not travel.spacing:
        sides = " by ".join(f"{size:g}" for size in spacing)
        say(f"Lengths are in the files' own unit, in which a cell is {sides}.")
    if plan.stretch > 1:
        excess = math.ceil(1e4 * (plan.stretch - 1)) / 100
        say(f"A path of steps between cells is at most {excess}% longer than the straight line.")
    if penalty is not None:
        unmet = np.asarray(plan.unmet)
        lost = [plain_number(left.clip(min=0).sum()) for left in (unmet, -unmet)]
        say(f"Mass dropped: {lost[0]} from {first}, and {lost[1]} from {second}.")
    if plot is not None:
        with stage("Drawing"):
            from ._plots import draw_transport

            draw_transport(plot, a, b, [np.asarray(part) for part in plan.flow], cost)


def _read(files: list[str], how: Reading) -> list[Raster]:
    rasters = [read_image(file, how.masses).without(*how.nodata) for file in files[:2]]
    with flags_for("cost", "band"):
        rasters += [read_image(x, replace(how.masses, band=how.cost_band)) for x in files[2:]]
    if how.by_index:
        return [raster._replace(place=None) for raster in rasters]
    return on_one_grid(files, rasters, False)


def _spacing(files: list[Any], rasters: list[Raster], shape: tuple[int, ...]) -> list[float] | None:
    """The cells' sizes as the files state them. None for 1, with which whole masses stay exact."""
    for file, raster in zip(files, rasters, strict=True):
        if raster.place:
            pairs = zip(cell_sizes(file, raster.place), raster.values.shape, strict=True)
            long = iter([size for size, side in pairs if side > 1])
            sizes = [next(long) if side > 1 else 1.0 for side in shape]
            return sizes if {*sizes} != {1} else None
    return None


def _cost(file: str, raster: Raster, shape: tuple[int, ...]) -> Real[np.ndarray, "*shape"]:
    """In the masses' shape. Nothing can cross a cell with no data."""
    cost = raster.filled()
    if cost.dtype.kind == "c":
        raise FormatError(file, None, "costs must be real numbers, not complex ones")
    if cost.squeeze().shape != tuple(side for side in shape if side > 1):
        raise FormatError(file, None, f"it has shape {cost.shape}, but the masses have {shape}")
    if len(bad := np.argwhere(cost < 0)):
        place = f"{file}{bad[0].tolist()} is {cost[tuple(bad[0])]}"
        raise ValueError(f"{place}; a cost is zero or more, or inf for a wall")
    return (np.where(np.isnan(cost), np.inf, cost) if np.isnan(cost).any() else cost).reshape(shape)


def _masses(
    file: str, raster: Raster, normalize: bool, travel: Travel
) -> Real[np.ndarray, "*shape"]:
    """A pixel with no data has no mass."""
    image = raster.filled(0)
    if image.dtype.kind == "c":
        raise FormatError(file, None, "masses must be real numbers, not complex ones")
    if len(bad := np.argwhere(~np.isfinite(image) | (image < 0))):
        value = image[tuple(bad[0])]
        cause = f"{file}{bad[0].tolist()} is {value!s}, but a mass must be finite and not negative"
        raise AdviceError(cause, Option("nodata", raster.as_stored(value), "if it is no data"))
    coloured = image.ndim == 3 and image.shape[2] in (3, 4) and min(image.shape[:2]) > 4
    if coloured and "nifti" not in raster.header and travel.neighbours is None:
        either = Option("band", ..., "for one colour"), Option("neighbours", ..., "for a volume")
        raise FormatError(file, None, "its last axis may hold colours", *either)
    if not normalize:
        return image
    if not image.any():
        raise FormatError(file, None, "there is no mass to normalize")
    image = image.astype(np.float64) / image.max()  # so that the sum cannot overflow
    return image / image.sum()
