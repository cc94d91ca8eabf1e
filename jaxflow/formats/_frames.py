"""A pandas DataFrame as the rows of a table."""

import numbers
import sys
from typing import Any

from jaxflow.formats._cells import Row, tidy
from jaxflow.formats._columns import NODES, Chosen, Kind, candidates
from jaxflow.formats._notation import Stored


def is_frame(source: object) -> bool:
    # Whoever holds a frame has imported pandas already.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame | pandas.Series)


def frame_rows(frame: Any, kind: Kind, chosen: Chosen) -> list[Row]:
    """The headings on line 1, then the rows. An index counts as columns if it has a name."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    headings, columns = [*map(_heading, frame.columns)], [column for _, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        # Without a column of names, the index holds the nodes, or a matrix's origins.
        if name is None and not candidates(headings, kind, chosen).keys() & kind.needed[0]:
            name = "node" if kind is NODES else ""
        if name is not None and _heading(name) not in headings:
            headings.insert(0, _heading(name))
            columns.insert(0, frame.index.get_level_values(level))
    cells = (map(_text, column.tolist(), column.isna().tolist()) for column in columns)
    rows = (Row(line, list(row)) for line, row in enumerate(zip(*cells, strict=True), 2))
    return [Row(1, headings), *rows]


def _heading(label: Any) -> str:
    return tidy(" ".join(map(str, label)) if isinstance(label, tuple) else str(label)).strip()


def _text(value: Any, missing: bool) -> str:
    if missing:
        return ""
    if isinstance(value, numbers.Number) and not isinstance(value, bool):
        return Stored(str(value).removesuffix(".0"))
    return tidy(str(value)).strip()
