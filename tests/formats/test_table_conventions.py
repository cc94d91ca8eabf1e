"""Columns and values that change the network, and tables that are DataFrames."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest

from jaxflow.formats import FormatError, read_tables
from tests.formats.samples import readings

NODES = "node,supply\nA,4\nB,0\nC,-4\n"
FREE = 2**63 - 1


def read(arcs, nodes=NODES, **options):
    """Each arc as (from, to, cost, capacity, lower), and the warnings."""
    tables = (io.StringIO(table) if isinstance(table, str) else table for table in (arcs, nodes))
    with warnings.catch_warnings(record=True, action="always") as caught:
        arrays, names, *_ = read_tables(*tables, **options)
    ends = ([names[node] for node in end] for end in arrays[:2])
    columns = (column.tolist() for column in (arrays.cost, arrays.capacity, arrays.lower))
    return list(zip(*ends, *columns, strict=True)), "\n".join(str(w.message) for w in caught)


@pytest.mark.parametrize("none", [-1, -999])
def test_a_bound_that_may_stand_for_none(none):
    table = f"from,to,cost,upper,lower\nA,B,1,9,{none}\nB,C,2,{none},{none}\n"
    free, literal = readings(lambda **x: read(table, **x), f"line 2: the bound {none}")
    assert free == ([("A", "B", 1, 9, 0), ("B", "C", 2, FREE, 0)], "")
    assert literal[0][1][3:] == (none, none)
    with pytest.raises(FormatError, match=f"line 3: .*no_bound={none}"):
        read(f"from,to,cost,capacity\nA,B,1,9\nB,C,2,{none}\n")


@pytest.mark.parametrize("bounds", ["1,-1", "5,-3"])
def test_negative_bounds_that_are_meant(bounds):
    assert read(f"from,to,cost,upper,lower\nA,B,1,1,-1\nB,C,2,{bounds}\n")[1] == ""


@pytest.mark.parametrize(
    ("heading", "both", "one"),
    [
        ("directed", "FALSE", "TRUE"),
        ("is_directed", "0", "1"),
        ("oneway", "no", "yes"),
        ("Two-way", "Y", "N"),
        ("bidirectional", "1.0", "0.0"),
        ("Type", "Undirected", "Directed"),
        ("direction", "both", "one-way"),
    ],
)
def test_a_two_way_row_is_an_arc_each_way(heading, both, one):
    arcs, said = read(f"from,to,cost,capacity,{heading}\nB,A,1,7,{both}\nB,C,2,8,{one}\n")
    assert arcs == [("B", "A", 1, 7, 0), ("B", "C", 2, 8, 0), ("A", "B", 1, 7, 0)]
    assert said == ""


def test_two_way_rows_that_need_no_more_arcs():
    table = "from,to,cost,oneway\nA,B,1,False\nB,C,2,True\n"
    assert len(read(table, columns={"directed": None})[0]) == 2
    arcs, said = read(table + "B,A,1,False\n")
    assert len(arcs) == 3 and said == ""
    assert len(read("from,to,cost,lower,directed\nA,B,1,-5,no\nB,C,1,0,yes\n")[0]) == 2
    arcs, said = read("from,to,cost,one way,type\nA,B,1,35,both\nB,C,1,20,road\n")
    assert len(arcs) == 2 and "not used: 'one way', 'type'" in said


@pytest.mark.parametrize(
    ("table", "cause", "counts"),
    [
        ("from,to,cost,oneway\nA,B,1,\nB,C,2,yes\n", "line 2: '' under 'oneway'", [3, 2]),
        ("from,to,cost,oneway\nA,B,1,no\nB,A,1,no\nB,C,2,no\n", "both directions", [6, 3]),
        ("from,to,cost,reverse_cost\nA,B,-2.5,3\nB,C,2,2\n", "may be a gain", [4, 2]),
    ],
)
def test_directions_in_doubt(table, cause, counts):
    assert [len(arcs) for arcs, _ in readings(lambda **x: read(table, **x), cause)] == counts


def test_reverse_costs_and_capacities():
    arcs, said = read("source,target,cost,reverse_cost,oneway\nA,B,-1,2,YES\nB,C,3,-1,NO\n")
    assert arcs == [("A", "B", 0, 0, 0), ("B", "C", 3, FREE, 0), ("B", "A", 2, FREE, 0)]
    header = "source,target,cost,capacity,reverse_capacity"
    arcs, _ = read(f"{header}\nA,B,1,5,6\nB,C,3,7,-1\n")
    assert arcs[2:] == [("B", "A", 1, 6, 0)]
    arcs, _ = read(f"{header},reverse_cost\nA,B,1,5,,2.5\nB,C,3,7,8,\n")
    assert arcs[2:] == [("B", "A", 2.5, FREE, 0)]


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ("from,to,cost,oneway\nA,B,1,no\nB,C,1,-1\n", {}, "line 3: '-1' under 'oneway'"),
        ("from,to,cost,directed\nA,B,-1,no\n", {}, "negative cost has no clear meaning"),
        ("from,to,cost,lower,directed\nA,B,1,2,no\n", {}, "lower bound has no clear meaning"),
        ("from,to,km,reverse_cost\nA,B,1,2\n", {"columns": {"cost": "km"}}, "may not go with"),
        (",B,C\nA,1,4\nD,3,2\n", {}, "matrix .* one row for each arc"),
        ("Costs\nFrom/To;A;B;C\nA;-;1,5;4\nB;3;-;2\n", {}, "matrix"),
        ("origin,1,2\n1,0,4\n2,3,0\n", {}, "matrix"),
        ("a,b,km\n1,2,4\n2,3,2\n", {}, "columns={'from'"),
        ("plant,shop,km\nA,B,4\nB,C,2\n", {}, "columns={'from'"),
        (pd.DataFrame([[1, 4], [3, 2]], ["A", "D"], ["B", "C"]), {}, "matrix"),
        (pd.DataFrame({"from": ["A"], "to": [None], "cost": [1]}), {}, "of arcs, line 2: the 'to'"),
    ],
)
def test_refusals(table, options, cause):
    with pytest.raises(FormatError, match=cause):
        read(table, **options)


def test_whole_ids_have_one_spelling():
    table = "from,to,cost\n1,2,1\n2.0,3.00,1\n"
    for nodes in "node,supply\n1,4\n3,-4\n", "node,supply\n1.0,4\n2.0,0\n3.0,-4\n":
        (first, second), said = read(table, nodes)
        assert first[1] == second[0] and second[1] in nodes and said == ""
    (first, second), _ = read(table, "node,supply\n1,4\n2,0\n2.0,0\n3,-4\n")
    assert (first[1], second[0]) == ("2", "2.0")


def test_a_cell_may_be_long():
    limit = csv.field_size_limit()
    arcs, _ = read(f'from,to,cost,shape\nA,B,1,"{"0 1, " * limit}"\nB,C,2,\n')
    assert len(arcs) == 2 and csv.field_size_limit() == limit


def test_data_frames_read_as_their_files_do():
    text = f"from,to,cost,capacity\nA,B,1.125,{2**53 + 1}\nB,C,2,\n"
    arcs = pd.read_csv(io.StringIO(text), dtype_backend="numpy_nullable")
    nodes = pd.read_csv(io.StringIO(NODES))
    expected = [("A", "B", 1.125, 2**53 + 1, 0), ("B", "C", 2, FREE, 0)], ""
    indexed = nodes.set_index("node")
    for tables in [
        (arcs, nodes),
        (arcs, NODES),
        (arcs.set_index(["from", "to"]), indexed),
        (arcs.astype({"from": "category"}), indexed.rename_axis(None)),
        (arcs, indexed["supply"]),
    ]:
        assert read(*tables) == expected
    with pytest.raises(FormatError, match="give the table of nodes"):
        read_tables(arcs)
    with pytest.raises(TypeError, match="not dict"):
        read_tables({"from": ["A"]}, nodes)


def test_a_frames_float_ids_are_whole():
    arcs = pd.DataFrame({"u": [1.0], "v": [2], "cost": np.float32([0.5]), "capacity": [np.inf]})
    network = read_tables(arcs, pd.DataFrame({"id": [2, 1], "demand": [3, -3]}))
    assert network.names == ["2", "1"] and type(network.names[0]) is str
    assert network.arrays.supply.tolist() == [-3, 3] and network.arrays.cost.tolist() == [0.5]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_keep_their_types(library):
    frame = pytest.importorskip(library).DataFrame
    supply = np.float32([0.1, 0.2, -0.3])
    arcs = {"from": [2**60, 2**60 + 1], "to": [7, 7], "cost": [1 / 3, 2], "cap": [None, 5]}
    network = read_tables(frame(arcs), frame({"id": [2**60, 2**60 + 1, 7], "supply": supply}))
    np.testing.assert_array_equal(network.arrays.supply, supply, strict=True)
    assert network.names == [str(2**60), str(2**60 + 1), "7"]
    assert network.arrays.cost.tolist() == [1 / 3, 2]
    assert network.arrays.capacity.tolist() == [FREE, 5]


def test_equal_names_are_one_node():
    ends = {"from": [("A", 0), ("B", 1.0)], "to": [(np.str_("B"), np.int64(1)), ("C", 2)]}
    nodes = pd.Series({("A", 0): 4, ("C", 2): -4}, name="supply")
    arrays = read_tables(pd.DataFrame(ends | {"cost": 1}), nodes).arrays
    assert (arrays.tail.tolist(), arrays.head.tolist()) == ([0, 2], [2, 1])


def test_row_numbers_are_no_nodes():
    arcs = pd.DataFrame({"from": [1], "to": [0], "cost": [1]})
    nodes = pd.DataFrame({"depot": [1, 0], "supply": [4, -4]})
    for each in nodes, nodes.sort_values("depot"):
        with pytest.raises(FormatError, match="column 'node'"):
            read_tables(arcs, each)
    assert read_tables(arcs, nodes[["supply"]]).names == ["0", "1"]


@pytest.mark.parametrize(
    ("headings", "supply", "refused"),
    [
        ("cost,capacity (m3/s)", "m3/day", True),
        ("cost,capacity (l/min)", "l per hour", True),
        ("cost,capacity (crates/d)", "GJ/d", True),
        ("cost,capacity (short tons)", "tonnes", True),
        ("cost,capacity (10^3 t)", "t", True),
        ("cost per 100kg,capacity", "kg", True),
        ("cost ($/t),capacity", "1,000 t", True),
        ("cost ($000/t),capacity (per day)", "t/d", False),
        ("cost ($/MWh),capacity (MW)", "MW", False),
        ("cost,min flow (t)", "t/h", False),
    ],
)
def test_units_of_time_and_multiples(headings, supply, refused):
    tables = f"from,to,{headings}\nA,C,1,4\n", f'node,"supply ({supply})"\nA,4\nC,-4\n'
    if refused:
        with pytest.raises(FormatError, match="scale="):
            read(*tables)
    else:
        assert read(*tables)[0][0][:3] == ("A", "C", 1)


@pytest.mark.parametrize("heading", ["trucks", "rating (MW)", "capaciteit", "Obergrenze"])
def test_an_amount_may_be_the_capacity(heading):
    table = f"from,to,cost,{heading},fuel (l),truck\nA,B,1,9,2,2\nB,C,2,8,3,3\n"
    used, unused = readings(lambda **x: read(table, **x), "looks like it")
    assert (used[0][0][3], unused[0][0][3]) == (9, FREE)
    assert read(table.replace(heading, "km"))[0] == unused[0]


@pytest.mark.parametrize("heading", ["cost per km", "cost ($/t/mile)", "freight (t)"])
def test_a_cost_that_may_not_be_the_arcs(heading):
    table = f"from,to,{heading},distance\nA,B,1,9\nB,C,2,8\n"
    ((arcs, _),) = readings(lambda **x: read(table, **x), "may not be the cost")
    assert [arc[2] for arc in arcs] == [1, 2]


def test_a_dead_end_that_holds_another_name():
    with pytest.raises(FormatError, match="may or may not be the node 'Mill'"):
        read("from,to,cost\nMill,C,9\nMill (the old gate),C,1\n", "node,supply\nMill,4\nC,-4\n")


def test_central_european_names_are_not_garbled():
    table = "from,to,cost\nA,Wrocław,1\nWrocław,C,2\n".encode("cp1250")
    with pytest.raises(FormatError, match="encoding="):
        read(io.BytesIO(table))
    assert read(io.BytesIO(table), encoding="cp1250")[0][0][1] == "Wrocław"


def test_row_numbers_are_not_nodes_that_count_from_one():
    arcs = pd.DataFrame({"from": [1, 2], "to": [2, 3], "cost": [1, 1]})
    with pytest.raises(FormatError, match="column 'node'"):
        read(arcs, pd.DataFrame({"supply": [0, 4, -4]}))


def test_float32_supplies_round_no_other_column():
    arcs, large = pd.DataFrame({"from": ["A"], "to": ["C"], "cost": [1]}), 2**24 + 1
    nodes = pd.DataFrame({"node": ["A", "C"], "supply": np.float32([0.1, 0])})
    assert read_tables(arcs, nodes, scale={"supply": 2}).arrays.supply.dtype == np.float32
    assert read_tables(arcs, nodes.assign(demand=[0, large])).arrays.supply.tolist()[1] == -large
