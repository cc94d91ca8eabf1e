"""`grad` of `jit` of `scan` of `cond` of `checkpoint`."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.thorough]


@pytest.mark.parametrize("t", [0, pytest.param(0.25, marks=pytest.mark.slow)])
def test_value_and_gradient(check_total, t):
    def total(function, costs):
        def add(so_far, cost):
            return so_far + lax.cond(cost.sum() > 0, jax.checkpoint(function), jnp.sum, cost), None

        return jax.jit(lambda costs: lax.scan(add, 0.0, costs)[0])(costs)

    check_total(total, t)
