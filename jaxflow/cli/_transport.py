"""`jaxflow emd`."""

import math
import os
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Real

import jaxflow

from ..formats import FormatError, Raster, plain_number, read_image
from ._console import count, say, solving, stage
from ._files import check_outputs, check_places, print_number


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
    layout: dict[str, Any],
    nodata: float | None,
) -> None:
    check_outputs([first, second, travel.cost], None, plot)
    with stage("Reading"):
        (a, b), raster = _read_pair((first, second), layout, nodata, plot)
        a, b = _masses(first, a, normalize), _masses(second, b, normalize)
        cost = None
        if travel.cost is not None:
            cost = _read_cost((first, travel.cost), raster, a.shape, layout, plot)
    if plot is not None and a.ndim > 2:
        raise ValueError(f"--plot draws one or two dimensions, not shape {a.shape}")
    spacing: Any = travel.spacing
    if spacing and len(spacing) not in (1, a.ndim):
        raise ValueError(f"--spacing has {len(spacing)} numbers, but {first} has shape {a.shape}")
    with solving("Solving"):
        plan = jaxflow.transport(
            a,
            b,
            penalty=penalty,
            metric=travel.metric,
            spacing=spacing and np.broadcast_to(spacing, a.ndim),
            cost=cost,
            neighbours=travel.neighbours,
        ).check()
    print_number(plain_number(plan.distance))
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


def _read_pair(
    files: tuple[str, str], layout: dict[str, Any], nodata: float | None, plot: str | None
) -> tuple[list[np.ndarray], Raster]:
    """Both arrays, in one shape, and the first as it was read. A pixel with no data has no mass."""
    rasters = [read_image(file, None, **layout).without(nodata) for file in files]
    check_outputs([name for raster in rasters for name in raster.files], None, plot)
    check_places(files, rasters)
    images = [raster.filled(0) for raster in rasters]
    for place, file in enumerate(files):
        # `--decimal ,` may be meant for the other file alone, beside two columns of whole numbers.
        mine, other = images[place].shape, images[1 - place].shape
        halved = mine == (*other[:1], 1) and other[1:] == (2,)
        if halved and layout["decimal"] == "," and os.path.isfile(file):
            again = read_image(file, None, **{**layout, "decimal": "."})
            images[place] = again.without(nodata).filled(0)
            if images[place].shape == other:
                say(f"jaxflow: warning: {file}: its commas were taken to separate columns")
    a, b = images
    if a.shape == b.shape:
        return images, rasters[0]
    # A CSV file cannot say whether its one column is a vector, and it changes no distance.
    if a.squeeze().shape != b.squeeze().shape:
        raise ValueError(f"{files[0]} has shape {a.shape}, but {files[1]} has shape {b.shape}")
    return [np.atleast_1d(image.squeeze()) for image in images], rasters[0]


def _read_cost(
    files: tuple[str, str],
    masses: Raster,
    shape: tuple[int, ...],
    layout: dict[str, Any],
    plot: str | None,
) -> Real[np.ndarray, "*shape"]:
    """The second file, in the masses' shape. `--band` and `--nodata` are for the masses alone."""
    file = files[1]
    try:
        raster = read_image(file, None, **{**layout, "band": None})
    except FormatError as error:
        if "--band" not in error.cause:
            raise
        raise FormatError(file, None, "it has several bands; give --cost a file of one") from None
    check_outputs(raster.files, None, plot)
    check_places(files, [masses, raster])
    cost = raster.filled()
    if cost.dtype.kind == "c":
        raise FormatError(file, None, "costs must be real numbers, not complex ones")
    if cost.squeeze().shape != tuple(side for side in shape if side > 1):
        raise FormatError(file, None, f"it has shape {cost.shape}, but the masses have {shape}")
    if len(bad := np.argwhere(cost < 0)):
        place = f"{file}{bad[0].tolist()} is {cost[tuple(bad[0])]}"
        raise ValueError(f"{place}; a cost is zero or more, or inf for a wall")
    if unknown := int(np.isnan(cost).sum()):
        say(f"jaxflow: warning: {file}: walls were put on {count(unknown, 'cell')} with no data")
        cost = np.where(np.isnan(cost), np.inf, cost)
    return cost.reshape(shape)


def _masses(file: str, image: np.ndarray, normalize: bool) -> Real[np.ndarray, "*shape"]:
    if image.dtype.kind == "c":
        raise FormatError(file, None, "masses must be real numbers, not complex ones")
    if len(bad := np.argwhere(~np.isfinite(image) | (image < 0))):
        place = f"{file}{bad[0].tolist()} is {image[tuple(bad[0])]}"
        remedy = f"if it stands for no data, give --nodata {image[tuple(bad[0])]!s}"
        raise ValueError(f"{place}; a mass must be finite and not negative: {remedy}")
    if image.ndim == 3 and image.shape[2] in (3, 4) and min(image.shape[:2]) > 4:
        doubt = f"its last axis, of {image.shape[2]}, was read as depth"
        say(f"jaxflow: warning: {file}: {doubt}; if it holds colours, make the image grey first")
    if not normalize:
        return image
    if not image.any():
        raise FormatError(file, None, "there is no mass to normalize")
    image = image.astype(np.float64) / image.max()  # so that the sum cannot overflow
    return image / image.sum()
