"""Arrays of any number of axes: NumPy's own files, and NIfTI volumes through nibabel."""

import io
import zipfile

import numpy as np
from jaxtyping import Num

from ...runtime.limits import require_memory
from .._errors import FormatError, parsing, quote
from .._input import MEMORY_PER_BYTE, Content, require_extra
from .._kinds import NIFTI, NPY, NPZ
from ._raster import Place, Raster, Wanted, require_pixels

# By NIfTI's codes for metres and microns.
_MILLIMETRES = {1: 1000, 3: 0.001}


def read_npy(content: Content, wanted: Wanted) -> Raster:
    file, data = content
    with parsing(file, NPY):
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    # rasterio puts bands first and pictures put them last. Either way they are few.
    axis = 0 if array.ndim < 3 or array.shape[0] <= array.shape[-1] else -1
    return Raster(_band(file, array, axis, wanted))


def read_npz(content: Content, wanted: Wanted) -> Raster:
    file, data = content
    with parsing(file, NPZ), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
        member = members[wanted.choose(file, [each.filename[:-4] for each in members], "array")]
        size = member.file_size
        require_memory(size * MEMORY_PER_BYTE, f"{file} unpacks to {size:,} bytes")
        data = archive.read(member)
    return read_npy(Content(file, data), Wanted())


def read_nifti(content: Content, wanted: Wanted) -> Raster:
    """The voxels in the file's own order of axes, scaled as its header says."""
    file, data = content
    nibabel = require_extra("nibabel", "raster", file, NIFTI)
    reader = nibabel.Nifti2Image if data[4:7] == b"n+2" else nibabel.Nifti1Image
    with parsing(file, NIFTI):
        image = reader.from_bytes(data)
        require_pixels(file, image.shape, image.get_data_dtype().itemsize)
        arrays = [np.asarray(image.dataobj), image.dataobj.get_unscaled()]
        affine = image.affine[:3] * _MILLIMETRES.get(int(image.header["xyzt_units"]) % 8, 1)
    while arrays[0].ndim > 3 and arrays[0].shape[-1] == 1:
        arrays = [array[..., 0] for array in arrays]
    values, stored = (_band(file, array, -1, wanted) for array in arrays)
    place = Place.of(affine, values.shape) if 0 < values.ndim <= 3 else None
    return Raster(values, False, place, stored, {"nifti": image.header})


def _band(
    file: str, array: Num[np.ndarray, "*shape"], axis: int, wanted: Wanted
) -> Num[np.ndarray, "..."]:
    """The whole array, which may be a volume, unless a band is named. JAX can take it as it is."""
    if array.dtype.kind not in "biufc":
        raise FormatError(file, None, f"the array holds {quote(str(array.dtype))}, not numbers")
    array = array.astype(np.uint8 if array.dtype.kind == "b" else array.dtype.newbyteorder("="))
    if wanted.band is None:
        return array
    count = array.shape[axis] if array.ndim > 2 else 1
    place = wanted.choose(file, [""] * count)
    return array.take(place, axis) if array.ndim > 2 else array
