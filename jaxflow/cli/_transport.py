"""`jaxflow emd`."""

import os
from typing import Any

import numpy as np
from jaxtyping import Real

import jaxflow

from ..formats import FormatError, plain_number, read_image
from ._console import say, solving, stage
from ._files import check_outputs, check_places, print_number


def compare(
    first: str,
    second: str,
    normalize: bool,
    penalty: int | float | None,
    plot: str | None,
    layout: dict[str, Any],
    nodata: float | None,
) -> None:
    check_outputs([first, second], None, plot)
    with stage("Reading"):
        a, b = _read_pair((first, second), layout, nodata, plot)
        a, b = _masses(first, a, normalize), _masses(second, b, normalize)
    if plot is not None and a.ndim > 2:
        raise ValueError(f"--plot draws one or two dimensions, not shape {a.shape}")
    with solving("Solving"):
        plan = jaxflow.transport(a, b, penalty=penalty).check()
    print_number(plain_number(plan.distance))
    if penalty is not None:
        unmet = np.asarray(plan.unmet)
        lost = [plain_number(left.clip(min=0).sum()) for left in (unmet, -unmet)]
        say(f"Mass dropped: {lost[0]} from {first}, and {lost[1]} from {second}.")
    if plot is not None:
        with stage("Drawing"):
            from ._plots import draw_transport

            draw_transport(plot, a, b, [np.asarray(part) for part in plan.flow])


def _read_pair(
    files: tuple[str, str], layout: dict[str, Any], nodata: float | None, plot: str | None
) -> list[np.ndarray]:
    """Both arrays, in one shape. A pixel with no data has no mass."""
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
        return images
    # A CSV file cannot say whether its one column is a vector, and it changes no distance.
    if a.squeeze().shape != b.squeeze().shape:
        raise ValueError(f"{files[0]} has shape {a.shape}, but {files[1]} has shape {b.shape}")
    return [np.atleast_1d(image.squeeze()) for image in images]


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
