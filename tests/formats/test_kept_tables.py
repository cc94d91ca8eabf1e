"""One problem, as different people would keep it. Its optimum is 3500."""

import io
import re
import warnings
import zipfile

import openpyxl
import pytest

from jaxflow.formats import FormatError, read_tables, write_flow_table
from jaxflow.runtime import limits
from tests.formats.samples import readings

ARCS = "from,to,cost,capacity\nMill,Hub,1.5,1000\nMill,Shop,5,3000\nHub,Shop,1,\n"
NODES = "node,supply\nMill,1200\nShop,-1200\n"
CLEAN = [[0, 0, 2], [2, 1, 1], 3, [1.5, 5, 1], [1200, -1200, 0], [1000, 3000, 2**63 - 1], [0, 0, 0]]
ARC_ROWS = [
    ["from", "to", "cost", "capacity"],
    ["Mill", "Hub", 1.5, 1000],
    ["Mill", "Shop", 5, 3000],
    ["Hub", "Shop", 1],
]
NODE_ROWS = [["node", "supply"], ["Mill", 1200], ["Shop", -1200]]

pytestmark = pytest.mark.filterwarnings("error::jaxflow.formats.FormatWarning")


def read(arcs=ARCS, nodes=NODES, **options):
    files = (io.StringIO(x) if isinstance(x, str) else x and io.BytesIO(x) for x in (arcs, nodes))
    arrays = read_tables(*files, **options).arrays
    return [field if isinstance(field, int) else field.tolist() for field in arrays]


def warned(*tables, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = read(*tables, **options)
    assert all(each.filename == __file__ for each in caught)
    return result, "\n".join(str(each.message) for each in caught)


def with_column(table, *cells):
    return "".join(f"{row},{cell}\n" for row, cell in zip(table.split(), cells, strict=True))


def book(merge=None, **sheets):
    workbook, stream = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if merge:
        workbook.worksheets[1].merge_cells(merge)
    workbook.save(stream)
    return stream.getvalue()


def rewritten(data, old, new):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(stream, "w", 8) as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(
                name.replace(old.decode(), new.decode()), source.read(name).replace(old, new)
            )
    return stream.getvalue()


@pytest.mark.parametrize(
    "header",
    [
        "from,to,cost,max_capacity",
        "FromNode,ToNode,UnitCost,MaxFlow",
        "source_id,target_id,cost_per_unit,capacity_tons",
        "Origin City,Destination City,Shipping Cost ($/t),Max. Qty",
        "src,dst,price,limit",
        "u,v,weight,ub",
        "Von,Nach,Kosten,Kapazität",
        "start_node,end_node,cost_usd,capacity per day",
    ],
)
def test_usual_headings_of_arcs(header):
    assert read(ARCS.replace("from,to,cost,capacity", header)) == CLEAN


@pytest.mark.parametrize(
    "nodes",
    [
        *(
            NODES.replace("supply", x)
            for x in ("supply_demand", "Supply/Demand", "Net supply", "b")
        ),
        NODES.replace("supply", "Demand (-) / Supply (+)"),
        NODES.replace("node", "Location"),
        "node,Supply (-) / Demand (+)\nMill,-1200\nShop,1200\n",
        "node,supply,demand_qty\nMill,1200,-\nShop,NA,1200\n",
        "site,production,requirement\nMill,1200,\nShop,,1200\n",
        *(NODES.replace("-1200", x) for x in ("(1200)", '"(1,200)"', "1200-", "−1 200", "-1200 t")),
    ],
)
def test_usual_tables_of_nodes(nodes):
    assert read(nodes=nodes) == CLEAN


@pytest.mark.parametrize(
    "heading",
    ["capacty", "Truck capacity", "max_trucks", "throughput", "capacity_2024", "max_weight"],
)
def test_a_column_like_a_missing_role_is_refused_until_it_is_named(heading):
    arcs = ARCS.replace("capacity", heading)
    with pytest.raises(FormatError, match=f"'{heading}' looks like it; give columns="):
        read(arcs)
    assert read(arcs, columns={"capacity": heading.upper()}) == CLEAN
    assert warned(arcs, columns={"capacity": None})[0][5] == [2**63 - 1] * 3


@pytest.mark.parametrize("heading", ["max_speed", "Max (km/h)", "speed limit", "min_time", "lanes"])
def test_a_column_about_the_road_bounds_nothing(heading):
    arrays, said = warned(ARCS.replace("capacity", heading))
    assert arrays[5:] == [[2**63 - 1] * 3, [0] * 3] and f"not used: '{heading}'" in said


def test_min_may_be_minutes():
    arcs = with_column(ARCS, "min", 30, 45, 20)
    assert read(arcs.replace("capacity", "max"))[6] == [30, 45, 20]
    assert read(arcs, columns={"lower": "min"})[6] == [30, 45, 20]
    assert read(ARCS.replace("cost", "min"), columns={"cost": "min"}) == CLEAN
    assert read(with_column(ARCS, "min", 0, 0, 20))[6] == [0, 0, 20]
    for heading in "min", "lb":
        table = arcs.replace("min", heading)
        without, bound = readings(lambda t=table, **x: warned(t, **x)[0], "or a lower bound")
        assert without == CLEAN and bound[6] == [30, 45, 20]


@pytest.mark.parametrize(
    ("arcs", "nodes"),
    [
        (with_column(ARCS, "weight", 7, 8, 9), NODES),
        (with_column(ARCS, "notes", "", "toll", 9), NODES),
        (ARCS, "id,name,supply\n1,Mill,1200\n2,Shop,-1200\n"),
        (ARCS, with_column(NODES, "consumption", 50, 1200)),
    ],
)
def test_another_column_changes_nothing(arcs, nodes):
    arrays, said = warned(arcs, nodes)
    assert arrays == CLEAN and "not used" in said


@pytest.mark.parametrize(
    ("arcs", "nodes"),
    [
        (ARCS, "node,supply,demand\nMill,1200,0\nShop,0,-1200\n"),
        (ARCS + "Total,,7.5,4000\n", NODES + "Total,2400\n"),
        (ARCS.replace("capacity\n", "capacity\n,,EUR,m3\n"), NODES),
        (ARCS.replace("capacity", "cap (t/day)"), NODES.replace("ply", "ply (tonnes)")),
        (ARCS.replace("capacity", "cap (optional)"), NODES.replace("ply", "ply (t)")),
        (ARCS.replace("cost", "cost per unit"), NODES.replace("ply", "ply (t)")),
        (ARCS.replace("1.5", '"1,50"'), NODES.replace("1200", "1200.0")),
    ],
)
def test_one_plain_meaning(arcs, nodes):
    assert read(arcs, nodes) == CLEAN


@pytest.mark.parametrize(
    ("old", "new", "supply"),
    [
        ("capacity", "capacity (kg)", "supply (t)"),
        ("capacity", "capacity_kg", "supply_tons"),
        ("capacity", "capacity (teu)", "supply (t)"),
        ("capacity", "capacity (crates)", "supply (t)"),
        ("capacity", "capacity (t/week)", "supply (t/day)"),
        ("capacity", "capacity (1000 t)", "supply (t)"),
        ("capacity\n", "capacity\n,,,kg\n", "supply (t)"),
        ("000", "000 kg", "supply (t)"),
        ("cost", "cost ($/kg)", "supply (t)"),
    ],
)
def test_units_that_differ_need_a_scale(old, new, supply):
    tables = ARCS.replace(old, new), NODES.replace("supply", supply)
    role, field = ("cost", 3) if old == "cost" else ("capacity", 5)
    with pytest.raises(FormatError, match=f"the {role} goes by .* scale="):
        read(*tables)
    assert read(*tables, scale={role: 1}) == CLEAN
    assert read(*tables, scale={role: 0.001})[field][:2] in ([1, 3], [0.0015, 0.005])


@pytest.mark.parametrize(
    ("arcs", "nodes", "cause", "field", "expected"),
    [
        (ARCS.replace("3000", " - "), NODES, "line 3: .* may be zero", 5, [0, 2**63 - 1]),
        (with_column(ARCS, "unit cost", 7, 8, 9), NODES, "both mean 'cost'", 3, [5, 8]),
        (ARCS.replace("cost", "weight (kg)"), NODES, "may not be the cost", 3, [5]),
        (ARCS.replace("1.5", "2").replace("3000", "3.000"), NODES, "ambiguous", 5, [3, 3000]),
        (
            ARCS.replace(",", ";").replace(".", ","),
            NODES.replace("1200", "1.200"),
            "ambiguous",
            4,
            [-1.2, -1200],
        ),
    ],
)
def test_each_reading_has_its_option(arcs, nodes, cause, field, expected):
    results = readings(lambda **options: warned(arcs, nodes, **options)[0], cause)
    assert [arrays[field][1] for arrays in results] == expected


@pytest.mark.parametrize(
    ("arcs", "nodes", "count"),
    [
        (ARCS.replace("Mill,Hub", "Mill,Hubb"), NODES, 4),
        (ARCS.replace("Hub,Shop", "Hub,Shpo"), NODES, 4),
        (ARCS.replace("Hub,Shop", "Hub,Shop Ltd"), NODES, 4),
        (ARCS.replace("Mill,Hub", "Mill,Depot"), NODES, 4),
        (ARCS.replace("Mill,Hub", "Mill,Depot"), NODES + "Hub,0\n", 4),
        (ARCS + "Mill,Hüb,1,5\nHüb,Shop,1,5\n", NODES, 4),
        (ARCS + "Hub,Mlil,1,5\nMlil,Hub,1,5\n", NODES, 4),
        (ARCS.replace("Hub", "1.23457E+11"), NODES, 3),
        (ARCS.replace("Mill,Hub", "Mill,Depot 7").replace("Hub", "Hub 7"), NODES, 4),
        (ARCS.replace("Shop", "1010"), NODES.replace("Shop", "1001"), 4),
    ],
)
def test_a_likely_slip_in_a_name_is_refused(arcs, nodes, count):
    (arrays,) = readings(lambda **x: warned(arcs, nodes, **x)[0], "may not be the node|rounded")
    assert arrays[2] == count


@pytest.mark.parametrize("more", ["Hub,Quarry,1,5\n", "Hub,17,1,5\n18,Hub,1,5\n"])
def test_a_dead_end_is_no_slip(more):
    assert warned(ARCS + more)[0][4][:3] == CLEAN[4]


@pytest.mark.parametrize("names", [("Hub 1", "Hub 2"), ("Bolton", "Boston"), ("LAX", "LAS"), "AB"])
def test_names_of_a_series_are_no_slips(names):
    arcs = "".join(f"Mill,{name},1\n{name},Shop,1\n" for name in names)
    assert read("from,to,cost\n" + arcs)[2] == 4


def test_no_nodes_are_refused_unless_flow_circulates():
    with pytest.raises(FormatError, match="header but no nodes"):
        read(nodes="node,supply\n")
    assert read(ARCS + "Shop,Mill,-9,5\n", "node,supply\n")[4] == [0, 0, 0]
    assert "no node has a supply" in warned(nodes="node,supply\nMill,\nShop,0\n")[1]


def test_one_decimal_mark_serves_both_tables():
    arcs = ARCS.replace("1.5", '"1,50"').replace("000", ".000")
    assert read(arcs, NODES.replace("1200", "1.200")) == CLEAN
    assert read(ARCS, NODES.replace("-1200", '"-1,200"')) == CLEAN


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("1.5", x) for x in ("$1.50", '"1,50 €"', "EUR 1.5", "1.5 $/t", "£ 1.50")),
        *(("1,\n", f"1,{x}\n") for x in ("NA", "n/a", "None", "NULL", "nan", "Inf")),
        (",5,", ',"5,-",'),
        ("3000", "3 000 kg"),
    ],
)
def test_amounts_as_people_write_them(old, new):
    assert read(ARCS.replace(old, new)) == CLEAN


@pytest.mark.parametrize(
    ("arcs", "cause"),
    [
        (ARCS.replace("1000", "1k"), "'1k' is not a number"),
        (ARCS.replace("1.5", "15%"), "'15%' is not a number"),
        (ARCS.replace("1.5", "NA"), "the cost 'NA' is not a number"),
        (ARCS.replace("1000", "#N/A"), "the spreadsheet's error #N/A"),
        (ARCS.replace("1.5", "$1.5").replace(",5,", ",5 €,"), "line 3: .* not in the unit of"),
        (ARCS.replace("cost", "km"), "'cost'; this row has .*'km'.*columns="),
        (ARCS.replace("Hub,Shop", "Hub,Shop."), "may or may not be the node 'Shop'"),
        (ARCS.replace("Hub,Shop", "Hub,Ｓhop"), "may or may not be the node 'Shop'"),
        (ARCS.split()[0], "header but no arcs"),
        (book(arcs=[ARC_ROWS[0], ["Mill", "Hub", 1, "=2*500"]]), "formula with no stored value"),
        (book(a=ARC_ROWS, b=ARC_ROWS), "'a', 'b' each hold arcs; give sheets="),
        (book(arcs=ARC_ROWS)[:-40], "damaged or cut short"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_refusals(arcs, cause):
    with pytest.raises(FormatError, match=cause):
        read(arcs)


def test_workbooks():
    notes = [["Prices of May"], ["from", "the office"]]
    assert read(book(one=ARC_ROWS), book(one=NODE_ROWS)) == CLEAN
    assert read(book(notes=notes, sites=NODE_ROWS, lanes=ARC_ROWS), None) == CLEAN
    assert read(book(one=[["Lanes"], []] + [[None, *row] for row in ARC_ROWS])) == CLEAN
    assert read(book(old=ARC_ROWS[:2], new=ARC_ROWS), sheets={"arcs": "new"}) == CLEAN
    assert read(book("A2:A3", arcs=ARC_ROWS)) == CLEAN
    assert read(rewritten(book(arcs=ARC_ROWS), b'ref="A1:D4"', b'ref="A1:C2"')) == CLEAN
    side_by_side = [
        a + [None] * (5 - len(a)) + n for a, n in zip(ARC_ROWS, NODE_ROWS + [[]], strict=True)
    ]
    assert warned(book(all=side_by_side), None)[0] == CLEAN
    # A stored number has no decimal mark, and text beside it may have either.
    stored = [ARC_ROWS[0], ["Mill", "Hub", 1.125, "1.000,5"], *ARC_ROWS[2:]]
    assert [field[0] for field in read(book(arcs=stored))[3::2]] == [1.125, 1000.5]


def test_what_a_sheet_does_not_show_is_asked_about():
    hidden = rewritten(book(arcs=ARC_ROWS), b'<row r="3"', b'<row hidden="1" r="3"')
    every, shown = readings(lambda **x: read(hidden, **x), "line 3: .*hidden")
    assert every == CLEAN and shown[3] == [1.5, 1]
    (arrays,) = readings(lambda **x: read(book("D2:D3", arcs=ARC_ROWS), **x), "may share")
    assert arrays[5][:2] == [1000, 1000]


def test_a_workbook_that_is_calculated_on_request():
    manual = b'calcMode="manual" calcOnSave="0"'
    data = rewritten(with_formula(3, b"><f>Z9</f><v>1000</v>"), b'fullCalcOnLoad="1"', manual)
    assert readings(lambda **x: read(data, **x), "not calculated on saving") == [CLEAN]
    assert read(rewritten(book(arcs=ARC_ROWS), b'fullCalcOnLoad="1"', manual)) == CLEAN


def test_a_formula_has_the_value_that_was_calculated():
    data = book(arcs=[ARC_ROWS[0], ["Mill", "Hub", 1.5, "=2*500"], *ARC_ROWS[2:]])
    empty = (
        b"<v />"
        if b"<v />" in zipfile.ZipFile(io.BytesIO(data)).read("xl/worksheets/sheet2.xml")
        else b"<v></v>"
    )
    assert read(rewritten(data, empty, b"<v>1000</v>")) == CLEAN
    with pytest.raises(FormatError, match="no stored value"):
        read(rewritten(data, empty, b"<v>0</v>"))


def with_formula(place, cell):
    """A workbook whose first arc has a formula in this column, stored as `cell`."""
    row = ["Mill", "Hub", 1.5, 1000]
    row[place] = "=Z9"
    stream = io.BytesIO(book(arcs=[ARC_ROWS[0], row, *ARC_ROWS[2:]]))
    sheet = zipfile.ZipFile(stream).read("xl/worksheets/sheet2.xml")
    return rewritten(stream.getvalue(), re.search(rb"><f>Z9.*?</c>", sheet)[0], cell + b"</c>")


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("stale", [b"1", b"0"])
@pytest.mark.parametrize(
    "cell", [b"><f>Z9</f>", b' t="str"><f>Z9</f>', b' t="b"><f>Z9</f>', b' t="str"><f si="0"/>']
)
def test_a_formula_with_no_value_is_no_number_and_no_name(place, stale, cell):
    data = rewritten(with_formula(place, cell), b'OnLoad="1', b'OnLoad="' + stale)
    with pytest.raises(FormatError, match="line 2: .* formula with no stored value"):
        read(data)


def test_a_formula_may_give_empty_text():
    data = with_formula(3, b' t="str"><f>Z9</f><v></v>')
    assert read(rewritten(data, b'OnLoad="1', b'OnLoad="0'))[5][0] == 2**63 - 1


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#NAME?"])
def test_a_spreadsheets_error_is_no_name(error):
    for tables in (ARCS.replace("Hub", error), NODES), (ARCS, f"{NODES}{error},0\n"):
        with pytest.raises(FormatError, match="the spreadsheet's error"):
            read(*tables)


def test_strict_workbooks_and_those_with_another_main_part():
    strict = book(arcs=ARC_ROWS)
    for part in b"spreadsheetml", b"officeDocument":
        usual = b"schemas.openxmlformats.org/%s/2006" % part
        strict = rewritten(strict, usual, b"purl.oclc.org/ooxml/" + part)
    assert read(strict) == CLEAN
    assert read(rewritten(book(arcs=ARC_ROWS), b"workbook.xml", b"main.xml")) == CLEAN
    stale = with_formula(3, b"><f>Z9</f><v>0</v>")
    with pytest.raises(FormatError, match="no stored value"):
        read(rewritten(stale, b"workbook.xml", b"main.xml"))


def test_a_workbook_that_unpacks_to_too_much_is_refused(monkeypatch):
    data = rewritten(book(arcs=ARC_ROWS), b"<sheetData>", b"<sheetData>" + b" " * 10**6)
    monkeypatch.setattr(limits, "available_memory", lambda: 10**7)
    with pytest.raises(limits.TooLargeError, match="unpacks to"):
        read(data)


def test_flows_as_a_workbook(tmp_path):
    network = read_tables(*(io.StringIO(x.replace("Mill", "=Mill")) for x in (ARCS, NODES)))
    write_flow_table(tmp_path / "flows.xlsx", network, [1000, 0.5, 1000], unmet=[7, -9, 0])
    rows = list(openpyxl.load_workbook(tmp_path / "flows.xlsx", data_only=True)["flows"].values)
    assert rows[2] == ("=Mill", "Shop", 0.5, None, None)
    assert rows[4:] == [("=Mill", None, None, 7, None), (None, "Shop", None, None, 9)]


def test_only_our_own_workbook_is_replaced(tmp_path):
    network, path = read_tables(io.StringIO(ARCS), io.StringIO(NODES)), tmp_path / "flows.xlsx"
    for flow in [1, 1, 1], [2, 2, 2]:
        write_flow_table(path, network, flow)
    for change in lambda x: x.create_sheet("Budget"), lambda x: x.active.cell(2, 5, "mine"):
        workbook = openpyxl.load_workbook(path)
        assert workbook.sheetnames == ["flows"] and workbook.active["C2"].value == 2
        change(workbook)
        workbook.save(path)
        readings(lambda **x: write_flow_table(path, network, [2, 2, 2], **x), "would destroy")
