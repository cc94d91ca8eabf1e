import numpy as np
import pytest

from jaxflow import Graph
from jaxflow.formats import FormatError, atomic_output, parse_dimacs, write_dimacs

GRAPH = Graph(tail=[0, 1, 1], head=[1, 2, 1], num_nodes=4)
NO_LIMIT = 2**63 - 1


@pytest.mark.parametrize("name", ["a.min", "a.gz", "a.xz", "a.bz2"])
@pytest.mark.parametrize(
    "values",
    [
        ([2**53 + 1, -3, 0], [5, 0, -5, 0], [NO_LIMIT, NO_LIMIT, -1], [0, -2, -4]),
        ([0.1, np.inf, 2.0**60], [1 / 3, 0, -1 / 3, 0], [np.inf, 1e30, 0.5], [0, -1e-9, 0]),
    ],
)
def test_dimacs_round_trip(tmp_path, name, values):
    write_dimacs(tmp_path / name, GRAPH, *values)
    tail, head, num_nodes, *read = parse_dimacs(tmp_path / name)
    assert (tail.tolist(), head.tolist(), num_nodes) == (
        GRAPH.tail.tolist(),
        GRAPH.head.tolist(),
        4,
    )
    assert tuple(array.tolist() for array in read) == values
    assert (tmp_path / name).read_bytes().startswith(b"p min") == (name == "a.min")


@pytest.mark.parametrize("capacity", [None, np.inf, np.int32(2**31 - 1)])
def test_scalars_and_no_limit(tmp_path, capacity):
    write_dimacs(tmp_path / "a", GRAPH, 2.0, 0, capacity)
    assert (tmp_path / "a").read_text().splitlines()[:2] == ["p min 4 3", "a 1 2 0 -1 2"]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (([1, np.nan, 1], 0), r"cost\[1\] is nan"),
        ((1, [0, 0]), "supply has shape"),
        ((1, 0, [1, 1, -1]), r"capacity\[2\] is -1, below"),
        ((10**30, 0), "neither int64 nor float64"),
        ((2**63 + 1, 0), "does not fit int64"),
    ],
)
def test_bad_values_write_nothing(tmp_path, values, cause):
    with pytest.raises(ValueError, match=cause):
        write_dimacs(tmp_path / "a", GRAPH, *values)
    assert not list(tmp_path.iterdir())


def test_interrupted_output_leaves_the_old_file(save, tmp_path):
    path = save("out", "old")
    with pytest.raises(KeyboardInterrupt), atomic_output(path) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_an_input_is_refused_under_any_name(save, tmp_path):
    path = save("in", "data")
    (tmp_path / "soft").symlink_to(path)
    (tmp_path / "hard").hardlink_to(path)
    for name in ("in", "soft", "hard"):
        with pytest.raises(FormatError, match="overwrite"), atomic_output(tmp_path / name, [path]):
            pass
    assert path.read_text() == "data"


def test_missing_folder(tmp_path):
    with pytest.raises(FormatError, match="folder does not exist"):
        write_dimacs(tmp_path / "no" / "a", GRAPH, 1, 0)
