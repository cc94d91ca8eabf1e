import json

import numpy as np
import pytest

from jaxflow.formats.dimacs._writer import dimacs_solution, json_solution

RNG = np.random.default_rng(0)
FLOWS = [
    np.zeros(0, np.int64),
    np.array([0]),
    np.array([-(2**63), 2**63 - 1, 0, -1, 10, 100]),
    np.array([0.1, -0.0, 3.0, -2.2250738585072014e-308, 1e300, -7.0]),
    RNG.integers(-999, 999, 70_000),
    RNG.normal(size=500) * 10.0 ** RNG.integers(-30, 30, 500),
]


@pytest.mark.parametrize("flow", FLOWS, ids=lambda flow: f"{flow.size}-{flow.dtype}")
def test_every_number_reads_back_exactly(flow):
    tail = np.arange(flow.size)
    first, *lines = b"".join(dimacs_solution(-5, tail, tail[::-1], flow)).decode().splitlines()
    assert first == "s -5"
    rows = [[line[:2], *map(json.loads, line[2:].split(" "))] for line in lines]
    assert rows == [["f ", i + 1, flow.size - i, x] for i, x in enumerate(flow.tolist())]
    assert json.loads(json_solution({"a": 1}, flow)) == {"a": 1, "flow": flow.tolist()}
