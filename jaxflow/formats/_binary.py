"""Arrays of any number of axes: NumPy's own files, and NIfTI volumes through nibabel."""

import io
import warnings
import zipfile
import zlib

import numpy as np
from jaxtyping import Num

from jaxflow.formats._bands import Wanted, native, require_pixels
from jaxflow.formats._errors import FormatError, quote
from jaxflow.formats._input import MEMORY_PER_BYTE, Content, require_extra
from jaxflow.formats._kinds import NIFTI
from jaxflow.runtime.limits import TooLargeError, require_memory


def read_npy(content: Content, wanted: Wanted) -> Num[np.ndarray, "*shape"]:
    file, data = content
    try:
        with warnings.catch_warnings(action="ignore"):  # of headers that are slow to parse
            array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # the header is Python source, which fails in many ways
        raise FormatError(file, None, f"not a usable .npy file ({error})") from error
    # rasterio puts bands first and pictures put them last. Either way they are few.
    axis = 0 if array.ndim < 3 or array.shape[0] <= array.shape[-1] else -1
    return _band(file, native(file, array), axis, wanted)


def read_npz(content: Content, wanted: Wanted) -> Num[np.ndarray, "*shape"]:
    file, data = content
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            names = [member.filename.removesuffix(".npy") for member in members]
            member = members[wanted.choose(file, names, "array")]
            size = member.file_size
            require_memory(size * MEMORY_PER_BYTE, f"{file} unpacks to {size:,} bytes")
            data = archive.read(member)
    except (FormatError, TooLargeError):
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, OSError) as error:
        raise FormatError(file, None, f"not a usable NumPy .npz file ({error})") from error
    return read_npy(Content(file, data), Wanted())


def read_nifti(content: Content, wanted: Wanted) -> Num[np.ndarray, "*shape"]:
    """The voxels in the file's own order of axes, scaled as its header says."""
    file, data = content
    nibabel = require_extra("nibabel", "raster", file, NIFTI)
    reader = nibabel.Nifti2Image if data[4:7] == b"n+2" else nibabel.Nifti1Image
    try:
        with warnings.catch_warnings(action="ignore"):
            image = reader.from_bytes(data)
            require_pixels(file, image.shape, image.get_data_dtype().itemsize)
            array = np.asarray(image.dataobj)
    except (TooLargeError, MemoryError):
        raise
    except Exception as error:  # nibabel has many of its own, and passes on NumPy's
        cause = f"the NIfTI file is damaged or cut short ({quote(str(error))})"
        raise FormatError(file, None, cause) from error
    while array.ndim > 3 and array.shape[-1] == 1:
        array = array[..., 0]
    return _band(file, native(file, array), -1, wanted)


def _band(
    file: str, array: Num[np.ndarray, "*shape"], axis: int, wanted: Wanted
) -> Num[np.ndarray, "..."]:
    """The whole array, which may be a volume, unless a band is named."""
    if wanted.band is None:
        return array
    count = array.shape[axis] if array.ndim > 2 else 1
    place = wanted.choose(file, [""] * count)
    return array.take(place, axis) if array.ndim > 2 else array
