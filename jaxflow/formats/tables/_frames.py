"""A DataFrame of any library that Narwhals knows, as rows whose numbers keep their type."""

import decimal
import numbers
from typing import Any

import narwhals as nw
import numpy as np

from .._cells import Row, tidy
from .._notation import Stored
from .._numbers import parse_number
from ._columns import NODES, Chosen, Kind, candidates


def frame_rows(source: Any, kind: Kind, chosen: Chosen, names: set[str]) -> list[Row]:
    """The headings on line 1, then the rows. `names` are those of the arcs' ends."""
    headings = None
    if nw.dependencies.is_pandas_series(source) or nw.dependencies.is_pandas_dataframe(source):
        source = _with_index(source.to_frame() if source.ndim == 1 else source, kind, chosen, names)
        # Narwhals takes no two columns of one name.
        headings, source = [*source.columns], source.set_axis(range(source.shape[1]), axis=1)
    frame = nw.from_native(source, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TypeError(f"a table is a file or a DataFrame, not {type(source).__name__}")
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    columns = zip(*map(_cells, frame.iter_columns()), strict=True)
    rows = [headings or [*map(_heading, frame.columns)], *map(list, columns)]
    return [Row(line, cells) for line, cells in enumerate(rows, 1)]


def _with_index(frame: Any, kind: Kind, chosen: Chosen, names: set[str]) -> Any:
    """An index is a column if it has a name, or if it must hold the nodes."""
    frame = frame.set_axis([*map(_heading, frame.columns)], axis=1)
    found = candidates([*frame.columns], kind, chosen)
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        # Beside a column that has no role, whole numbers may only count the rows.
        counts = values.dtype.kind in "iu" and sum(map(len, found.values())) < frame.shape[1]
        # So they may where the arcs seem to count from 1.
        counts |= "0" not in names and all(str(x) == str(at) for at, x in enumerate(values))
        if name is None and kind is NODES and "node" not in found and not counts:
            name, values = "node", frame.index.to_flat_index()
        if name is not None and _heading(name) not in frame.columns:
            frame.insert(0, _heading(name), values.array)
    return frame


def _heading(label: Any) -> str:
    return tidy(" ".join(map(str, label)) if isinstance(label, tuple) else str(label)).strip()


def _cells(column: nw.Series[Any]) -> list[str]:
    single = column.dtype == nw.Float32
    pairs = zip(column.to_list(), column.is_null().to_list(), strict=True)
    return ["" if null else _cell(_plain(value), single) for value, null in pairs]


def _cell(value: Any, single: bool) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value, single) if value == value else ""
    return tidy(str(value)).strip()


def _plain(value: Any) -> Any:
    """One spelling for names that are equal, such as `("A", 0)` and `("A", np.float64(0))`."""
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value))
    if isinstance(value, np.datetime64):
        return str(value.astype("M8[us]").item())
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, decimal.Decimal) and value.is_finite():
        return parse_number(str(value))
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return int(value)
    return value if isinstance(value, numbers.Number) else str(value)
