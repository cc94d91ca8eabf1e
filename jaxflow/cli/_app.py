"""The commands and their options. The work is imported late, so that `--help` needs no JAX."""

import enum
from importlib import metadata
from typing import Annotated

import typer
from typer import Argument, Option

from ._console import reporting

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 optimal, 1 no optimum, 2 unusable input.",
)


class MethodName(enum.StrEnum):
    predictor_corrector = "predictor-corrector"
    robust = "robust"


class Mark(enum.StrEnum):
    point = "."
    comma = ","


Json = Annotated[bool, Option("--json", help="Give the result as one JSON object.")]
Output = Annotated[
    str | None, Option("--output", "-o", metavar="FILE", help="Write the result to this file.")
]
Plot = Annotated[str | None, Option(metavar="FILE", help="Draw the result: .png, .svg or .pdf.")]
Method = Annotated[
    MethodName, Option(metavar="NAME", help="predictor-corrector, or robust: the paper's method.")
]
MaxSteps = Annotated[
    int | None, Option(min=1, max=2**31 - 1, metavar="N", help="Give up after this many steps.")
]
Decimal = Annotated[
    Mark | None, Option(metavar="MARK", help="The decimal mark of CSV input: '.' or ','.")
]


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
        Argument(metavar="FILE", help="DIMACS 'p min' or 'p max'; - for standard input."),
    ] = None,
    arcs: Annotated[
        str | None, Option(metavar="FILE", help="A CSV table: from, to, cost, capacity, lower.")
    ] = None,
    nodes: Annotated[
        str | None, Option(metavar="FILE", help="A CSV table: node, supply, and x, y for --plot.")
    ] = None,
    output: Output = None,
    json: Json = False,
    plot: Plot = None,
    method: Method = MethodName.predictor_corrector,
    max_steps: MaxSteps = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The code page of tables that are not Unicode.")
    ] = None,
    decimal: Decimal = None,
) -> None:
    """Solve a DIMACS file, or a table of arcs with a table of nodes."""
    with reporting():
        from . import _flows

        request = _flows.Request(output, json, plot, method == MethodName.robust, max_steps)
        if file is not None and arcs is None and nodes is None:
            if encoding or decimal:
                raise ValueError("--encoding and --decimal are for tables, not for DIMACS files")
            status = _flows.solve_dimacs(file, request)
        elif file is None and arcs is not None and nodes is not None:
            status = _flows.solve_tables(arcs, nodes, encoding, decimal and decimal.value, request)
        else:
            raise ValueError("give a DIMACS file (- for standard input), or --arcs and --nodes")
    raise typer.Exit(status)


@app.command()
def demo(
    towns: Annotated[int, Option(min=8, metavar="N", help="The number of nodes.")] = 12,
    output: Output = None,
    json: Json = False,
    plot: Plot = None,
    method: Method = MethodName.predictor_corrector,
    max_steps: MaxSteps = None,
) -> None:
    """Supply the towns of a made-up road map from a few depots."""
    with reporting():
        from . import _flows

        request = _flows.Request(output, json, plot, method == MethodName.robust, max_steps)
        status = _flows.solve_demo(towns, request)
    raise typer.Exit(status)


@app.command()
def emd(
    a: Annotated[str, Argument(metavar="A", help="Masses: .npy, CSV or PNG.")],
    b: Annotated[str, Argument(metavar="B", help="Masses of the same shape.")],
    normalize: Annotated[bool, Option("--normalize", help="Divide each by its total.")] = False,
    plot: Plot = None,
    decimal: Decimal = None,
) -> None:
    """Print the earth mover's distance between two images, with L1 ground distance."""
    with reporting():
        from . import _images

        _images.compare(a, b, normalize, plot, decimal and decimal.value)


@app.command()
def unwrap(
    file: Annotated[
        str, Argument(metavar="FILE", help="Radians or complex values: .npy, CSV or raw.")
    ],
    output: Annotated[
        str, Option("--output", "-o", metavar="FILE", help="The unwrapped image, as .npy.")
    ],
    width: Annotated[
        int | None, Option(min=1, metavar="N", help="FILE is raw complex64, N pixels a row.")
    ] = None,
    weight: Annotated[
        str | None, Option(metavar="FILE", help="Trust in each pixel: .npy, CSV or PNG.")
    ] = None,
    plot: Plot = None,
    decimal: Decimal = None,
) -> None:
    """Unwrap a phase image, and print the number of 2π jumps that remain."""
    with reporting():
        from . import _images

        _images.unwrap_file(file, output, width, weight, plot, decimal and decimal.value)
