"""Compiled stages: how many are kept, and how threads and failures meet them."""

import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow.runtime import _executables
from jaxflow.runtime.rehearsal import rehearsed
from jaxflow.runtime.stages import stage

pytestmark = pytest.mark.thorough

compile_for_real = jax.stages.Lowered.compile


@pytest.fixture
def double():
    """A stage that no other test has compiled. XLA's options have been probed for already."""
    stage()(lambda x: -x)(np.ones(1))
    return stage()(lambda x: 2 * x)


def programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.parametrize("placed", [False, True], ids=["uncommitted", "committed"])
def test_only_so_many_programs_stay_in_memory(double, placed, monkeypatch):
    def run(sizes):
        for x in map(np.ones, sizes):
            assert np.all(np.asarray(double(jax.device_put(x, device) if placed else x)) == 2)

    device = jax.devices()[1]
    monkeypatch.setattr(_executables.kept, "size", 3)
    run(range(1, 5))
    before = programs()
    run(range(5, 15))
    assert programs() <= before


def test_the_stage_that_was_used_longest_ago_goes_first(monkeypatch):
    monkeypatch.setattr(_executables.kept, "size", 2)
    traced = []
    run = stage()(lambda x: traced.append(x.size) or x + 1)
    for size in 1, 2, 1, 3, 1, 2:
        run(np.ones(size))
    assert traced == [1, 2, 3, 2]


def test_clearing_jaxs_caches_frees_the_stages(double, monkeypatch):
    made = []

    def watched(lowered):
        made.append(weakref.ref(compiled := compile_for_real(lowered)))
        return compiled

    monkeypatch.setattr(jax.stages.Lowered, "compile", watched)
    double(np.ones(3))
    before = programs()
    assert made[0]() is not None
    jax.clear_caches()
    assert programs() < before and made[0]() is None


@pytest.mark.parametrize("wrap", [rehearsed, lambda function: function], ids=["pool", "caller"])
def test_a_failed_compilation_is_tried_again(double, wrap, monkeypatch):
    def fail(_):
        raise MemoryError("for now")

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(jax.stages.Lowered, "compile", fail)
        wrap(double)(np.ones(2))
    assert wrap(double)(np.ones(2)).tolist() == [2, 2]


def test_threads_that_meet_a_new_stage_together_compile_it_once(double, monkeypatch):
    compiled, together = [], threading.Barrier(4)

    def counted(lowered):
        compiled.append(lowered)
        return compile_for_real(lowered)

    def work(value):
        together.wait()
        return (rehearsed(double) if value % 2 else double)(np.full(2, value, float)).tolist()

    monkeypatch.setattr(jax.stages.Lowered, "compile", counted)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(4))) == [[2 * x] * 2 for x in range(4)]
    assert len(compiled) == 1


def test_images_of_like_size_share_their_stages(caplog):
    rng = np.random.default_rng(0)
    jaxflow.unwrap(rng.uniform(-3, 3, (70, 100)))
    with jax.log_compiles():
        for shape in (65, 112), (80, 97), (71, 103):
            assert jaxflow.unwrap(rng.uniform(-3, 3, shape)).shape == shape
        assert "Compiling" not in caplog.text
        jaxflow.unwrap(rng.uniform(-3, 3, (70, 113)))
        assert "Compiling" in caplog.text
