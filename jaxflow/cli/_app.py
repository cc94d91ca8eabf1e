"""The commands and their options. The work is imported late, so that `--help` needs no JAX."""

from importlib import metadata
from typing import Annotated

import typer
from typer import Argument, Option

from . import _options as options
from ._console import reporting

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 optimal, 1 no optimum, 2 unusable input.",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxflow {metadata.version('jaxflow')}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Exact minimum-cost flow in JAX."""


@app.command()
def solve(
    file: Annotated[
        str | None,
        Argument(
            metavar="FILE", help="DIMACS, or a workbook of both tables; - for standard input."
        ),
    ] = None,
    arcs: Annotated[
        str | None, Option(metavar="FILE", help="CSV or .xlsx: from, to, cost, capacity, lower.")
    ] = None,
    nodes: Annotated[
        str | None, Option(metavar="FILE", help="CSV or .xlsx: node, supply, and x, y for --plot.")
    ] = None,
    output: options.Output = None,
    json: options.Json = False,
    potentials: Annotated[
        str | None, Option(metavar="FILE", help="Write each node's shadow price: CSV or .xlsx.")
    ] = None,
    plot: options.Plot = None,
    method: options.Method = options.MethodName.auto,
    max_steps: options.MaxSteps = None,
    surplus: Annotated[
        bool, Option("--surplus", help="Let sources keep what is not needed.")
    ] = False,
    penalty: Annotated[
        str | None, Option(metavar="P", help="Let demand go unmet, at this cost a unit.")
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(metavar="ROLE=HEADING", help="Name a table's column; ROLE= for none. Repeatable."),
    ] = None,
    sheet: Annotated[
        list[str] | None,
        Option(metavar="TABLE=NAME", help="Name the sheet of the arcs or nodes. Repeatable."),
    ] = None,
    no_bound: Annotated[
        float | None, Option(metavar="N", help="A table's number for no bound, such as -1.")
    ] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The code page of tables that are not Unicode.")
    ] = None,
    decimal: options.Decimal = None,
    dash: Annotated[
        float | None, Option(metavar="N", help="The capacity that a dash stands for: 0 or inf.")
    ] = None,
    scale: Annotated[
        list[str] | None,
        Option(metavar="ROLE=FACTOR", help="Convert a column's unit. Repeatable."),
    ] = None,
    two_way: Annotated[
        bool | None,
        Option("--two-way/--no-two-way", help="Whether a row that does not say is two arcs."),
    ] = None,
    hidden_rows: Annotated[
        bool | None,
        Option("--hidden-rows/--no-hidden-rows", help="Whether to read what a sheet hides."),
    ] = None,
    accept: Annotated[
        list[options.Doubt] | None, Option(help="Take these as they stand. Repeatable.")
    ] = None,
    force: options.Force = False,
) -> None:
    """Solve a DIMACS file, or a table of arcs with a table of nodes."""
    with reporting():
        from . import _flows
        from ._files import is_workbook

        price = options.price(penalty)
        outputs = output, json, plot, method, max_steps, force
        request = _flows.Request(*outputs, surplus, price, potentials)
        reading = {
            "encoding": encoding,
            "decimal": options.chosen(decimal),
            "columns": options.pairs("--column", "ROLE=HEADING", column),
            "sheets": options.pairs("--sheet", "arcs=NAME or nodes=NAME", sheet),
            "no_bound": no_bound,
            "dash": dash,
            "scale": options.factors(scale),
            "two_way": two_way,
            "hidden_rows": hidden_rows,
            "accept": [doubt.value for doubt in accept or ()],
        }
        if file is not None and arcs is None and nodes is None:
            if is_workbook(file):
                status = _flows.solve_tables(file, None, reading, request)
            elif given := [name for name, x in reading.items() if x not in (None, {}, [])]:
                flag = {"columns": "column", "sheets": "sheet"}.get(given[0], given[0])
                raise ValueError(f"--{flag.replace('_', '-')} is for tables, not for DIMACS files")
            else:
                status = _flows.solve_dimacs(file, request)
        elif file is None and arcs is not None:
            status = _flows.solve_tables(arcs, nodes, reading, request)
        else:
            raise ValueError(
                "give a DIMACS file (- for standard input), a workbook, or --arcs and --nodes"
            )
    raise typer.Exit(status)


@app.command()
def demo(
    towns: Annotated[int, Option(min=8, metavar="N", help="The number of nodes.")] = 12,
    output: options.Output = None,
    json: options.Json = False,
    plot: options.Plot = None,
    method: options.Method = options.MethodName.auto,
    max_steps: options.MaxSteps = None,
    force: options.Force = False,
) -> None:
    """Supply the towns of a made-up road map from a few depots."""
    with reporting():
        from . import _flows

        request = _flows.Request(output, json, plot, method, max_steps, force)
        status = _flows.solve_demo(towns, request)
    raise typer.Exit(status)


@app.command()
def emd(
    a: Annotated[str, Argument(metavar="A", help="Masses: .npy, CSV, PNG, GeoTIFF, ...")],
    b: Annotated[str, Argument(metavar="B", help="Masses of the same shape.")],
    normalize: Annotated[bool, Option("--normalize", help="Divide each by its total.")] = False,
    penalty: Annotated[
        str | None, Option(metavar="P", help="Let mass be dropped, at this cost a unit.")
    ] = None,
    metric: Annotated[
        options.Metric, Option(metavar="NAME", help="cityblock (along the axes), or euclidean.")
    ] = options.Metric.cityblock,
    spacing: Annotated[
        str | None, Option(metavar="SIZE", help="A cell's size, if not the files': 30 or 2,0.5.")
    ] = None,
    neighbours: Annotated[
        int | None, Option(metavar="N", help="Of a cell, for euclidean: 16 or 26 by default.")
    ] = None,
    cost: Annotated[
        str | None, Option(metavar="FILE", help="Each cell's price for a unit of length, or inf.")
    ] = None,
    cost_band: options.Band = None,
    band: options.Band = None,
    nodata: options.NoData = None,
    plot: options.Plot = None,
    decimal: options.Decimal = None,
    header: options.Header = None,
    index: options.Index = None,
    empty: options.EmptyCells = None,
    by_index: options.ByIndex = False,
    allow_folder: options.AllowFolder = None,
    force: options.Force = False,
) -> None:
    """Print the earth mover's distance between two images or volumes."""
    with reporting():
        from ..formats import Wanted
        from . import _transport

        layout = options.chosen(decimal), header, index, options.chosen(empty), allow_folder
        how = _transport.Reading(Wanted(None, band, *layout), nodata or [], cost_band, by_index)
        travel = _transport.Travel(metric.value, options.sizes(spacing), neighbours, cost)
        _transport.compare(a, b, normalize, options.price(penalty), travel, plot, force, how)


@app.command()
def unwrap(
    file: Annotated[
        str, Argument(metavar="FILE", help="Phases or complex values: .npy, GeoTIFF, raw, ...")
    ],
    output: Annotated[
        str,
        Option("--output", "-o", metavar="FILE", help="The result: .npy, .tif, .nii or .nii.gz."),
    ],
    period: Annotated[
        float | None, Option(metavar="P", help="One turn in FILE's unit, if that is not radians.")
    ] = None,
    any_range: Annotated[
        bool, Option("--any-range", help="The period is right, whatever the values look like.")
    ] = False,
    band: options.Band = None,
    nodata: options.NoData = None,
    width: Annotated[
        int | None, Option(min=1, metavar="N", help="FILE is a raw raster, N pixels a row.")
    ] = None,
    height: Annotated[
        int | None, Option(min=1, metavar="N", help="Its rows, to settle a doubt about its shape.")
    ] = None,
    dtype: Annotated[
        str | None, Option(metavar="TYPE", help="Its pixels: complex64 (default), float32, ...")
    ] = None,
    byte_order: Annotated[
        options.ByteOrder | None, Option(help="Of raw rasters; little by default.")
    ] = None,
    interleave: Annotated[
        options.Interleave | None, Option(help="How two raw bands alternate; by line if not given.")
    ] = None,
    weight: Annotated[
        str | None, Option(metavar="FILE", help="Trust in each pixel, such as coherence.")
    ] = None,
    weight_band: options.Band = None,
    weight_dtype: Annotated[
        str | None, Option(metavar="TYPE", help="Of raw weights, if not float32 or uint8.")
    ] = None,
    plot: options.Plot = None,
    decimal: options.Decimal = None,
    header: options.Header = None,
    index: options.Index = None,
    empty: options.EmptyCells = None,
    by_index: options.ByIndex = False,
    allow_folder: options.AllowFolder = None,
    force: options.Force = False,
) -> None:
    """Unwrap a phase image or volume, and print the number of jumps that remain."""
    with reporting():
        from ..formats import Wanted
        from . import _phases

        layout = options.chosen(decimal), header, index, options.chosen(empty), allow_folder
        raw = options.chosen(byte_order), options.chosen(interleave)
        phase = Wanted("phase", band, *layout, dtype, *raw, height)
        weights = Wanted("weight", weight_band, *layout, weight_dtype, *raw)
        how = _phases.Reading(phase, weights, width, nodata or [], by_index, any_range)
        _phases.unwrap_file(file, weight, output, period, plot, force, how)
