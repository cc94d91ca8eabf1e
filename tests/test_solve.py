"""What may be passed, and the errors for what may not."""

import json
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow

GRAPH = jaxflow.Graph([0, 0, 1], [1, 2, 2])
GOOD = {"cost": [1, 5, 1], "supply": [4, 0, -4], "capacity": [3, 3, 3]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1]), "tail has 2 entries but head has 1"),
        (([0, -1], [1, 0]), r"tail\[1\] is -1"),
        (([0, 1], [1, 5], 3), r"head\[1\] is 5"),
        (([0, 1.5], [1, 0]), r"tail\[1\] is 1.5"),
        (([[0, 1]], [[1, 0]]), "tail must have one dimension"),
        ((["a"], ["b"]), "tail must hold node numbers"),
        (([0], [1], 2.5), "num_nodes must be an integer"),
        (([], [], -1), "negative"),
        (([0], [10**12]), "1,000,000,000,001 nodes"),
    ],
)
def test_malformed_graphs(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxflow.Graph(*arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": [1, 2]}, r"cost has shape \(2,\), but the graph has 3 arcs"),
        ({"supply": np.zeros((5, 3))}, "jax.vmap"),
        ({"cost": [1, np.nan, np.nan]}, r"cost\[1\] is nan"),
        ({"cost": jnp.array([1, 1, -np.inf])}, r"cost\[2\] is -inf"),
        ({"supply": [np.inf, 0, 0]}, r"supply\[0\] is inf"),
        ({"capacity": [1, np.nan, 1]}, r"capacity\[1\] is nan"),
        ({"capacity": [1, 1, -1]}, r"capacity\[2\] is -1, below lower\[2\] = 0"),
        ({"lower": -np.inf}, r"lower\[0\] is -inf"),
        ({"cost": [1, np.inf, 1], "lower": 1}, r"cost\[1\] is inf, which closes"),
        ({"cost": [1, 2**70 + 1, 1]}, r"cost\[1\] is 1180591620717411303425"),
        ({"cost": [0.5, 2**60 + 1, 1]}, r"cost\[1\] is 1152921504606846977"),
        ({"cost": [1, None, 1]}, r"cost\[1\] is None"),
        ({"cost": [1j, 1, 1]}, "cost must hold real numbers"),
        ({"cost": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, r"cost\[1\] is masked"),
    ],
)
def test_malformed_values(change, message):
    with pytest.raises(ValueError, match=message):
        jaxflow.solve(GRAPH, **GOOD | change)


@pytest.mark.parametrize(
    "capacity", [None, np.inf, np.iinfo(np.int64).max, np.full(3, np.iinfo(np.int32).max, np.int32)]
)
def test_ways_to_write_no_limit(capacity):
    solution = jaxflow.solve(GRAPH, [1, 5, 1], [2**40, 0, -(2**40)], capacity)
    assert solution.flow.tolist() == [2**40, 0, 2**40]


def test_an_infinite_cost_closes_an_arc():
    solution = jaxflow.solve(GRAPH, [np.inf, 5, 1], [4, 0, -4])
    assert (solution.flow.tolist(), solution.objective) == ([0, 4, 0], 20)


def test_narrow_and_unsigned_dtypes():
    solution = jaxflow.solve(
        GRAPH, np.uint64([1, 2**63, 1]), np.int8([100, 0, -100]), np.uint8(255)
    )
    assert (solution.flow.tolist(), solution.objective) == ([100, 0, 100], 200)


def test_importing_and_solving_change_no_setting(user_environment):
    program = """
import json, os, jax
jax.devices()
before = dict(os.environ), dict(jax.config.values)
import jaxflow
flow = jaxflow.solve(jaxflow.Graph([0], [1]), 2, [3, -3]).flow
print(json.dumps([before == (dict(os.environ), dict(jax.config.values)), str(flow.dtype)]))
"""
    command = [sys.executable, "-W", "error", "-c", program]
    run = subprocess.run(command, env=user_environment, capture_output=True, text=True, check=True)
    assert json.loads(run.stdout) == [True, "int32"]
