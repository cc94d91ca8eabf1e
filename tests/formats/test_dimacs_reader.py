import bz2
import gzip
import io
import lzma
import sys

import numpy as np
import pytest

from jaxflow.formats import FormatError, _input, parse_dimacs, read_dimacs, read_dimacs_max
from jaxflow.runtime import limits
from tests.support import mutations

NO_LIMIT = 2**63 - 1
TEXT = "c Zürich\np min 3 2\nn 1 4\nn 3 -4\na 1 2 0 5 -2\nc middle\na 2 3 1 6 7\n"
MAX_TEXT = "p max 3 2\nn 3 s\nn 1 T\na 3 2 5\na 2 1 -1\n"


def parse(content):
    return parse_dimacs(io.BytesIO(content.encode() if isinstance(content, str) else content))


def arcs(*fields):
    return parse(f"p min 2 {len(fields)}\n" + "".join(f"a 1 2 {line}\n" for line in fields))


SAVED_AS = {
    **{
        encoding: TEXT.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp437")
    },
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(" ", "\t"),
    "indented": TEXT.replace("\n", " \n\n  "),
    "capitals": TEXT.upper(),
    "no final newline": TEXT.rstrip(),
    "ctrl-z": TEXT + "\x1a",
    "trailing comments": TEXT.replace("2\n", "2 c a 1 2\n").replace("4\n", "4 # note\n"),
    "typography": TEXT.replace(" ", "\xa0").replace("-", "\u2212"),
    "whole decimals": TEXT.replace("5 -2", "5.0 -0.2e1").replace(" 7", " +7"),
    "nodes last": TEXT.replace("n 1 4\n", "") + "n 1 4\n",
    "gzip": gzip.compress(TEXT.encode("utf-16"), mtime=0),
    "xz": lzma.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_reads_alike(form):
    arrays = parse(SAVED_AS[form])
    expected = [[0, 1], [1, 2], 3, [-2, 7], [4, 0, -4], [5, 6], [0, 1]]
    assert [np.asarray(field).tolist() for field in arrays] == expected
    assert {np.asarray(field).dtype for field in arrays} == {np.dtype(np.int64)}


def test_paths_text_streams_and_standard_input(save, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED_AS["gzip"])))
    for source in (save("any.name", TEXT), io.StringIO(TEXT), "-"):
        assert parse_dimacs(source).cost.tolist() == [-2, 7]


def test_whole_numbers_are_exact_across_int64():
    costs = [2**53 + 1, 10**18 - 1, 2**63 - 1, -(2**63)]
    assert arcs(*(f"0 1 {cost}" for cost in costs)).cost.tolist() == costs
    assert arcs("0 1 9007199254740993.0").cost.tolist() == [2**53 + 1]


def test_real_numbers_affect_only_their_column():
    arrays = arcs("0 3 0.125", "0 4 1e30", "0 5 inf")
    assert arrays.cost.tolist() == [0.125, 1e30, np.inf]
    assert arrays.capacity.dtype == np.int64


@pytest.mark.parametrize(
    "spelling", ["-1", "inf", "Infinity", "2147483647", str(NO_LIMIT), "1.79769313486232e+308"]
)
def test_no_limit(spelling):
    assert arcs(f"0 {spelling} 1", "0 2 1").capacity.tolist() == [NO_LIMIT, 2]
    assert arcs(f"0 {spelling} 1", "0 2.5 1").capacity.tolist() == [np.inf, 2.5]


def test_capacities_that_only_look_like_no_limit():
    assert arcs("-5 -1 1").capacity.tolist() == [-1]
    assert arcs("0 2147483647 1", "0 3000000000 1").capacity.tolist() == [2**31 - 1, 3 * 10**9]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", None, "empty"),
        ("c hello\n", None, "only comments"),
        ("c\na 1 2 0 1 1\n", 2, "expected the problem line"),
        ("p sp 2 1\n", 1, "expected the problem line"),
        ("p min 2 0\np min 2 0\n", 2, "second problem line"),
        ("p min 2 2\na 1 2 0 1 1\n", 2, "cut short"),
        ("p min 2 1\na 1 2 0 1", 2, "5 fields"),
        ("p min 2 0\n\na 1 2 0 1 1\n", 3, "too many arcs"),
        ("p min 2 1\na 1 3 0 1 1\n", 2, "head 3 is not a node id"),
        ("p min 2 1\na 0 1 0 1 1\n", 2, "tail 0 is not a node id"),
        ("p min 2 1\na 1.5 1 0 1 1\n", 2, "tail 1.5 is not a node id"),
        ("p min 2 1\na 1 2 3 2 1\n", 2, "below the arc's lower bound"),
        ("p min 2 1\na 1 2 -1 -2 1\n", 2, "below the arc's lower bound"),
        ("p min 2 1\na 1 2 0 1 nan\n", 2, "'nan' is not a number"),
        ("p min 2 1\na 1 2 0 1_0 1\n", 2, "'1_0' is not a number"),
        ("p min 2 1\na 1 2 0 1 9223372036854775809\n", 2, "does not fit 64 bits"),
        ("p min 2 2\na 1 2 0 1 .5\na 1 2 0 1 9007199254740993\n", 3, "would be rounded"),
        ("p min 2 0\nn 1 1\nn 1 2\n", 3, "already has"),
        ("p min 2 0\nn 1 inf\n", 2, "must be finite"),
        ("p min 2 0\nx 1\n", 2, "not with 'x'"),
        ("p min 2 0\n\0\0", 2, "NUL"),
        ("p asn 2 1\nn 1\na 2 1 5\n", 3, "the tail 2 has no 'n' line"),
        ("p asn 3 1\nn 1\nn 2\na 1 2 5\n", 4, "the head 2 has an 'n' line"),
        ("p max 2 0\nn 1 s\n", 1, "n NODE t"),
        ("p max 2 0\nn 1 s\nn 2 x\n", 3, "not b?'x'"),
        pytest.param(gzip.compress(TEXT.encode(), mtime=0)[:-9], None, "gzip data is", id="gzip"),
    ],
)
def test_errors_name_the_line_and_cause(save, text, line, cause):
    path = save("bad.min", text)
    with pytest.raises(FormatError, match=cause) as caught:
        parse_dimacs(path)
    assert (caught.value.file, caught.value.line) == (str(path), line)


def test_order_and_line_numbers_hold_across_blocks():
    count = 60_000
    text = f"p min 2 {count}\n" + "".join(f"c\na 1 2 0 1 {i}\n" for i in range(count))
    np.testing.assert_array_equal(parse(text).cost, np.arange(count))
    with pytest.raises(FormatError, match=f"line {2 * count + 1}: the cost"):
        parse(text[:-1] + "x\n")


def test_missing_file(tmp_path):
    with pytest.raises(FormatError, match="absent.min: cannot be read"):
        parse_dimacs(tmp_path / "absent.min")


def test_huge_header_is_refused():
    with pytest.raises(limits.TooLargeError, match=r"line 1.*1,000,000,000,000 nodes.*2\.0 PB"):
        parse("p min 1000000000000 0\n")


def test_sparse_ids_are_told_to_be_renumbered():
    with pytest.raises(limits.TooLargeError, match="renumber the nodes"):
        parse("p min 11000000042000 1\na 11000000001 11000000042000 0 1 1\n")


def test_an_assignment_is_a_flow_of_single_units(save):
    problem = read_dimacs(save("pairs.asn", "p asn 4 2\nn 3\na 3 1 7\nn 2\na 2 4 -2\n"))
    assert [field.tolist() for field in problem[1:]] == [[7, -2], [-1, 1, 1, -1], [1, 1], [0, 0]]


def test_decompression_stops_at_the_memory_limit(monkeypatch):
    for module in (limits, _input):
        monkeypatch.setattr(module, "available_memory", lambda: 10**7)
    with pytest.raises(limits.TooLargeError, match="1,048,576 bytes or more"):
        parse(gzip.compress(b"c" * 10**7, mtime=0))


def test_max_flow_files():
    arrays = parse(MAX_TEXT)
    assert (arrays.source, arrays.sink, arrays.capacity.tolist()) == (2, 0, [5, NO_LIMIT])
    with pytest.raises(FormatError, match="use jaxflow.formats.read_dimacs_max"):
        read_dimacs(io.StringIO(MAX_TEXT))


def test_readers_build_the_graph():
    graph, cost, *_ = read_dimacs(io.StringIO(TEXT))
    assert (graph.num_nodes, graph.num_arcs, cost.tolist()) == (3, 2, [-2, 7])
    assert np.asarray(read_dimacs_max(io.StringIO(MAX_TEXT)).graph.tail).tolist() == [2, 1]


@pytest.mark.parametrize(
    "name",
    [
        "glpk_sample.min",
        "Network1.dmx",
        "graph_100m_8j_100t_10p.in",
        "road_flow_01_DC_a.min",
        "netgen_8_08a.min",
        "circulation_100_0_10.min",
        "goto_8_08a.min",
        "gridgraph_128x128.min",
        "glpk_sample.max",
        "60x60.dmx",
    ],
)
def test_public_files_match_a_naive_reading(public_file, name):
    path = public_file(name)
    arrays = parse_dimacs(path)
    lines = [line.split()[1:] for line in path.read_text().splitlines() if line.startswith("a")]
    present = [field for field in ("lower", "capacity", "cost") if field in arrays._fields]
    columns = [arrays.tail + 1, arrays.head + 1, *(getattr(arrays, field) for field in present)]
    np.testing.assert_array_equal(np.transpose(columns), np.array(lines).astype(np.int64))


def test_mutated_files_give_results_or_clear_errors():
    outcomes = mutations.run(files=1000, seed=1)
    assert outcomes["failed"] == 0
    assert outcomes["read"] > 50 and outcomes["refused"] > 50


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("p min 3 2\na 1 2 4\na 2 3 1", "line 2: .* write 'a TAIL HEAD 0 -1 COST', .* 'p max'$"),
        ("p min 2 1\na 1 2 4\n", "the bounds are missing"),
        ("p min 2 1\na 1 2 5 4\n", "write 'a TAIL HEAD 0 CAPACITY COST'$"),
        ("p max 2 1\na 1 2 0 5 4\n", "write 'p min'$"),
        ("p min 3 2\na 1 2 0 5 4\na 2 3 0", "line 3: .* cut short"),
    ],
)
def test_arcs_of_another_layout_are_told_from_a_cut_file(save, text, cause):
    with pytest.raises(FormatError, match=cause):
        parse_dimacs(save("problem", text))
