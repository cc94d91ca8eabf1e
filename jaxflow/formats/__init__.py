"""Files in and out: DIMACS, CSV tables and arrays."""

from jaxflow.formats._arrays import read_array, read_raw_complex
from jaxflow.formats._dimacs import parse_dimacs, read_dimacs, read_dimacs_max
from jaxflow.formats._dimacs_writer import write_dimacs
from jaxflow.formats._errors import FormatError, FormatWarning
from jaxflow.formats._networkx import from_networkx
from jaxflow.formats._output import atomic_output, check_output
from jaxflow.formats._problem import MaxFlowArrays, MaxFlowProblem, MinCostArrays, Problem
from jaxflow.formats._table_writer import format_flow_table, write_flow_table
from jaxflow.formats._tables import Network, read_tables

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
    "read_raw_complex",
    "read_tables",
    "write_dimacs",
    "write_flow_table",
]
