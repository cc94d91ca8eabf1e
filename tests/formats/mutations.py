"""Damaged rasters, volumes and tables of two-way links, beside the other kinds of trial."""

import contextlib
import functools
import io
import random
import tempfile
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import rasterio.shutil

from jaxflow.formats import read_array, read_tables
from tests.formats import samples
from tests.formats.samples import AMPLITUDE, PHASE, PLACE, write
from tests.support import table_mutations
from tests.support.mutations import FIELDS, Trial, damage_bytes, mutant

LINKS = (
    b"from,to,cost,capacity,directed\n1,2,1,5,true\n3.0,2,2,,false\n",
    b"source,target,cost,reverse_cost,reverse_capacity,lower\n1,2,-1,2,4,0\n2,3,1.5,-1,,-1\n",
)
MAKERS = (
    lambda: write("a.tif", PHASE, nodata=0, compress="deflate", **PLACE),
    lambda: write("a.img", PHASE, driver="ENVI", **PLACE),
    lambda: write("a.unw", AMPLITUDE, PHASE, driver="ISCE"),
    lambda: write("a.unw", AMPLITUDE, PHASE, driver="ROI_PAC"),
    lambda: samples.netcdf("a.nc", -np.arange(6), z=PHASE),
    lambda: rasterio.shutil.copy(MAKERS[0](), "a.nc", driver="netCDF", FORMAT="NC4") or "a.nc",
    lambda: samples.esri_ascii("a.asc", PHASE),
    lambda: samples.vrt("a.vrt", samples.source(write("b.tif", PHASE))),
    lambda: PHASE.tofile("a.bin") or samples.raw_vrt("a.vrt", "a.bin"),
)


def links(rng: random.Random) -> Trial:
    data = mutant(rng.choice(LINKS), rng, b",", [*table_mutations.CELLS, b"both", b"no", b"2.0"])

    def judge(said: list) -> None:
        arrays = read_tables(io.BytesIO(data), io.BytesIO(b"node,supply\n1,4\n3,-4\n")).arrays
        assert (arrays.lower <= arrays.capacity).all()
        assert len(arrays.tail) < 2 * len(data.splitlines()) or data[:4] not in b"from sour"

    return data, judge


@functools.cache
def raster_files(maker) -> tuple[str, dict[str, bytes]]:
    """The name to read, and the files that make it up."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return maker(), {path.name: path.read_bytes() for path in sorted(Path().iterdir())}


def rasters(rng: random.Random) -> Trial:
    name, files = raster_files(rng.choice(MAKERS))
    part = rng.choice(list(files))
    whole = files[part]
    cut = not whole.isascii() and rng.random() < 0.3
    data = whole[: rng.randrange(len(whole))] if cut else damage_bytes(whole, rng)
    if whole.isascii() and rng.random() < 0.5:
        data = mutant(whole, rng, rng.choice([b" ", b'"']), FIELDS)

    def judge(said: list) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for each, content in (files | {part: data}).items():
                Path(folder, each).write_bytes(content)
            image = read_array(Path(folder, name))
        assert image.ndim == 2 and image.size
        # What is left of a file is never filled up with other pixels.
        assert not cut or len(data) < 8 or np.array_equal(image, PHASE)

    return data, judge


@functools.cache
def volume_files() -> tuple[bytes, ...]:
    volume, array, packed = PHASE.reshape(2, 3, 8), io.BytesIO(), io.BytesIO()
    np.save(array, volume)
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.npy"), array.getvalue(), zipfile.ZIP_DEFLATED)
    return array.getvalue(), packed.getvalue(), nibabel.Nifti1Image(volume, np.eye(4)).to_bytes()


def volumes(rng: random.Random) -> Trial:
    data = damage_bytes(rng.choice(volume_files()), rng)

    def judge(said: list) -> None:
        array = read_array(io.BytesIO(data))
        assert array.dtype.isnative and array.size <= len(data)

    return data, judge


TRIALS = table_mutations.TRIALS | {trial.__name__: trial for trial in (links, rasters, volumes)}
