"""Where the classes that released pickles name have moved to. Nothing is imported until asked."""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "_limits": {"TooLargeError": "runtime.limits.TooLargeError"},
    "_methods": {"Automatic": "methods.Automatic", "ShortestPaths": "methods.ShortestPaths"},
    "_solution": {name: f"_results.{name}" for name in ("Solution", "SolveError", "Status")},
    "applications._emd": {
        name: f"applications.transport.{name}" for name in ("Transport", "emd", "transport")
    },
    "applications._unwrap": {"unwrap": "applications.unwrapping.unwrap"},
    "ipm": {"PredictorCorrector": "methods.PredictorCorrector"},
    "ipm._predictor_corrector": {"PredictorCorrector": "methods.PredictorCorrector"},
    "laplacian._cells": {"Layout": "schur._assembly.Assembly"},
    "laplacian._dynamic": {name: f"schur.{name}" for name in ("DynamicSchur", "Numbers")},
    "laplacian._links": {"Links": "schur.Links"},
    "robust": {"RobustPath": "methods.robust.RobustPath"},
    "robust._method": {
        "PaperConstants": "methods.robust._method.PaperConstants",
        "RobustPath": "methods.robust.RobustPath",
    },
}
_MOVED |= {
    f"formats.{old}": {name: f"formats.{name}" for name in names.split()}
    for old, names in {
        "_arrays": "read_array read_raw read_raw_complex read_weights",
        "_dimacs": "parse_dimacs read_dimacs read_dimacs_max",
        "_dimacs_writer": "write_dimacs",
        "_table_writer": "format_flow_table write_flow_table",
        "_tables": "Network read_tables",
    }.items()
}


def keep_old_names() -> None:
    """Stand a module in for each that is gone, since `pickle` finds a class by importing it."""
    for old in _MOVED:
        module = sys.modules[f"jaxflow.{old}"] = ModuleType(f"jaxflow.{old}")
        vars(module)["__getattr__"] = functools.partial(_find, old)


def _find(old: str, name: str) -> Any:
    if name not in _MOVED[old]:
        raise AttributeError(f"module 'jaxflow.{old}' has no attribute {name!r}")
    home, _, name = _MOVED[old][name].rpartition(".")
    return getattr(importlib.import_module(f"jaxflow.{home}"), name)
