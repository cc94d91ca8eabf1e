"""One wrapped ramp, and small writers for the formats that hold it."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import scipy.io

from jaxflow.formats import FormatError

ROWS, COLUMNS = np.indices((6, 8))
RAMP = 0.3 * ROWS + 1.4 * COLUMNS + 0.2
PHASE = np.angle(np.exp(1j * RAMP)).astype(np.float32)
AMPLITUDE = np.random.default_rng(0).gamma(4, 300, RAMP.shape).astype(np.float32)
COHERENCE = np.random.default_rng(1).uniform(0.1, 0.9, RAMP.shape).astype(np.float32)
# The top row still joins the lake's two shores.
LAKE = (ROWS > 0) & (COLUMNS > 2) & (COLUMNS < 6)
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}


def write(name, *bands, driver="GTiff", mask=None, set=(), **options):
    """`set` holds attributes of the dataset, such as its bands' descriptions."""
    (height, width), dtype = bands[0].shape, options.pop("dtype", bands[0].dtype)
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(name, "w", driver, width, height, len(bands), dtype=dtype, **options) as file,
    ):
        for key, value in dict(set).items():
            setattr(file, key, value)
        file.write(np.stack(bands))
        if mask is not None:
            file.write_mask(mask)
    return name


def netcdf(name, north=None, **variables):
    with scipy.io.netcdf_file(name, "w") as file:
        for axis, size in zip(("time", "lat", "lon"), (2, *RAMP.shape), strict=True):
            file.createDimension(axis, size)
        if north is not None:
            file.createVariable("lat", "d", ("lat",))[:] = north
            file.createVariable("lon", "d", ("lon",))[:] = np.arange(8)
        for key, values in variables.items():
            file.createVariable(key, "f", ("time", "lat", "lon")[-values.ndim :])[:] = values
    return name


def vrt(name, inside, band='dataType="Float32"', root=""):
    size = 'rasterXSize="8" rasterYSize="6"'
    Path(name).write_text(
        f'<VRTDataset {size}>{root}\n<VRTRasterBand band="1" {band}>\n{inside}\n'
        "</VRTRasterBand></VRTDataset>\n"
    )
    return name


def source(name, band=1):
    file = f'<SourceFilename relativeToVRT="1">{name}</SourceFilename>'
    return f"<SimpleSource>{file}<SourceBand>{band}</SourceBand></SimpleSource>"


def raw_vrt(name, pixels, more="", dtype="Float32"):
    inside = f'<SourceFilename relativeToVRT="1">{pixels}</SourceFilename>{more}'
    return vrt(name, inside, f'dataType="{dtype}" subClass="VRTRawRasterBand"')


def esri_ascii(name, values):
    heading = "ncols 8\nnrows 6\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9999"
    np.savetxt(name, values, "%.17g", header=heading, comments="")
    return name


def readings(read, cause):
    """What each option that the refusal names gives, of those that come with their value."""
    with pytest.raises(FormatError, match=cause) as caught:
        read()
    whole = (option for option in caught.value.options if "Ellipsis" not in repr(option.value))
    return [read(**{option.name: option.value}) for option in whole]
