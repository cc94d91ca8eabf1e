"""What GDAL leaves to its caller in a NetCDF file: other files, coordinates and missing values."""

import contextlib
import io
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import FormatError, parsing, quote
from .._input import Content, require_extra
from .._kinds import HDF5, kind_of
from ._raster import Place, require_pixels

# A coordinate's name, units, axis or standard name, by the CF conventions.
_ROLES = {
    "lon": r"lon|longitude|degrees?_?e(ast)?",
    "lat": r"lat|latitude|degrees?_?n(orth)?",
    "x": r"x|easting|(projection_)?x_?coordinates?",
    "y": r"y|northing|(projection_)?y_?coordinates?",
}


@contextlib.contextmanager
def _opened(content: Content) -> Iterator[Any]:
    from scipy.io import netcdf_file

    file, stream = content.name, io.BytesIO(content.data)
    h5py = kind_of(content.data) == HDF5 and require_extra("h5py", "raster", file, HDF5)
    with parsing(file, "NetCDF"), (h5py.File if h5py else netcdf_file)(stream) as root:
        yield root


def check_netcdf(content: Content) -> None:
    """Refuse a file that is cut short, or from which HDF5 would reach into any other."""
    if content.data.startswith(b"CDF\5"):  # which SciPy does not read, and which names no file
        return
    with _opened(content) as root:
        links: list[tuple[str, str]] = []
        if hasattr(root, "visititems_links"):
            root.visititems_links(lambda name, link: links.append((name, type(link).__name__)))
        for name, kind in links:
            item = root[name] if kind == "HardLink" else None
            stored_apart = getattr(item, "external", None) or getattr(item, "is_virtual", False)
            if kind == "ExternalLink" or stored_apart:
                cause = f"its variable {quote(name)} lies in another file, which is never opened"
                raise FormatError(content.name, None, f"{cause}; make one file of them")


def conventions(content: Content, path: str) -> tuple[list[float], Place | None]:
    """A variable's missing values, and the place of its last two axes as they are stored."""
    if content.data.startswith(b"CDF\5"):
        return [], None
    with _opened(content) as root:
        if hasattr(root, "variables"):
            variable = root.variables[path]
            scales = [(name, root.variables.get(name)) for name in variable.dimensions]
        else:
            path = root.visit(lambda name: name if f"/{name}".endswith(f"/{path}") else None)
            variable = root[path]
            scales = [(d[0].name.split("/")[-1], d[0]) if d else ("", None) for d in variable.dims]
        roles = [_role(name, scale) for name, scale in scales]
        if any(roles[:-2]):
            cause = f"the last two axes of {quote(path)} are not its x and y; store them so"
            raise FormatError(content.name, None, cause)
        marks = np.ravel(_attributes(variable).get("missing_value", []))
        ticks = [_ticks(content.name, scale) for _, scale in scales[-2:]]
        units = " ".join(_text(_attributes(scale).get("units")) for _, scale in scales[-2:])
    missing = marks.tolist() if marks.dtype.kind in "iuf" else []
    if len(ticks) < 2 or not all(each.size and np.isfinite(each).all() for each in ticks):
        return missing, None
    across_first = roles[-2] in ("lon", "x") or roles[-1] in ("lat", "y")
    axes = np.eye(2) if across_first else np.eye(2)[::-1]
    return missing, Place(ticks, axes, in_degrees={*roles[-2:]} == {"lon", "lat"}, units=units)


def _attributes(variable: Any) -> Mapping[str, Any]:
    return variable.attrs if hasattr(variable, "attrs") else getattr(variable, "_attributes", {})


def _text(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).lower()


def _role(name: str, scale: Any) -> str | None:
    said = [name, *map(_attributes(scale).get, ("units", "axis", "standard_name"))]
    fits = (r for r, sign in _ROLES.items() if any(re.fullmatch(sign, _text(x)) for x in said))
    return next(fits, None)


def _ticks(file: str, scale: Any) -> Float[np.ndarray, " side"]:
    facts = _attributes(scale)
    if scale is None or len(scale.shape) != 1 or "not a netCDF variable" in str(facts.get("NAME")):
        return np.zeros(0)
    require_pixels(file, scale.shape, 8)
    values = np.asarray(scale[:])
    if values.dtype.kind not in "iuf":
        return np.zeros(0)
    with np.errstate(all="ignore"):
        return values.astype(float) * facts.get("scale_factor", 1) + facts.get("add_offset", 0)
