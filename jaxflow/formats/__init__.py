"""Files in and out: DIMACS, tables and arrays."""

from ._errors import FormatError, FormatWarning
from ._networkx import (
    Arrays,
    Attribute,
    Edge,
    InexactError,
    edge_values,
    edges_of,
    from_networkx,
    networkx_arrays,
    node_values,
)
from ._output import atomic_output, check_output
from ._problem import MaxFlowArrays, MaxFlowProblem, MinCostArrays, Network, Problem
from ._workbooks import require_openpyxl
from .arrays._points import lattice, nearest
from .arrays._raster import Place, Raster, Wanted, require_pixels
from .arrays._reader import (
    raw_image,
    read_array,
    read_image,
    read_raw,
    read_raw_complex,
    read_weights,
    weight_image,
)
from .arrays._writer import TIFF_ENDINGS, require_writer, step_of, write_image
from .dimacs._reader import parse_dimacs, read_dimacs, read_dimacs_max
from .dimacs._writer import dimacs_solution, json_solution, write_dimacs
from .tables._reader import read_tables
from .tables._writer import format_flow_table, keep_sheets, write_flow_table, write_potentials

# The names that are imported above but not listed here serve the command, and may change.
__all__ = [
    "FormatError",
    "FormatWarning",
    "MaxFlowArrays",
    "MaxFlowProblem",
    "MinCostArrays",
    "Network",
    "Problem",
    "atomic_output",
    "check_output",
    "format_flow_table",
    "from_networkx",
    "parse_dimacs",
    "read_array",
    "read_dimacs",
    "read_dimacs_max",
    "read_raw",
    "read_raw_complex",
    "read_tables",
    "read_weights",
    "write_dimacs",
    "write_flow_table",
]
