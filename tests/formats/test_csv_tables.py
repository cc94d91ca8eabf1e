import numpy as np
import pytest

from jaxflow.formats import (
    FormatError,
    FormatWarning,
    format_flow_table,
    read_tables,
    write_flow_table,
)

ARCS = "from,to,cost,capacity\nZürich,007,2.5,1400\n007,NA,-3,\nNA,=1+1,4,30\n"
NODES = "node,supply\nZürich,12\n007,\n=1+1,-12\n"


@pytest.fixture
def read(save):
    def tables(arcs=ARCS, nodes=NODES, **options):
        return read_tables(save("arcs.csv", arcs), save("nodes.csv", nodes), **options)

    return tables


@pytest.mark.parametrize(
    "arcs",
    [
        ARCS,
        ARCS.encode("utf-8-sig"),
        ARCS.replace(",", "\t").encode("utf-16"),
        ARCS.replace(",", ";").replace(".", ",").replace("1400", "1.400"),
        ARCS.replace("1400", '"1,400"'),
        ARCS.replace(",\n", "\n"),
        ARCS.replace("ü", "u\u0308"),
        ARCS.replace(",", " ,\xa0"),
        "Routes, May\n\n" + ARCS.replace("\n", ",\r\n,,,\r\n"),
        ARCS.replace("from,to,cost,capacity", "SOURCE,Target,Unit_Cost (€),Capacity [t]"),
    ],
)
def test_spreadsheet_forms_read_alike(read, arcs):
    network = read(arcs)
    assert network.names == ["Zürich", "007", "=1+1", "NA"]
    assert [np.asarray(field).tolist() for field in network.arrays] == [
        [0, 1, 3],
        [1, 3, 2],
        4,
        [2.5, -3, 4],
        [12, 0, -12, 0],
        [1400, 2**63 - 1, 30],
        [0, 0, 0],
    ]


def test_demands_and_coordinates(read):
    network = read(nodes="name,demand,x,y\nZürich,-2,0,1\nNA,2,3.5,4\n")
    assert network.arrays.supply.tolist() == [2, -2, 0, 0]
    np.testing.assert_array_equal(network.coordinates[:3], [[0, 1], [3.5, 4], [np.nan, np.nan]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Århus – 5 µm", "cp1252"), ("A→B ∞", "utf-8"), ("東京", "utf-16-le"), ("Łódź", "utf-32")],
)
def test_western_text_and_unicode(read, name, encoding):
    files = [text.replace("Zürich", name).encode(encoding) for text in (ARCS, NODES)]
    assert read(*files).names[0] == read(*files, encoding=encoding).names[0] == name


def test_other_code_pages_must_be_named(read):
    files = [text.replace("Zürich", "Москва").encode("cp1251") for text in (ARCS, NODES)]
    with pytest.raises(FormatError, match="line 2.*unknown code page"):
        read(*files)
    assert read(*files, encoding="cp1251").names[0] == "Москва"


def test_ambiguous_decimal_mark(read):
    arcs = ARCS.replace(",", ";").replace("2.5", "2.500")
    with pytest.raises(FormatError, match="line 2: '2.500' is ambiguous"):
        read(arcs)
    assert [read(arcs, decimal=mark).arrays.cost[0] for mark in ".,"] == [2.5, 2500]


def test_what_plays_no_role_is_reported(read):
    with pytest.warns(FormatWarning, match="not used: 'km'"):
        read(ARCS.replace("capacity", "km"))
    with pytest.warns(FormatWarning, match="no flow can pass through these nodes: 'Oslo'"):
        read(nodes=NODES + "Oslo,0\n")


@pytest.mark.parametrize(
    ("arcs", "nodes", "cause"),
    [
        (ARCS.replace("cost", "toll"), NODES, "line 1: found no header row with a column 'cost'"),
        (ARCS.replace("capacity", "Cost"), NODES, "both mean 'cost'"),
        (ARCS.replace("2.5", "2,5"), NODES, "line 2: more cells"),
        (ARCS.replace("2.5", ""), NODES, "line 2: the 'cost' cell is empty"),
        (ARCS.replace("30", "-2"), NODES, "line 4: the capacity -2 is below"),
        (ARCS.replace("30", "ask"), NODES, "line 4: the capacity 'ask' is not a number"),
        (ARCS.replace("007,NA", "7,NA"), NODES, "line 3: '7' may or may not be the node '007'"),
        (ARCS.replace("Zürich", "ZÜRICH"), NODES, "may or may not"),
        (ARCS.replace("007,NA", '"007,NA'), NODES, "line 3: .*quotation marks"),
        (ARCS[:-4], NODES, "line 4: .*cut short"),
        (ARCS, NODES + "007,1\n", "line 5: the node '007' is already on line 3"),
    ],
)
def test_errors_name_the_line_and_cause(read, arcs, nodes, cause):
    with pytest.raises(FormatError, match=cause):
        read(arcs, nodes)


def test_flow_table(read, tmp_path):
    write_flow_table(tmp_path / "flows.csv", read(), [12, 12, 2**53 + 1])
    expected = "from,to,flow\nZürich,007,12\n007,NA,12\nNA,'=1+1,9007199254740993\n"
    assert (tmp_path / "flows.csv").read_bytes() == expected.encode("utf-8-sig")
    with pytest.raises(FormatError, match="overwrite"):
        write_flow_table(tmp_path / "arcs.csv", read(), [0, 0, 0], inputs=[tmp_path / "arcs.csv"])


def test_flow_table_keeps_the_dialect(read):
    network = read(ARCS.replace(",", ";").replace(".", ","))
    lines = format_flow_table(network, [1.5, -0.0, 2.0]).splitlines()
    assert lines[1:] == ["Zürich;007;1,5", "007;NA;0", "NA;'=1+1;2"]


def test_only_a_formula_gets_an_apostrophe(read):
    names = ["-1", "+2.5", "-1+cmd", "@a"]
    network = read()._replace(names=names)
    lines = format_flow_table(network, [1, 1, 1]).splitlines()
    assert lines[1:] == ["-1,+2.5,1", "+2.5,'@a,1", "'@a,'-1+cmd,1"]
