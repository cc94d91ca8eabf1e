import os
import threading

import jax
import pytest

from jaxflow.runtime.limits import usable_cores
from jaxflow.runtime.threads import side_by_side


def test_work_runs_at_once_and_its_results_keep_their_order():
    together = threading.Barrier(3, timeout=60)

    def meet(name):
        together.wait()
        return name

    def nested():
        return side_by_side({1: lambda: meet("b"), 2: lambda: meet("c")})

    assert side_by_side({0: lambda: meet("a"), 1: nested}) == ["a", ["b", "c"]]


def test_a_thread_takes_the_precision_and_the_device_of_its_caller(precision):
    def settings():
        return jax.enable_x64.value, jax.default_device.value

    with jax.default_device(jax.devices()[1]):
        found = side_by_side({0: settings, 1: settings})
    assert found == [(precision == 64, jax.devices()[1])] * 2


def test_a_trace_stays_on_one_thread():
    threads = []
    jax.make_jaxpr(
        lambda: threads.extend(side_by_side(dict.fromkeys((0, 1), threading.get_ident)))
    )()
    assert threads == [threading.get_ident()] * 2


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        side_by_side({0: lambda: 1, 1: lambda: 1 / 0})


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="no affinity on this system")
def test_cores_follow_the_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    assert usable_cores() == 1
