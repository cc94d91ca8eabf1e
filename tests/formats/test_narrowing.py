"""What the readers return means the same after `jit` has narrowed it to 32 bits."""

import io
import pickle

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow.formats import parse_dimacs, read_array, read_tables


def text(capacity):
    return io.StringIO(f"p min 2 2\nn 1 4\nn 2 -4\na 1 2 0 9 3\na 1 2 0 {capacity} 1\n")


def capacities(limit):
    arcs = io.StringIO(f"from,to,cost,capacity\na,b,3,9\na,b,1,{limit}\n")
    yield read_tables(arcs, io.StringIO("node,supply\na,4\nb,-4\n")).arrays.capacity
    yield parse_dimacs(text(limit)).capacity
    yield jaxflow.read_dimacs(text(limit)).capacity[:]


@pytest.fixture(autouse=True)
def default_mode():
    with jax.enable_x64(False):
        yield


def test_no_limit_stays_no_limit():
    for capacity in capacities("inf"):
        assert capacity.tolist() == [9, 2**63 - 1] and type(capacity.max()) is np.int64
        assert jax.jit(lambda x: x)(capacity).tolist() == [9, 2**31 - 1]
        assert type(pickle.loads(pickle.dumps(capacity))) is np.ndarray


def test_a_number_that_would_wrap_is_refused():
    for values in *capacities(2**32 + 1), read_array(io.StringIO(f"9;{2**32 + 1}\n")):
        with pytest.raises(ValueError, match="4294967297 would wrap.*jax_enable_x64"):
            jax.jit(lambda x: x)(values)
        with jax.enable_x64(True):
            assert jax.jit(lambda x: x)(values).ravel().tolist() == [9, 2**32 + 1]


def test_a_plain_call_takes_every_digit():
    assert jaxflow.solve(*jaxflow.read_dimacs(text(2**32 + 1))).flow.tolist() == [0, 4]
    greatest = jaxflow.read_dimacs_max(
        io.StringIO(f"p max 3 2\nn 1 s\nn 3 t\na 1 2 {2**32}\na 2 3 5")
    )
    assert jaxflow.max_flow(*greatest).value == 5
    masses = [read_array(io.StringIO(f"{2**32 + k};{2**32 - k}\n")) for k in (0, 3)]
    assert jaxflow.emd(*masses) == 3
