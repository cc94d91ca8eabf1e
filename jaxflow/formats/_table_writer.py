"""Write flows as a CSV table."""

import csv
import io
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from jaxflow.formats._output import PathLike, atomic_output
from jaxflow.formats._tables import Network

_FORMULA_STARTS = ("=", "+", "-", "@")


def format_flow_table(network: Network, flow: ArrayLike) -> str:
    """One row (from, to, flow) for each arc, with the delimiter and decimal mark of the input."""
    tail, head, amounts = network.arrays.tail, network.arrays.head, np.asarray(flow)
    if amounts.shape != tail.shape:
        raise ValueError(f"flow must have shape {tail.shape}, not {amounts.shape}")
    # The apostrophe keeps a spreadsheet from running the name as a formula.
    names = ["'" + name if name.startswith(_FORMULA_STARTS) else name for name in network.names]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=network.delimiter, lineterminator="\n")
    writer.writerow(("from", "to", "flow"))
    for start, end, amount in zip(tail.tolist(), head.tolist(), amounts.tolist(), strict=True):
        spelled = str(amount + 0).removesuffix(".0").replace(".", network.decimal)  # + 0: no -0
        writer.writerow((names[start], names[end], spelled))
    return text.getvalue()


def write_flow_table(
    path: PathLike, network: Network, flow: ArrayLike, *, inputs: Iterable[PathLike] = ()
) -> None:
    """Write `format_flow_table`'s text, whole or not at all, and never over one of `inputs`."""
    text = format_flow_table(network, flow)
    with atomic_output(path, inputs) as stream:
        # Excel takes UTF-8 for a legacy code page unless it has a byte-order mark.
        stream.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
