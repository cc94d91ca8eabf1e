"""Calls outside `jit`: what is compiled ahead, with which options, and what is left as it was."""

import gc

import jax
import jax.numpy as jnp
import pytest

from jaxflow.runtime import options, stages
from jaxflow.runtime.rehearsal import rehearsed


def staged(names, traced):
    def make(name):
        @stages.stage()
        def step(x):
            traced.append(name)
            return x + 1, x > 0

        return step

    return map(make, names)


@pytest.mark.parametrize("likely", [True, False])
def test_only_a_likely_branch_is_compiled_ahead(likely):
    traced = []
    first, branch = staged(["first", "branch"], traced)

    @rehearsed
    def call(x):
        y, positive = first(x)
        return stages.either(positive, lambda: branch(y)[0], lambda: y, likely)

    assert call(jnp.array(-5.0)) == -4
    assert traced == ["first", "branch"][: 1 + likely]
    assert call(jnp.array(5.0)) == 7 == jax.jit(call)(5.0)


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_is_left_as_it_was_after_an_error(enabled):
    @stages.stage()
    def broken(x):
        raise ZeroDivisionError

    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            rehearsed(broken)(jnp.zeros(()))
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_a_rejected_compiler_option_does_not_drop_the_others():
    known, unknown = ("xla_backend_optimization_level", 0), ("xla_cpu_no_such_option", True)
    assert options._supported((unknown, known)) == (known,)
