import json
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.optimize import linprog

from jaxflow.cli._demo import road_map
from tests.support.reference import incidence

SOLUTION = "s 11\nf 1 2 3\nf 1 3 1\nf 2 3 3\n"
TABLES = "solve --arcs arcs.csv --nodes nodes.csv"


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def test_a_file_standard_input_json_and_an_output_file(run):
    result = run("solve small.min")
    assert (result.exit_code, result.stdout) == (0, SOLUTION)
    assert result.stderr.startswith("Optimal") and "\x1b" not in result.stderr
    assert run("solve -", input=Path("small.min").read_text()).stdout == SOLUTION
    expected = {"status": "optimal", "objective": 11, "flow": [3, 1, 3]}
    assert expected.items() <= json.loads(run("solve small.min --json").stdout).items()
    assert run("solve small.min -o out").stdout == ""
    assert Path("out").read_text() == SOLUTION


def test_potentials_by_name(run):
    # The direct arc is neither empty nor full, so one more unit end to end costs its 5.
    price = json.loads(run("solve small.min --json").stdout)["potential"]
    assert list(price) == ["1", "2", "3"] and price["1"] - price["3"] == 5
    price = json.loads(run(TABLES, "--json", "--potentials", "prices.xlsx").stdout)["potential"]
    assert (price["=Plant"] - price["007"], price["NA"] - price["007"]) == (5, 1)
    rows = list(openpyxl.load_workbook("prices.xlsx").active.values)
    assert rows == [("node", "potential"), *price.items()]
    edit("arcs.csv", ",", ";")
    lines = run(TABLES, "-o", "flows.csv", "--potentials", "-").stdout.splitlines()
    assert lines[:2] == ["node;potential", f"'=Plant;{price['=Plant']}"]


def test_no_optimum_has_no_potentials(run):
    edit("small.min", "4\n", "7\n")
    assert run("solve small.min --potentials prices.csv").exit_code == 1
    assert not Path("prices.csv").exists()


def test_an_assignment(run):
    text = "p asn 4 4\nn 1\nn 2\na 1 3 6\na 1 4 2\na 2 3 3\na 2 4 1\n"
    assert run("solve -", input=text).stdout == "s 5\nf 1 3 0\nf 1 4 1\nf 2 3 1\nf 2 4 0\n"


@pytest.mark.parametrize(
    ("arcs", "options", "cost"),
    [
        ("u,v,cost,upper,lower\nA,B,1,9,-1\nB,C,1,9,-1\nA,C,5,-1,-1\n", ["--no-bound", -1], 8),
        ("u,v,cost,directed\nB,A,1,false\nB,C,1,true\nA,C,5,true\n", [], 8),
        ("u,v,cost,reverse_cost\nA,B,-1,2\nB,C,1,1\nA,C,5,5\n", [], 20),
    ],
)
def test_conventions_of_tables(run, arcs, options, cost):
    Path("arcs.csv").write_text(arcs)
    Path("nodes.csv").write_text("node,supply\nA,4\nB,0\nC,-4\n")
    assert json.loads(run(TABLES, "--json", *options).stdout)["objective"] == cost


def test_maximum_flow(run):
    text = "p max 3 3\nn 1 s\nn 3 t\na 1 2 5\na 1 3 1\na 2 3 3\n"
    assert run("solve -", input=text).stdout == SOLUTION.replace("11", "4")
    assert json.loads(run("solve - --json", input=text).stdout)["cut"] == [1, 2]


def test_no_optimum_leaves_the_output_alone(run):
    edit("small.min", "4\n", "7\n")
    Path("out").write_text("kept")
    result = run("solve small.min -o out")
    assert (result.exit_code, result.stdout, Path("out").read_text()) == (1, "", "kept")
    assert "Infeasible" in result.stderr
    fields = json.loads(run("solve small.min --json").stdout)
    assert fields.pop("cut") in ([1], [3], [1, 2], [2, 3])
    assert fields == {"status": "infeasible", "objective": None, "flow": None}


def test_an_unbounded_cycle_is_named(run):
    result = run("solve - --json", input="p min 3 3\na 1 2 0 1 1\na 2 3 0 -1 -2\na 3 2 0 -1 1\n")
    assert result.exit_code == 1 and json.loads(result.stdout)["cycle"] == [1, 2]
    assert "Arcs: 2 -> 3, 3 -> 2" in result.stderr


def test_max_steps(run):
    result = run("demo --method predictor-corrector --max-steps 1")
    assert result.exit_code == 1 and "Raise --max-steps" in result.stderr


@pytest.mark.parametrize(
    "method", ["auto", "network-simplex", "shortest-paths", "predictor-corrector"]
)
def test_methods(run, method):
    assert run("solve small.min --method", method).stdout == SOLUTION


def test_unequal_totals_name_the_options(run):
    edit("small.min", "n 1 4", "n 1 9")
    refused = run("solve small.min")
    assert refused.exit_code == 1 and "total 9 and the demands 4. --surplus" in refused.stderr
    assert refused.stderr.count("--penalty") == 1
    assert "--surplus" in run("solve small.min --penalty 7").stderr
    result = run("solve small.min --surplus")
    assert result.stdout == SOLUTION + "c surplus 1 5\n" and "Surplus of 5: 5 at 1" in result.stderr


def test_unmet_demand_is_priced_exactly(run):
    edit("small.min", "n 3 -4", "n 3 -6")
    price = 2**55 + 1
    fields = json.loads(run("solve small.min --json --penalty", price).stdout)
    assert fields["objective"] == 11 + 2 * price and fields["flow"] == [3, 1, 3]
    assert (fields["surplus"], fields["unmet"]) == ([], [{"node": 3, "amount": 2}])


def test_a_table_says_what_was_left_where(run):
    # The fourth unit would cost 5 to send.
    result = run(TABLES, "--surplus", "--penalty", 4.5)
    assert result.stdout.splitlines() == [
        "from,to,flow,surplus,unmet",
        "'=Plant,NA,3,,",
        "'=Plant,007,0,,",
        "NA,007,3,,",
        "'=Plant,,,1,",
        ",007,,,1",
    ]
    assert "cost 10.5" in result.stderr and "adds 4.5 to the cost: 1 at '007'" in result.stderr


def test_a_workbook_with_named_columns(run):
    edit("arcs.csv", "cost", "km")
    book = openpyxl.Workbook()
    for name in "nodes.csv", "arcs.csv":
        sheet = book.create_sheet()
        for row in Path(name).read_text().replace("=", "").split():
            sheet.append(row.split(","))
    book.save("plan.xlsx")
    assert run("solve plan.xlsx").stderr.endswith("give --column cost=HEADING\n")
    assert "cost 11" in run("solve plan.xlsx --column cost=km -o flows.xlsx").stderr
    assert [row[2] for row in openpyxl.load_workbook("flows.xlsx").active.values] == [
        "flow",
        3,
        1,
        3,
    ]


def test_tables_keep_names_and_style(run):
    table = "from,to,flow\n'=Plant,NA,3\n'=Plant,007,1\nNA,007,3\n"
    assert run(TABLES).stdout == table
    edit("arcs.csv", ",", ";")
    edit("arcs.csv", "capacity", "capacity;remark")
    result = run(TABLES, "-o", "flows.csv", "--plot", "flows.svg")
    assert Path("flows.csv").read_text() == table.replace(",", ";")
    assert "warning: arcs.csv: columns not used: 'remark'" in result.stderr
    assert "<svg" in Path("flows.svg").read_text()


def test_an_infeasible_table_names_its_bottleneck(run):
    edit("nodes.csv", "4,", "7,")
    result = run(TABLES)
    assert result.exit_code == 1
    assert "Arcs: '=Plant' -> 'NA', '=Plant' -> '007'" in result.stderr
    assert "Nodes: '=Plant'\n" in result.stderr or "Nodes: 'NA', '007'\n" in result.stderr


def test_the_demo_is_optimal(run):
    arrays, _ = road_map(12)
    matrix = incidence(12, arrays.tail, arrays.head)
    bounds = np.stack([arrays.lower, arrays.capacity], 1)
    best = linprog(arrays.cost, A_eq=matrix, b_eq=arrays.supply, bounds=bounds).fun
    assert run("demo --plot demo.png").stdout.startswith(f"s {round(best)}\n")
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        ("solve", None, "give a DIMACS file"),
        ("solve small.min --arcs arcs.csv", None, "give a DIMACS file"),
        ("solve absent.min", None, "absent.min: cannot be read"),
        ("solve -", "p min 2 1\na 1 3 0 1 1\n", "line 2"),
        ("solve -", "p min 9000000000000 1\n", "of memory"),
        ("solve small.min -o ./small.min", None, "overwrite the input"),
        ("solve - -o absent/out", "not even read", "folder does not exist"),
        ("solve small.min --plot a.png", None, "needs coordinates"),
        ("solve small.min --decimal ,", None, "for tables"),
        ("solve small.min --column cost=km", None, "for tables"),
        ("solve small.min --no-bound 0", None, "for tables"),
        ("solve small.min --potentials small.min", None, "overwrite the input"),
        ("solve small.min --potentials out -o out", None, "same file"),
        ("solve small.min --potentials -", None, "standard output to itself"),
        ("solve - --potentials p.csv", "p max 2 1\nn 1 s\nn 2 t\na 1 2 5\n", "gives the cut"),
        ("solve small.min --penalty -1", None, "not negative"),
        ("solve small.min --penalty nan", None, "not negative"),
        ("solve - --surplus", "p max 2 1\nn 1 s\nn 2 t\na 1 2 5\n", "'p max' file has none"),
        ("solve small.min --method shortest-paths --max-steps 9", None, "takes none"),
        ("solve --arcs arcs.csv", None, "give the table of nodes"),
        (f"{TABLES} --column km", None, "ROLE=HEADING"),
        (f"{TABLES} --column toll=km", None, "not the role"),
        (f"{TABLES} --column capacity=km", None, "no column is headed 'km'"),
        (f"{TABLES} --sheet arcs=May", None, "not a workbook"),
        ("solve --arcs - --nodes -", None, "only one input"),
        (f"{TABLES} -o nodes.csv", None, "overwrite the input"),
        (f"{TABLES} -o a.png --plot a.png", None, "same file"),
        (f"{TABLES} --plot a.bmp", None, "ends in .png"),
        (
            "solve --arcs arcs.csv --nodes - --plot a.png",
            "node,supply\n=Plant,4\n007,-4\n",
            "columns x and y",
        ),
    ],
)
def test_unusable_input_gets_one_line_and_changes_nothing(run, folder, command, text, cause):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = run(command, input=text)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr and result.stderr.count("\n") == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = run("demo --plot a.png")
    assert result.exit_code == 2 and "pip install matplotlib" in result.stderr


@pytest.mark.slow
def test_the_robust_method(run):
    assert run("solve small.min --method robust").stdout == SOLUTION


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("glpk_sample.min", 213),
        ("Network1.dmx", 250408004),
        ("graph_100m_8j_100t_10p.in", 547488),
        ("road_flow_01_DC_a.min", 96472800),
        ("netgen_8_08a.min", 142274536),
        ("circulation_100_0_10.min", -352582),
        ("goto_8_08a.min", 560870539),
        ("gridgraph_128x128.min", 12591427936),
        ("glpk_sample.max", 29),
        ("60x60.dmx", 5462),
    ],
)
def test_public_files(run, public_data, name, value):
    assert run("solve", public_data / name).stdout.startswith(f"s {value}\n")


@pytest.mark.parametrize(
    ("old", "new", "advice", "given"),
    [
        ("NA,007,1,", "NA,007,1,-", "--dash 0 for a closed arc, or --dash inf", "--dash inf"),
        ("NA,007,1,", "NA,007,1,-1", "--no-bound -1 for none, or --no-bound nan", "--no-bound -1"),
        ("capacity", "Truck capacity", "--column capacity='Truck capacity' to", None),
        ("cost,capacity", "cost ($/kg),cap (t)", "--scale cost=FACTOR", "--scale cost=1"),
        ("NA", "1.2E+11", "--accept names", "--accept names"),
    ],
)
def test_a_refusal_names_flags(run, old, new, advice, given):
    edit("arcs.csv", old, new)
    refused = run(TABLES)
    assert refused.exit_code == 2 and f"give {advice}" in refused.stderr
    assert given is None or "total cost 11" in run(f"{TABLES} {given}").stderr


def test_no_control_character_reaches_the_terminal(run):
    for name in "arcs.csv", "nodes.csv":
        edit(name, "NA", "N\x1b[2JA")
    shown = run(TABLES).stdout + run(TABLES, "-o", "flows.csv", "--potentials", "-").stdout
    shown += run("solve", "absent\x1b[2J").stderr
    assert "\x1b" not in shown and shown.count("\\x1b[2J") == 4
    assert "N\x1b[2JA,007,3" in Path("flows.csv").read_text()


@pytest.mark.parametrize("option", ["-o", "--potentials", "--json -o"])
def test_a_workbook_is_replaced_only_by_force(run, option):
    openpyxl.Workbook().save("plan.xlsx")
    before = Path("plan.xlsx").read_bytes()
    assert "give --force" in run(f"{TABLES} {option} plan.xlsx").stderr
    assert Path("plan.xlsx").read_bytes() == before
    assert run(f"{TABLES} {option} plan.xlsx --force").exit_code == 0
    assert Path("plan.xlsx").read_bytes() != before
