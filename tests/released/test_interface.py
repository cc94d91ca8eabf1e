"""Programs and command lines written against the last release keep working."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxflow
from tests.released import interface

pytestmark = pytest.mark.thorough

# Where optimal potentials are not unique, a release may choose others.
POTENTIALS = re.compile(r'(?<="potential": )\{.*?\}')
# The changelog gives the step to upgrade.
CHANGED = {"Automatic()": ["warm_share has another default"]}


def recorded(name):
    return json.loads((Path(__file__).parent / "0.3" / f"{name}.json").read_text())


def broken_calls(released, today):
    """How today's parameters would refuse, or read differently, a call that the release took."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(today)}
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if kind != "KEYWORD_ONLY" and (new_place, new_kind) != (place, kind):
            yield f"{name} has moved"
        if default is not None and new_default != default:
            yield f"{name} has another default"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    "today",
    [lambda a: 0, lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0],
)
def test_a_broken_signature_is_noticed(today):
    released = interface.parameters(lambda a, b=1: 0)
    assert list(broken_calls(released, interface.parameters(today)))
    assert not list(broken_calls(released, interface.parameters(lambda a, b=1, *, c=2: 0)))


def test_names_and_signatures():
    today, names = interface.names(), recorded("names")
    assert not names.keys() - today.keys()
    for name, released in names.items():
        now = today[name]
        broken = broken_calls(*(x.get("parameters", []) for x in (released, now)))
        assert list(broken) == CHANGED.get(name, []), name
        assert set(released.get("bases", ())) <= set(now.get("bases", ())), name
        # A named tuple is unpacked, so it may not even grow.
        assert all(now.get(key) == released.get(key) for key in ("fields", "value")), name


def test_options():
    today, options = interface.options(), recorded("options")
    assert {name: today.get(name) for name in options} == options
    assert not [name for name in today.keys() - options.keys() if today[name]["required"]]


@pytest.mark.parametrize("command", recorded("commands"))
def test_output(command):
    def by_name(text):
        return POTENTIALS.sub(lambda x: " ".join(json.loads(x[0])), str(text))

    today, released = interface.outcome(command), recorded("commands")[command]
    assert jax.tree.map(by_name, today) == jax.tree.map(by_name, released)


@pytest.mark.parametrize("name", ["written.min", "written.min.gz"])
def test_a_written_problem_opens_whole_and_is_written_alike(name, tmp_path):
    graph, *data = problem = jaxflow.read_dimacs(interface.FILES / name)
    assert (graph.tail.tolist(), graph.head.tolist()) == ([0, 0, 1], [1, 2, 2])
    no_limit = np.iinfo(np.int64).max
    expected = [[1, 5, 1], [4, 0, -4], [3, no_limit, no_limit], [0, 0, -2]]
    assert [x.tolist() for x in data] == expected
    jaxflow.write_dimacs(tmp_path / "again.min", *problem)
    assert (tmp_path / "again.min").read_text() == (interface.FILES / "written.min").read_text()
