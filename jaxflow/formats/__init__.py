"""Files in and out: DIMACS, tables and arrays."""

from jaxflow.formats._arrays import raw_image as raw_image
from jaxflow.formats._arrays import read_array, read_raw, read_raw_complex, read_weights
from jaxflow.formats._arrays import read_image as read_image
from jaxflow.formats._arrays import weight_image as weight_image
from jaxflow.formats._attributes import Arrays as Arrays
from jaxflow.formats._attributes import Attribute as Attribute
from jaxflow.formats._attributes import Edge as Edge
from jaxflow.formats._attributes import InexactError as InexactError
from jaxflow.formats._attributes import edge_values as edge_values
from jaxflow.formats._attributes import edges_of as edges_of
from jaxflow.formats._attributes import networkx_arrays as networkx_arrays
from jaxflow.formats._attributes import node_values as node_values
from jaxflow.formats._bands import Raster as Raster
from jaxflow.formats._dimacs import parse_dimacs, read_dimacs, read_dimacs_max
from jaxflow.formats._dimacs_writer import write_dimacs
from jaxflow.formats._errors import FormatError, FormatWarning
from jaxflow.formats._fill import check_fill as check_fill
from jaxflow.formats._geo import require_rasterio as require_rasterio
from jaxflow.formats._geo import write_geotiff as write_geotiff
from jaxflow.formats._networkx import from_networkx
from jaxflow.formats._output import atomic_output, check_output
from jaxflow.formats._problem import MaxFlowArrays, MaxFlowProblem, MinCostArrays, Problem
from jaxflow.formats._solution_writer import dimacs_solution as dimacs_solution
from jaxflow.formats._solution_writer import json_solution as json_solution
from jaxflow.formats._solution_writer import plain_number as plain_number
from jaxflow.formats._table_writer import format_flow_table, write_flow_table
from jaxflow.formats._table_writer import write_potentials as write_potentials
from jaxflow.formats._tables import Network, read_tables
from jaxflow.formats._workbooks import is_workbook as is_workbook
from jaxflow.formats._workbooks import require_openpyxl as require_openpyxl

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
