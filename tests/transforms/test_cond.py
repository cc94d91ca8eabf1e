"""`lax.cond` under `grad`."""

import jax.numpy as jnp
import pytest
from jax import lax

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def test_value_and_gradient(check_total, smoothing):
    def total(function, costs):
        return lax.map(lambda cost: lax.cond(cost.sum() > 0, function, jnp.sum, cost), costs).sum()

    check_total(total, smoothing)
